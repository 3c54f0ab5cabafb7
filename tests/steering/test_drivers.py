"""Trajectories of total fertility and life expectancy as drivers."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import problems_of, scalar, table
from small_runs import two_regions

pytestmark = pytest.mark.slow


def drivers(folder):
    names = {"tfr": "tfr.csv", "e0_female": "e0F.csv", "e0_male": "e0M.csv"}
    return {key: folder / name for key, name in (names | {"locations": "locations.txt"}).items()}


@pytest.mark.parametrize("step", [1, 5])
def test_what_is_written_for_bayespop_comes_back_as_drivers(tmp_path, step):
    popproj.hand_over(two_regions(step), "bayespop", tmp_path)
    query = """SELECT value FROM indicators WHERE indicator IN ('tfr', 'e0_female', 'e0_male')
               ORDER BY indicator, trajectory, year, region"""
    first = popproj.run(two_regions(step), tmp_path / "first").sql(query)
    driven = two_regions(step, level=1.4, drivers=drivers(tmp_path))
    second = popproj.run(driven, tmp_path / "second").sql(query)
    assert first.height == 3 * 12 * 2 * 10 // step
    np.testing.assert_allclose(second["value"], first["value"], atol=1e-5)


def test_a_national_driver_is_met_and_too_few_trajectories_are_refused(tmp_path):
    paths = table(lambda Trajectory, **_: 1 + Trajectory / 10, "TF",  # noqa: N803
                  LocID=[528], Year=[2018, 2023, 2028, 2033], Trajectory=range(1, 13))  # fmt: skip
    results = popproj.run(two_regions(drivers={"tfr": paths}), tmp_path)
    misses = "SELECT max(abs(value - 1 - trajectory / 10)) FROM national_indicators"
    assert scalar(results, f"{misses} WHERE indicator = 'tfr'") < 1e-4
    [problem] = problems_of(two_regions(drivers={"tfr": paths.filter(pl.col("Trajectory") < 6)}))
    assert "trajectories = 5" in problem.remedy


def test_an_annual_driver_is_averaged_over_a_five_year_step(tmp_path):
    paths = table(lambda Year, **_: 1.5 + (Year == 2020), "TF",  # noqa: N803
                  LocID=[528], Year=range(2020, 2030), Trajectory=range(1, 13))  # fmt: skip
    results = popproj.run(two_regions(5, drivers={"tfr": paths}), tmp_path)
    query = """SELECT avg(value) FROM national_indicators WHERE indicator = 'tfr'
               GROUP BY year ORDER BY year"""
    assert results.sql(query).to_series().to_list() == pytest.approx([1.7, 1.5], abs=1e-4)
