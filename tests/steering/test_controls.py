"""Control totals and special populations."""

import numpy as np
import pytest

import popproj
from helpers import (
    FIVE_YEAR,
    SEXES,
    SINGLE,
    given,
    project,
    scalar,
    table,
)
from small_runs import project_uncertain

BALANCE = """SELECT max(abs(population_start + births - deaths + internal_in - internal_out
             + immigration - emigration + adjustment - population_end)) FROM scenario_accounts"""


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


@pytest.mark.parametrize("chance", [False, pytest.param(True, marks=pytest.mark.slow)])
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
