"""Whole runs on given rates, whose answers are known in closed form."""

import math

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import FIVE_YEAR, SEXES, SINGLE, factor, given, project, scalar, table

FIVE_BY_FIVE = {"step": 5, "end_year": 2025, "max_age": 85}
A_TO_B = factor(
    lambda origin, destination: origin == "A", origin=["A", "B"], destination=["A", "B"]
)


def people(fill, ages=SINGLE, regions=("A",), year=2020):
    return table(fill, region=regions, sex=SEXES, age=ages, year=[year])


def count(results, where):
    return scalar(results, f"SELECT sum(count) FROM population WHERE {where}")


def test_a_death_rate_of_0_6_leaves_a_share_between_0_and_1_after_five_years(tmp_path):
    results = project(
        tmp_path,
        population=people(lambda age, **_: 500 * (age == "80-84"), FIVE_YEAR),
        projection=FIVE_BY_FIVE,
        mortality=given(factor(0.6, age=FIVE_YEAR)),
    )
    assert count(results, "year = 2025") == pytest.approx(1000 * math.exp(-3))


def test_the_linear_formula_refuses_a_rate_at_which_it_would_be_negative(tmp_path):
    with pytest.raises(popproj.InputError, match=r"rate of 0\.6.*exponential"):
        project(tmp_path, projection=FIVE_BY_FIVE | {"formula": "rogers"}, mortality=given(0.6))
    assert not list(tmp_path.iterdir())


def test_emigration_and_moves_of_0_7_each_compete(tmp_path):
    results = project(
        tmp_path, emigration=given(0.7), internal_migration=given(0.7, times=[A_TO_B])
    )
    assert scalar(results, "SELECT min(count) FROM population") >= 0
    assert count(results, "year = 2021 AND region = 'A'") == pytest.approx(202_000 * math.exp(-1.4))


def test_the_open_group_keeps_its_survivors_and_takes_in_the_next_cohort(tmp_path):
    ages = [*map(str, range(90)), "90+"]
    results = project(
        tmp_path,
        population=people(lambda age, **_: {"90+": 500, "89": 100}.get(age, 0), ages),
        projection={"max_age": 90},
        mortality=given(factor(lambda age: 0.3 if age == "90+" else 0.1, age=ages)),
    )
    expected = 1000 * math.exp(-0.3) + 200 * math.exp(-0.05 - 0.15)
    assert count(results, "year = 2021 AND age = 90") == pytest.approx(expected)


def test_some_newborns_move_in_their_first_year(tmp_path):
    results = project(
        tmp_path,
        population=people(
            lambda region, age, **_: 1000 * (region == "A" and age == "30"), regions="AB"
        ),
        fertility=given(factor(0.1, age=["30", "31"])),
        internal_migration=given(
            factor(lambda age: 0.1 * (age == "0"), age=SINGLE), times=[A_TO_B]
        ),
    )
    assert scalar(results, "SELECT sum(births) FROM accounts") == pytest.approx(100)
    assert count(results, "year = 2021 AND region = 'B'") == pytest.approx(
        100 * (1 - math.exp(-0.05))
    )


def test_immigrants_die_and_bear_children_after_they_arrive(tmp_path):
    arrivals = factor(lambda age, **_: 100 * (age == "30"), region=["A"], sex=SEXES, age=SINGLE)
    results = project(
        tmp_path,
        population=people(0),
        immigration=given(arrivals, kind="count"),
        fertility=given(factor(0.1, age=["30", "31"])),
        mortality=given(factor(lambda age: 0.01 * (age != "0"), age=SINGLE)),
    )
    totals = results.sql("SELECT sum(immigration), sum(births), sum(deaths) FROM accounts").row(0)
    assert totals == pytest.approx((200, 100 * 0.5 * 0.1, 200 * 0.5 * 0.01), rel=0.01)


@pytest.mark.slow
def test_only_men_emigrate_and_in_one_year_only(tmp_path):
    rates = factor(
        lambda sex, year: 0.1 * (sex == "male" and year == 2021), sex=SEXES, year=range(2020, 2023)
    )
    results = project(
        tmp_path, projection={"end_year": 2023, "chance": True}, emigration=given(rates)
    )
    assert results.sql("SELECT DISTINCT sex, year FROM accounts WHERE emigration > 0").rows() == [
        ("male", 2021)
    ]


def test_nobody_vanishes_when_destination_shares_add_to_0_8(tmp_path):
    shares = factor(0.4, origin="ABC", destination="ABC")
    results = project(tmp_path, regions="ABC", internal_migration=given(0.2, times=[shares]))
    assert count(results, "year = 2021") == pytest.approx(count(results, "year = 2020"))
    assert scalar(results, "SELECT sum(count) FROM flows") == pytest.approx(606_000 * 0.2 * 0.8)


def test_one_region_with_given_rates_needs_no_history_and_no_migration(tmp_path):
    results = project(tmp_path, regions=["Only"], mortality=given(0.01), fertility=given(1.8))
    assert scalar(results, "SELECT sum(population_end) FROM accounts") > 199_000
    assert scalar(results, "SELECT count(*) FROM flows") == 0
    assert scalar(results, "SELECT value FROM indicators WHERE indicator = 'tfr'") == pytest.approx(
        1.8
    )
    assert "no immigration, emigration" in results.warnings[0]


def test_five_year_steps_count_from_the_base_year(tmp_path):
    settings = {"base_year": 2019, "end_year": 2034, "step": 5}
    results = project(tmp_path, population=people(10, year=2019), projection=settings)
    years = results.sql("SELECT DISTINCT year FROM population ORDER BY 1")["year"]
    assert years.to_list() == [2019, 2024, 2029, 2034]


def test_a_five_year_step_takes_the_mean_of_its_years_rates(tmp_path):
    def by_year(**labels):
        return factor(lambda year, **_: 1.0 + year % 2, year=range(2020, 2025), **labels)

    results = project(
        tmp_path,
        projection=FIVE_BY_FIVE,
        internal_migration=given(0.01, times=[by_year(), by_year(destination="AB"), A_TO_B]),
    )
    assert count(results, "year = 2025 AND region = 'A'") == pytest.approx(
        202_000 * math.exp(-0.11)
    )


def test_an_admission_rate_grows_a_population_exponentially(tmp_path):
    results = project(tmp_path, projection={"end_year": 2030}, immigration=given(0.05))
    assert count(results, "year = 2030") == pytest.approx(404_000 * math.exp(0.5))


def test_grouped_rates_give_the_base_population_its_grouped_deaths(tmp_path):
    def size(age, **_):
        return 50_000 * math.exp(-((FIVE_YEAR.index(age) / 13) ** 4))

    def rate(age):
        return 0.001 if age == "0-4" else 0.00005 * math.exp(0.47 * FIVE_YEAR.index(age))

    results = project(
        tmp_path,
        population=people(size, FIVE_YEAR),
        mortality=given(factor(rate, age=FIVE_YEAR)),
        fertility=given(1.5),
    )
    expected = 2 * sum(size(age) * rate(age) for age in FIVE_YEAR)
    assert scalar(results, "SELECT sum(deaths) FROM accounts") == pytest.approx(expected, rel=0.03)


def test_each_given_trajectory_keeps_its_own_rates(tmp_path):
    rates = factor(lambda trajectory: 0.1 * (trajectory + 1), trajectory=[2, 0, 1])
    results = project(
        tmp_path, projection={"trajectories": 3, "chunk_size": 2}, emigration=given(rates)
    )
    left = results.sql(
        "SELECT sum(population_end) FROM accounts GROUP BY trajectory ORDER BY trajectory"
    )
    np.testing.assert_allclose(left.to_series(), 404_000 * np.exp([-0.1, -0.2, -0.3]))


def test_indicators_of_a_flat_population(tmp_path):
    results = project(
        tmp_path, mortality=given(1e-9), emigration=given(0.002), immigration=given(0.003)
    )
    expected = {
        "median_age": 50.5,
        "child_dependency_ratio": 15 / 50,
        "old_age_dependency_ratio": 36 / 50,
        "total_departure_rate": 0.16,
        "total_arrival_rate": 0.24,
    }
    for name in ("indicators", "national_indicators"):
        found = dict(results.sql(f"SELECT indicator, value FROM {name}").rows())
        assert {key: found[key] for key in expected} == pytest.approx(expected)


def test_national_fertility_is_weighted_by_women(tmp_path):
    results = project(
        tmp_path,
        population=people(lambda region, **_: 900 if region == "A" else 100, regions="AB"),
        fertility=given(factor(lambda region: 1 if region == "A" else 3, region="AB")),
    )
    assert scalar(
        results, "SELECT value FROM national_indicators WHERE indicator = 'tfr'"
    ) == pytest.approx(1.2)


@pytest.mark.slow
def test_fractions_of_people_are_rounded_with_a_warning(tmp_path):
    results = project(tmp_path, population=people(10.4, FIVE_YEAR), projection={"chance": True})
    assert count(results, "year = 2020") in (374, 375)
    assert any("rounded to whole people" in warning for warning in results.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_and_regions_changes_no_draw(tmp_path, seed):
    population = people(lambda region, age, **_: 50 + ord(region) + len(age), FIVE_YEAR, "ABC")
    moves = factor(
        lambda origin, destination, age: ord(origin) % 3 * 0.02 + len(age) / 100,
        origin="ABC",
        destination="ABC",
        age=FIVE_YEAR,
    )

    def outcome(shuffle):
        settings = {"chance": True, "trajectories": 3, "end_year": 2023}
        results = project(
            tmp_path,
            population=shuffle(population),
            projection=settings,
            internal_migration=given(shuffle(moves)),
            mortality=given(0.02),
        )
        return results.sql("FROM population ORDER BY ALL")

    assert_frame_equal(
        outcome(lambda frame: frame),
        outcome(lambda frame: frame.sample(fraction=1, shuffle=True, seed=seed)),
    )


def test_rates_per_thousand_are_refused(tmp_path):
    with pytest.raises(popproj.InputError, match=r"fertility.*impossible.*per 1,000"):
        project(tmp_path, fertility=given(pl.DataFrame({"age": ["25-29"], "value": [110.0]})))


@pytest.mark.slow
@pytest.mark.parametrize("chance", [True, False])
@pytest.mark.parametrize("rate", [5, 150])
def test_growth_beyond_counting_is_refused(tmp_path, chance, rate):
    with pytest.raises(popproj.InputError, match=r"gives region '.' over 1e\+15 people"):
        project(
            tmp_path,
            projection={"chance": chance, "end_year": 2032},
            immigration=given(rate, kind="rate"),
        )
