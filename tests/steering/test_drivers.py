"""Trajectories of total fertility and life expectancy as drivers."""

import re
import tomllib

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import problems_of, scalar, table
from odd_countries import build_country
from other_systems import require_packages, run_r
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


def test_a_step_from_the_end_of_a_year_takes_the_next_years_value(tmp_path):
    paths = table(lambda Year, **_: 1 + (Year - 2020) / 10, "TF",  # noqa: N803
                  LocID=[528], Year=range(2020, 2023), Trajectory=[1])  # fmt: skip
    settings = {"stock_date": "12-31", "end_year": 2022, "trajectories": 1}
    results = popproj.run(build_country(projection=settings, drivers={"tfr": paths}), tmp_path)
    query = "SELECT value FROM national_indicators WHERE indicator = 'tfr' ORDER BY year"
    assert results.sql(query).to_series().to_list() == pytest.approx([1.1, 1.2], abs=1e-4)


def write_synthetic_file(path, column, levels, step):
    """A file in the layout of bayesTFR and bayesLife, with one level for each place."""
    rows = [
        f"{code},{year if step == 1 else f'{year - 3}-{year + 2}'},{year},{number},{level}"
        for code, level in levels.items()
        for number in (7, 15, 22)
        for year in range(2018, 2034, step)
    ]
    path.write_text("\n".join([f"LocID,Period,Year,Trajectory,{column}", *rows, ""]))
    return path


def find_line_to_paste(config):
    """The section [drivers] that the refusal of a file of many countries suggests."""
    [problem] = problems_of(config)
    return tomllib.loads(re.search(r"in the line (.*)", problem.remedy)[1])


@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize(("key", "column", "level"), [("tfr", "TF", 1.4), ("e0_male", "e0", 71)])
def test_a_file_of_countries_is_refused_with_a_line_that_reads_it(
    tmp_path, step, key, column, level
):
    levels = {108: 1.1 * level, 36: level, 4: 1.2 * level, 8: level}
    path = write_synthetic_file(tmp_path / "all.csv", column, levels, step)
    # One region has a code that is also a country's.
    places = pl.DataFrame({"reg_code": [36, 3, 4], "name": ["The country", "A", "B"]})
    pasted = find_line_to_paste(build_country(drivers={key: path, "locations": places}))
    assert pasted == {key: {"path": path.as_posix(), "filter": {"LocID": "36"}}}
    results = popproj.run(build_country(drivers=pasted), tmp_path)
    assert not results.warnings
    query = f"SELECT value FROM national_indicators WHERE indicator = '{key}'"
    np.testing.assert_allclose(results.sql(query)["value"], level, rtol=1e-4)


def test_regions_are_found_among_locations_in_which_another_country_has_their_codes(tmp_path):
    path = write_synthetic_file(tmp_path / "regions.csv", "TF", {1: 1.3, 2: 2.1}, 5)
    places = pl.DataFrame(
        {"country_code": [36, 36, 124, 124], "reg_code": [2, 1, 1, 2], "name": [*"ABCD"]}
    )
    results = popproj.run(build_country(drivers={"tfr": path, "locations": places}), tmp_path)
    assert not results.warnings
    query = """SELECT avg(value) FROM indicators WHERE indicator = 'tfr'
               GROUP BY region ORDER BY region"""
    assert results.sql(query).to_series().to_list() == pytest.approx([2.1, 1.3])


# The regions' past is synthetic, and the national simulations are the packages' examples.
REAL_FILES = """
library(bayesLife)
example <- function(name) system.file("ex-data", paste0(name, ".output"), package = name)
convert.tfr.trajectories(example("bayesTFR"), n = 3, output.dir = "national/tfr")
convert.e0.trajectories(example("bayesLife"), n = 3, output.dir = "national/e0_female")
for (step in c(1, 5)) {
  periods <- if (step == 1) 2010:2018 else c("2005-2010", "2010-2015", "2015-2020")
  project <- function(predict, name, levels, key) {
    past <- matrix(levels, 3, length(periods), dimnames = list(NULL, periods))
    places <- data.frame(country_code = 36, reg_code = 0:2, name = c("Australia", "A", "B"),
                         include_code = c(0, 2, 2), past, check.names = FALSE)
    write.table(places, "locations.txt", sep = "\\t", row.names = FALSE)
    predict(36, "locations.txt", sim.dir = example(name), output.dir = file.path(step, key),
            annual = step == 1, start.year = 2018 + step, end.year = 2040, save.as.ascii = 3)
  }
  project(tfr.predict.subnat, "bayesTFR", c(1.8, 1.6, 2.0), "tfr")
  project(e0.predict.subnat, "bayesLife", c(84, 83, 85), "e0_female")
}
"""


@pytest.fixture(scope="module")
def real_files(tmp_path_factory):
    require_packages("bayesTFR", "bayesLife")
    folder = tmp_path_factory.mktemp("real")
    (folder / "make.R").write_text(REAL_FILES)
    run_r("make.R", cwd=folder)
    return folder


@pytest.mark.xdist_group("r")
@pytest.mark.parametrize(("kind", "step"), [("national", 5), ("1", 1), ("5", 5)])
def test_the_real_packages_files_are_met_with_no_warning(real_files, tmp_path, kind, step):
    paths = {
        key: next((real_files / kind / key).rglob("ascii_trajectories.csv"))
        for key in ("tfr", "e0_female")
    }
    code, view, section = 2, "indicators WHERE region = 'B' AND", dict(paths)
    if kind == "national":
        code, view = 36, "national_indicators WHERE"
        for key, path in paths.items():
            section |= find_line_to_paste(build_country(drivers={key: path}))
            section[key]["filter"]["LocID"] = code
    else:
        section["locations"] = real_files / "locations.txt"
    results = popproj.run(build_country(projection={"step": step}, drivers=section), tmp_path)
    assert not results.warnings
    for key, path in paths.items():
        rows = pl.read_csv(path).filter(LocID=code, Year=2025 if step == 1 else 2028)
        ours = results.sql(
            f"SELECT value FROM {view} indicator = '{key}' AND year = 2025 ORDER BY trajectory"
        )
        np.testing.assert_allclose(ours["value"], rows.sort("Trajectory")[:, -1], rtol=1e-4)
