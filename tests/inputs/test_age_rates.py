"""Headship rates that are scaled to households, and other rates by age."""

import pytest

import popproj
from helpers import FIVE_YEAR, SEXES, configuration, factor, problems_of, scalar, table
from housing_country import dwellings

HEADSHIP = {"headship": factor(0.5, age=["20+"])}
STUDENTS = {"special_population": table(1000, region=["A"], sex=SEXES, age=["20-24"])}


@pytest.fixture(scope="module")
def results():
    """Each region has 1,000 people of each sex and single age, and nobody is born or dies."""
    rates = {
        "women's work": factor(lambda sex, **_: 0.8 * (sex == "female"), sex=SEXES, age=["20-64"]),
        "visits": factor(lambda year, **_: year - 2018, year=[2020, 2024], age=["65+"]),
    }
    config = configuration(
        projection={"end_year": 2022},
        results=HEADSHIP | {"rates": rates},
        control=STUDENTS,
        housing={"households": dwellings(A={2020: 72_000})},
        scenarios={"same": {}},
    )
    return popproj.run(config)


@pytest.mark.slow
def test_headship_is_scaled_to_the_households_of_ordinary_people(results):
    query = "SELECT region, households FROM households WHERE year = 2020 AND scenario = 'same'"
    assert dict(results.sql(query).rows()) == pytest.approx({"A": 72_000, "B": 81_000})
    assert scalar(results, "SELECT max(value) FROM headship WHERE region = 'A'") == pytest.approx(
        0.45
    )
    assert any("'B' has no count" in warning for warning in results.warnings)


@pytest.mark.slow
def test_participants_are_people_times_their_rates(results):
    query = """SELECT count, special_count FROM participants
               WHERE scenario = 'same' AND region = '{}' AND year = {} AND name = '{}'"""
    work = results.sql(query.format("A", 2020, "women''s work")).row(0)
    assert work == pytest.approx((36_000, 800))
    assert results.sql(query.format("B", 2022, "visits")).row(0) == pytest.approx((4 * 76_000, 0))


@pytest.mark.slow
def test_an_earlier_count_of_households_is_set_against_that_years_people():
    people = table(
        lambda year, **_: year - 1910, region="A", sex=SEXES, age=FIVE_YEAR, year=[2010, 2020]
    )
    housing = {"households": dwellings(A={2010: 1260, 2030: 9999})}
    results = popproj.run(configuration(people, results=HEADSHIP, housing=housing))
    query = "SELECT households FROM households WHERE year = 2020"
    assert scalar(results, query) == pytest.approx(1260 * 1.1)


@pytest.mark.parametrize(
    ("settings", "households", "words"),
    [
        ({}, {2020: 80_000}, "no headship rates"),
        (HEADSHIP, {2015: 80_000}, "no count in a year whose population is known"),
        (
            HEADSHIP,
            {2020: 200_000},
            "200,000 households in 2020, but the headship rates give 81,000",
        ),
        ({"headship": factor(1.5, age=["20+"])}, None, "above 1"),
        ({"rates": {"work": factor(-1, age=["20+"])}}, None, "-1"),
        ({"rates": {"work": factor(1, region="AC")}}, None, "'C' is not in the population"),
        ({"rates": {"work": factor(1, region="A")}}, None, "0 rows for region 'B'"),
        ({"rates": {"school": factor(1, age=["6-15"])}, "age_width": 5}, None, "cut through"),
    ],
)
def test_bad_rates_and_households_are_refused(settings, households, words):
    housing = {"households": dwellings(A=households)} if households else {}
    [problem] = problems_of(configuration(results=settings, housing=housing))
    assert words in str(problem)


def test_percentages_and_households_in_thousands_give_warnings():
    settings = HEADSHIP | {"rates": {"work": factor(65, age=["20-64"])}}
    config = configuration(results=settings, housing={"households": dwellings(A={2020: 81})})
    warnings = " ".join(popproj.check(config).warnings)
    assert "its rates reach 65" in warnings
    assert "scaled far in 'A' (0.001)" in warnings
