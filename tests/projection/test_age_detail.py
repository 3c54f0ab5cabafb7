"""What happens within age groups: wide rates, life tables, open groups and infants."""

import numpy as np
import pytest

import popproj
from helpers import configuration, factor, given, problems_of, scalar
from smooth_country import (
    AGE,
    DEATH_RATES,
    SURVIVORS,
    in_fives,
    people_by_age,
    project_smooth,
    rates_among,
    rates_by_age,
    stocks_in,
)

pytestmark = pytest.mark.slow

REGIONS = {
    "Old": 1e4 * SURVIVORS * np.exp(0.015 * AGE),
    "Young": 1e4 * SURVIVORS * np.exp(-0.035 * AGE),
}
E0 = "SELECT value FROM national_indicators WHERE indicator = 'e0_male' AND year = 2020"
MOVING = 0.005 + 0.05 * np.exp(-(((AGE - 24) / 8) ** 2))
BEARING = 0.1 * np.exp(-(((AGE - 28) / 7) ** 2)) * (AGE >= 15) * (AGE < 50)


@pytest.mark.parametrize(
    ("component", "column", "rates", "lower"),
    [
        ("mortality", "deaths", DEATH_RATES, [0, 15, 45, 65]),
        ("mortality", "deaths", DEATH_RATES, [0, 1, 20, 80]),
        ("emigration", "emigration", MOVING, [0, 15, 45, 65]),
        ("internal_migration", "internal_out", MOVING, [0, 18, 65]),
        ("fertility", "births", BEARING, [0, 15, 50]),
    ],
)
def test_a_regions_own_rates_give_back_its_events(tmp_path, component, column, rates, lower):
    place = "origin" if component == "internal_migration" else "region"
    events = []
    for groups in (AGE, lower):
        values = rates_among(rates, groups, place, **REGIONS)
        values = values.filter(values["value"] > 0)
        results = project_smooth(
            tmp_path, population=people_by_age(**REGIONS), **{component: given(values)}
        )
        events.append(
            results.sql(f"SELECT {column} FROM accounts ORDER BY region, sex").to_series()
        )
    np.testing.assert_allclose(events[1], events[0], rtol=0.02)


def abridged(open_age, **options):
    lower = [0, 1, *in_fives(open_age)[1:]]
    return given(rates_among(DEATH_RATES, lower, A=SURVIVORS).drop("region"), **options)


@pytest.mark.parametrize("step", [1, 5])
def test_a_life_tables_rates_hold_among_its_own_survivors(tmp_path, step):
    options = {
        "population": people_by_age(A=REGIONS["Young"]),
        "projection": {"end_year": 2050, "step": step},
    }
    single, grouped = (
        project_smooth(tmp_path / name, mortality=mortality, **options)
        for name, mortality in (
            ("1", rates_by_age(DEATH_RATES)),
            ("5", abridged(75, life_table=True)),
        )
    )
    np.testing.assert_allclose(
        *(stocks_in(run, 2050, [0, 75, 85]) for run in (single, grouped)), rtol=0.02
    )
    assert scalar(grouped, E0) == pytest.approx(SURVIVORS.sum(), abs=0.03)


@pytest.mark.parametrize(
    ("region", "options", "is_warned"),
    [("Young", {}, True), ("Young", {"life_table": False}, False), (None, {}, False)],
)
def test_a_warning_asks_which_kind_the_rates_are_where_it_matters(region, options, is_warned):
    people = people_by_age(A=REGIONS.get(region, 1e4 * SURVIVORS))
    warnings = popproj.check(configuration(people, mortality=abridged(75, **options))).warnings
    assert any("life_table = true or false" in warning for warning in warnings) == is_warned


def test_only_death_rates_can_be_from_a_life_table():
    [problem] = problems_of(configuration(emigration=given(0.01, life_table=True)))
    assert "only death rates" in problem.fault


@pytest.mark.parametrize("lower", [AGE, in_fives(85), [0, 15, 45, 65]], ids=len)
def test_life_expectancy_does_not_depend_on_max_age_or_the_step(tmp_path, lower):
    young = REGIONS["Young"]
    options = {
        "population": people_by_age(A=young),
        "mortality": given(rates_among(DEATH_RATES, lower, A=young)),
    }
    found = [
        scalar(project_smooth(tmp_path, projection={"end_year": 2025, **settings}, **options), E0)
        for settings in ({}, {"max_age": 65}, {"max_age": 85, "step": 5}, {"max_age": 110})
    ]
    assert np.ptp(found) < 0.01
    assert found[0] == pytest.approx(SURVIVORS.sum(), abs=0.3)


def test_rates_that_end_at_max_age_are_used_as_given_with_a_warning(tmp_path):
    people = people_by_age(A=1000.0 * (AGE == 90))
    mortality = given(factor(lambda age: 0.2 * (age == "85+"), age=["0-84", "85+"]))
    results = project_smooth(
        tmp_path,
        population=people,
        projection={"max_age": 85, "end_year": 2030},
        mortality=mortality,
    )
    assert stocks_in(results, 2030, [85]).item() == pytest.approx(2000 * np.exp(-2))
    assert any("as in the textbook" in warning for warning in results.warnings)


@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("infant_rate", [0.003, 0.06, 0.25])
@pytest.mark.parametrize("kind", ["rate", "count"])
def test_a_stationary_population_keeps_its_children(tmp_path, step, infant_rate, kind):
    rates = np.concatenate([infant_rate * np.array([1, 0.15, 0.06, 0.03, 0.02]), DEATH_RATES[5:]])
    lived = 1e5 * popproj.life_table(rates, AGE).person_years
    mortality = rates_by_age(rates)
    if kind == "count":
        deaths = people_by_age(A=rates * lived).drop("year").rename({"count": "value"})
        mortality = given(deaths, kind="count")
    results = project_smooth(
        tmp_path,
        population=people_by_age(A=lived),
        projection={"end_year": 2020 + step, "step": step, "sex_ratio_at_birth": 1},
        fertility=given(factor(2e5, region="A"), kind="count"),
        mortality=mortality,
    )
    lower = [0, step, 2 * step, 3 * step]
    before, after = (stocks_in(results, year, lower)[0, :3] for year in (2020, 2020 + step))
    np.testing.assert_allclose(after, before, rtol=0.002 if kind == "rate" else 0.01)


def test_infants_die_as_early_with_chance(tmp_path):
    rates = np.where(AGE == 0, 0.2, DEATH_RATES)
    options = {
        "population": people_by_age(A=(1e6 * SURVIVORS).round()),
        "mortality": rates_by_age(rates),
    }
    found = [
        stocks_in(
            project_smooth(tmp_path, projection={"chance": chance}, **options), 2021, [0, 1, 2]
        )
        for chance in (False, True)
    ]
    np.testing.assert_allclose(found[1], found[0], rtol=0.003)


def test_a_fractional_base_keeps_each_regions_people(tmp_path):
    sizes = {"Town": 1000.3 * SURVIVORS, "Village": 0.4 * SURVIVORS}
    results = project_smooth(
        tmp_path,
        population=people_by_age(**sizes),
        projection={"chance": True, "trajectories": 200},
    )
    misses = """SELECT max(abs(population_start - if(region = 'Town', 1000.3, 0.4) * ?))
                FROM accounts"""
    assert results.sql(misses, [SURVIVORS.sum()]).item() < 1
    np.testing.assert_allclose(stocks_in(results, 2020, AGE)[1], 2 * sizes["Village"], atol=0.2)
