"""Scenarios."""

import numpy as np
import pytest

from helpers import (
    SEXES,
    SINGLE,
    given,
    project,
    table,
)
from small_runs import project_uncertain


def test_a_change_touches_only_its_own_regions_ages_and_years(tmp_path):
    change = {
        "component": "emigration",
        "regions": ["A"],
        "sex": "male",
        "ages": "20-29",
        "from_year": 2022,
    }
    results = project(
        tmp_path,
        projection={"end_year": 2024},
        emigration=given(0.001),
        scenarios={
            "set": {"changes": [change | {"set": 0.003}]},
            "scale": {"changes": [change | {"scale": 3}]},
        },
    )
    rows = results.sql(
        """SELECT steered.scenario, year, region, sex, steered.emigration - base.emigration AS more
           FROM scenario_accounts steered JOIN accounts base USING (trajectory, year, region, sex)
           WHERE abs(more) > 1e-6 ORDER BY ALL"""
    )
    assert rows.select("year", "region", "sex").unique().sort("year").rows() == [
        (2022, "A", "male"),
        (2023, "A", "male"),
    ]
    np.testing.assert_allclose(rows["more"], 10 * 1000 * 0.002, rtol=0.01)


def test_moves_to_one_destination_can_be_scaled(tmp_path):
    change = {"component": "internal_migration", "destinations": ["C"], "scale": 0}
    results = project(
        tmp_path,
        regions="ABC",
        internal_migration=given(0.01),
        scenarios={"baseline": {"changes": [change]}},
    )
    assert results.sql(
        "SELECT DISTINCT destination FROM flows WHERE count > 0 ORDER BY 1"
    ).rows() == [("A",), ("B",)]


@pytest.mark.slow
def test_scenarios_share_random_numbers(tmp_path):
    scenarios = {"same": {}, "more": {"changes": [{"component": "fertility", "scale": 1.1}]}}
    results = project_uncertain(tmp_path, chance=True, scenarios=scenarios)
    query = """SELECT avg(difference), stddev(difference), stddev(people) FROM scenario_differences
               WHERE scenario = ? AND year = 2026 AND area = 'All regions'"""
    assert results.sql(query, ["same"]).row(0)[:2] == (0, 0)
    mean, spread, total = results.sql(query, ["more"]).row(0)
    assert mean > 4 * spread
    assert spread < total / 5


@pytest.mark.slow
def test_medians_follow_an_experts_paths_and_keep_their_spread(tmp_path):
    paths = {
        "tfr": {2022: 1.5, 2024: 1.3},
        "e0_male": {2024: 90},
        "net_migration": {2021: 2000, 2024: -1000},
    }
    results = project_uncertain(tmp_path, scenarios={"expert": paths})
    query = """SELECT median(value), stddev(value) / median(value) FROM scenario_national_indicators
               WHERE scenario = ? AND indicator = ? AND year = ?"""
    for name, year, value in (("tfr", 2023, 1.4), ("tfr", 2025, 1.3), ("e0_male", 2024, 90)):
        steered, plain = (
            results.sql(query, [scenario, name, year]).row(0) for scenario in ("expert", "baseline")
        )
        assert steered[0] == pytest.approx(value, rel=1e-3)
        assert steered[1] == pytest.approx(plain[1], rel=0.15)
    query = """SELECT median(net_international), stddev(net_international) FROM growth
               WHERE scenario = ? AND area = 'All regions' AND year = ?"""
    steered, plain = (
        results.sql(query, [scenario, 2021]).row(0) for scenario in ("expert", "baseline")
    )
    assert steered == pytest.approx((2000, plain[1]), rel=0.01)
    assert results.sql(query, ["expert", 2024]).row(0) == pytest.approx((-1000, plain[1]), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.01, 0])
def test_a_set_number_of_immigrants_follows_the_size_of_each_region(tmp_path, rate):
    people = table(
        lambda region, **_: {"A": 900, "B": 100}[region],
        region="AB",
        sex=SEXES,
        age=SINGLE,
        year=[2020],
    )
    results = project(
        tmp_path,
        population=people,
        immigration=given(rate),
        scenarios={"baseline": {"changes": [{"component": "immigration", "set": 1000}]}},
    )
    arrivals = results.sql("SELECT sum(immigration) FROM accounts GROUP BY region ORDER BY region")
    assert arrivals.to_series().to_list() == pytest.approx([900, 100])
