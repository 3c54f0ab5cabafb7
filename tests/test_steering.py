"""Scenarios, control totals and special populations."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import (
    FIVE_YEAR,
    SEXES,
    SINGLE,
    configuration,
    factor,
    given,
    problems_of,
    project,
    scalar,
    table,
)

BALANCE = """SELECT max(abs(population_start + births - deaths + internal_in - internal_out
             + immigration - emigration + adjustment - population_end)) FROM scenario_accounts"""


def uncertain(median, count=60, seed=0):
    draws = median * np.random.default_rng(seed).lognormal(0, 0.15, count)
    return pl.DataFrame({"trajectory": range(1, count + 1), "value": draws})


def country(folder, chance=False, **sections):
    cells = factor(10, region="AB", sex=SEXES, age=FIVE_YEAR)
    models = {
        "fertility": given(uncertain(1.8)),
        "mortality": given(
            factor(lambda age: 1e-4 * 1.09 ** int(age.rstrip("+")), age=SINGLE),
            times=[uncertain(0.5, seed=1)],
        ),
        "immigration": given(cells, times=[uncertain(1, seed=2)], kind="count"),
        "emigration": given(0.002),
        "internal_migration": given(0.01),
    }
    settings = {"trajectories": 60, "end_year": 2026, "chance": chance, "chunk_size": 25}
    return project(folder, projection=settings, **models | sections)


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


def test_scenarios_share_random_numbers(tmp_path):
    scenarios = {"same": {}, "more": {"changes": [{"component": "fertility", "scale": 1.1}]}}
    results = country(tmp_path, chance=True, scenarios=scenarios)
    query = """SELECT avg(difference), stddev(difference), stddev(people) FROM scenario_differences
               WHERE scenario = ? AND year = 2026 AND area = 'All regions'"""
    assert results.sql(query, ["same"]).row(0)[:2] == (0, 0)
    mean, spread, total = results.sql(query, ["more"]).row(0)
    assert mean > 4 * spread
    assert spread < total / 5


def test_medians_follow_an_experts_paths_and_keep_their_spread(tmp_path):
    paths = {
        "tfr": {2022: 1.5, 2024: 1.3},
        "e0_male": {2024: 90},
        "net_migration": {2021: 2000, 2024: -1000},
    }
    results = country(tmp_path, scenarios={"expert": paths})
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


@pytest.mark.parametrize("chance", [False, True])
def test_regions_add_up_to_each_national_trajectory(tmp_path, chance):
    national = table(
        lambda trajectory, year, **_: 9000 + trajectory + year % 10,
        trajectory=range(1, 61),
        year=range(2021, 2027),
        sex=SEXES,
        age=FIVE_YEAR,
    )
    results = country(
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
    results = country(tmp_path, control={"deaths": table(5000, year=range(2020, 2026))})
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


@pytest.mark.parametrize("chance", [False, True])
def test_students_do_not_age(tmp_path, chance):
    people = table(
        lambda age, **_: 1000 + 500 * (age in ("19", "20")),
        region="A",
        sex=SEXES,
        age=SINGLE,
        year=[2020],
    )
    students = table(
        lambda year, **_: 1000 if year == 2020 else 1200,
        region="A",
        sex=SEXES,
        age=["19-20"],
        year=[2020, 2023],
    )
    results = project(
        tmp_path,
        population=people,
        projection={"end_year": 2024, "chance": chance},
        control={"special_population": students},
    )
    ages = results.sql(
        "SELECT count FROM population WHERE year = 2024 AND sex = 'male' AND age BETWEEN 18 AND "
        "24 ORDER BY age"
    )
    assert ages.to_series().to_list() == pytest.approx([1000, 1600, 1600, 1000, 1000, 1000, 1000])
    assert results.sql(
        "SELECT year, sum(adjustment) FROM accounts WHERE abs(adjustment) > 1e-9 GROUP BY 1"
    ).rows() == [(2022, pytest.approx(400))]
    assert scalar(results, BALANCE) < 1e-6


def changed(**change):
    return {"scenarios": {"mine": {"changes": [{"component": "mortality", "scale": 2} | change]}}}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (changed(regions=["Aa"]), "nearest match is 'A'"),
        (changed(region="A"), "nearest match is 'regions'"),
        (changed(set=1), "either scale or set"),
        (changed(from_year=2050), "no step starts"),
        (changed(component="emigration"), "no forecast to scale"),
        ({"scenarios": {"mine": {"tfr": {2090: 1.5}}}}, "no step of the projection"),
        ({"control": {"population": table(1, year=[1999])}}, "no projected year"),
        (
            {"control": {"special_population": table(5000, region="A", sex=SEXES, age=["20"])}},
            "among 1,000",
        ),
    ],
)
def test_check_refuses(options, words):
    assert words in str(problems_of(configuration(**options))[0])
