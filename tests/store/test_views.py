"""The stored views and macros."""

import shutil

import duckdb
import pytest

import popproj
from helpers import SEXES, SINGLE, factor, given, project, scalar, table
from small_runs import project_areas


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return project_areas(tmp_path_factory.mktemp("areas"))


def test_an_interval_for_an_area_sums_within_trajectories_first(results, tmp_path):
    shutil.copy(results.path, tmp_path / "moved.duckdb")
    with duckdb.connect(tmp_path / "moved.duckdb", read_only=True) as connection:
        query = "SELECT q10, q90 FROM population_fan(in_area := ?) WHERE year = 2021"
        assert connection.execute(query, ["West"]).fetchall() == [pytest.approx((2424, 2424))]
        assert connection.execute(query, ["=1+1"]).fetchall() == [pytest.approx((1204, 1220))]


def test_an_area_that_is_its_own_parent_or_reached_twice_is_counted_once(results):
    query = "SELECT max(people) FROM people(in_area := ?) WHERE year = 2020"
    assert [results.sql(query, [area]).item() for area in ("C", "Land", "All regions")] == [
        1200,
        2400,
        3600,
    ]


def test_the_probability_of_passing_a_threshold(results):
    query = (
        "SELECT probability FROM probability_above(8.5, in_area := '=1+1', of_sex := 'male', "
        "from_age := 20) WHERE year = 2021"
    )
    assert scalar(results, query) == pytest.approx(3 / 11)


@pytest.mark.parametrize(
    "argument", ["in_area := 'Wset'", "of_sex := 'men'", "in_scenario := 'x'", "to_age := 100"]
)
@pytest.mark.parametrize("query", ["FROM population_fan({})", "FROM people({}) WHERE year = 2021"])
def test_a_slip_in_an_argument_is_an_error(results, argument, query):
    with pytest.raises(popproj.InputError):
        results.sql(query.format(argument))


def test_households_are_people_times_headship(results):
    assert (
        scalar(
            results, "SELECT sum(households) FROM households WHERE year = 2020 AND trajectory = 1"
        )
        == 900
    )


def test_a_pooled_rate_is_events_over_person_years(tmp_path):
    people = table(
        lambda region, age, **_: (age == "50") * {"A": 500, "B": 50}[region],
        region="AB",
        sex=SEXES,
        age=SINGLE,
        year=[2020],
    )
    rates = factor(lambda region: {"A": 1e-8, "B": 1e-7}[region], region="AB")
    results = project(tmp_path, population=people, mortality=given(rates))
    assert 1e6 * scalar(
        results, "SELECT death_rate FROM pooled_rates WHERE area = 'All regions'"
    ) == pytest.approx(20 / 1100)
