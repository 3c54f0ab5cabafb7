"""Control totals."""

import numpy as np
import pytest

import popproj
from helpers import (
    FIVE_YEAR,
    SEXES,
    SINGLE,
    configuration,
    given,
    project,
    scalar,
    table,
)
from small_runs import BALANCE, project_uncertain
from smooth_country import people_by_age, project_smooth


@pytest.mark.slow
@pytest.mark.parametrize("chance", [False, True])
def test_regions_add_up_to_each_national_trajectory(tmp_path, chance):
    national = table(
        lambda trajectory, year, **_: 9000 + trajectory + year % 10,
        trajectory=range(1, 61),
        year=range(2021, 2027),
        sex=SEXES,
        age=FIVE_YEAR,
    )
    results = project_uncertain(
        tmp_path, chance, control={"population": national}, scenarios={"free": {"control": False}}
    )
    sums = results.sql(
        """SELECT trajectory, year, sex, least(age // 5, 17) AS band, sum(count) AS count
           FROM population WHERE year > 2020 GROUP BY ALL ORDER BY ALL"""
    )
    np.testing.assert_allclose(sums["count"], national["count"], rtol=1e-12)
    assert scalar(results, BALANCE) < 1e-6
    assert scalar(
        results,
        "SELECT min(count) >= 0 AND min(abs(adjustment)) > 0 FROM accounts, (SELECT min(count) AS "
        "count FROM population) WHERE year = 2020",
    )
    assert (
        scalar(
            results, "SELECT max(abs(adjustment)) FROM scenario_accounts WHERE scenario = 'free'"
        )
        == 0
    )


def test_a_total_of_deaths_is_met(tmp_path):
    results = project_uncertain(tmp_path, control={"deaths": table(5000, year=range(2020, 2026))})
    deaths = results.sql("SELECT sum(deaths) FROM accounts GROUP BY trajectory, year").to_series()
    np.testing.assert_allclose(deaths, 5000, rtol=1e-6)


def test_five_deaths_where_two_people_live_stop_the_run(tmp_path):
    people = table(lambda age, **_: age == "50", region="A", sex=SEXES, age=SINGLE, year=[2020])
    with pytest.raises(popproj.InputError, match="cannot give 5 events in 2020: 2 people"):
        project(
            tmp_path,
            population=people,
            mortality=given(0.1),
            control={"deaths": table(5, year=[2020])},
        )
    assert list(tmp_path.iterdir()) == []


FIVE_BY_FIVE = {"step": 5, "end_year": 2030}


def births_by_step(folder, **control):
    results = project_smooth(folder, projection=FIVE_BY_FIVE, control=control)
    query = "SELECT sum(births) FROM accounts GROUP BY year ORDER BY year"
    return results.sql(query).to_series().to_list(), " ".join(results.warnings)


@pytest.mark.slow
def test_annual_totals_are_added_up_over_a_five_year_step(tmp_path):
    annual = table(lambda year: year - 1000, year=range(2015, 2035))
    assert births_by_step(tmp_path, births=annual)[0] == pytest.approx([5110, 5135])


@pytest.mark.slow
def test_a_total_for_each_step_keeps_its_meaning_and_says_so(tmp_path):
    births, warnings = births_by_step(tmp_path, births=table(8000, year=[2020, 2025]))
    assert births == pytest.approx([8000, 8000])
    assert "for the 5 years from its year" in warnings


@pytest.mark.slow
def test_years_of_a_step_without_a_total_stay_free(tmp_path):
    free, _ = births_by_step(tmp_path)
    births, warnings = births_by_step(tmp_path, births=table(1000, year=[2020, 2021]))
    assert births[0] == pytest.approx(2000 + 0.6 * free[0])
    assert "no totals for 2022, 2023" in warnings


@pytest.mark.parametrize("chance", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_total_for_the_base_year_is_met(tmp_path, chance):
    results = project(
        tmp_path,
        projection={"chance": chance},
        control={"population": table(808_000, year=[2020])},
        scenarios={"free": {"control": False}},
    )
    query = """SELECT sum(count) FROM scenario_population
               GROUP BY scenario, year ORDER BY scenario, year"""
    assert results.sql(query).to_series().to_list() == pytest.approx([808_000] * 2 + [404_000] * 2)
    assert any("moves its total by +404,000" in warning for warning in results.warnings)


@pytest.mark.slow
def test_small_regions_get_their_share_of_a_control_in_whole_people(tmp_path):
    sizes = {"City": 5000, **dict.fromkeys(("T1", "T2", "T3"), 20)}
    people = people_by_age(**{name: np.full(101, size) for name, size in sizes.items()})
    # Each town's cell should gain 0.2 people, which rounding to the nearest would never give it.
    totals = table(5060 * 1.01, year=[2020], sex=SEXES, age=SINGLE)
    results = project(
        tmp_path,
        population=people,
        projection={"chance": True, "trajectories": 50},
        control={"population": totals},
    )
    stocks = results.sql(
        """SELECT sum(count) AS nation, sum(count) FILTER (region = 'T1') AS town,
           max(count % 1) AS fraction FROM population WHERE year = 2020 GROUP BY trajectory"""
    )
    assert (stocks["nation"] - totals["count"].sum()).abs().max() < 1
    assert stocks["fraction"].max() == 0
    # The town's 202 cells are rounded independently.
    sd = np.sqrt(202 * 0.2 * 0.8)
    assert stocks["town"].mean() == pytest.approx(202 * 20.2, abs=4 * sd / np.sqrt(50))
    assert stocks["town"].std() < 1.5 * sd


@pytest.mark.parametrize(
    ("control", "scenario", "is_undone"),
    [
        ("population", {"tfr": {2020: 2.5}}, True),
        ("population", {"tfr": {2020: 2.5}, "control": False}, False),
        ("births", {"changes": [{"component": "fertility", "scale": 1.2}]}, True),
        ("births", {"changes": [{"component": "mortality", "scale": 1.2}]}, False),
    ],
)
def test_a_warning_says_when_a_control_undoes_a_scenario(control, scenario, is_undone):
    totals = table(5000, year=[2020 + (control == "population")])
    config = configuration(control={control: totals}, scenarios={"high": scenario})
    warnings = popproj.check(config).warnings
    assert (
        any("[scenarios.high]: the control totals undo" in text for text in warnings) == is_undone
    )
