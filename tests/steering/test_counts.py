"""Given counts of events."""

import numpy as np
import pytest

import popproj
from helpers import SEXES, SINGLE, factor, given, project, scalar
from smooth_country import DEATH_RATES, SURVIVORS, people_by_age


@pytest.mark.slow
@pytest.mark.parametrize(
    ("component", "column"),
    [
        ("fertility", "births"),
        ("mortality", "deaths"),
        ("emigration", "emigration"),
        ("internal_migration", "internal_out"),
    ],
)
def test_given_counts_are_the_events(tmp_path, component, column):
    places = {"region": "AB"}
    if component == "internal_migration":
        places = {"origin": "AB", "destination": "AB"}
    results = project(tmp_path, **{component: given(factor(900, **places), kind="count")})
    totals = results.sql(f"SELECT sum({column}) FROM accounts GROUP BY region").to_series()
    assert totals.to_list() == pytest.approx([900, 900])


@pytest.mark.slow
def test_more_leavers_than_people_are_refused(tmp_path):
    with pytest.raises(popproj.InputError, match="too few people"):
        project(tmp_path, emigration=given(factor(1e6, region="AB"), kind="count"))


def counts(by_age, **options):
    values = factor(lambda age, **_: by_age.get(age, 0), region="AB", sex=SEXES, age=SINGLE)
    return given(values, kind="count", **options)


@pytest.mark.slow
@pytest.mark.parametrize(("deaths", "emigrants"), [(990, 0), (1000, 0), (600, 399), (600, 400)])
def test_counts_that_take_all_or_nearly_all_of_a_cohort_are_met(tmp_path, deaths, emigrants):
    results = project(
        tmp_path,
        mortality=counts({"99": deaths}, age_at="end"),
        emigration=counts({"99": emigrants, "30": 1}, age_at="end"),
    )
    left = scalar(results, "SELECT avg(count) FROM population WHERE year = 2021 AND age = 99")
    assert left == pytest.approx(1000 - deaths - emigrants, abs=0.01)


@pytest.mark.slow
def test_a_refusal_names_the_table_and_the_cell_that_cannot_be_met(tmp_path):
    with pytest.raises(popproj.InputError) as caught:
        project(
            tmp_path,
            mortality=counts({"99": 1001, "50": 990}, age_at="end"),
            emigration=counts({"30": 1}),
        )
    [problem] = caught.value.problems
    assert problem.source == "[mortality]"
    assert (
        "age '99' has too few people for a count of 1,001: they give at most 1,000" in problem.fault
    )


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "size"), [(0, 3), (1, 30)])
def test_any_deaths_that_a_villages_people_could_have_are_met(tmp_path, seed, size):
    rng = np.random.default_rng(seed)
    people = rng.poisson(size * SURVIVORS + 1)
    deaths = rng.binomial(people, np.minimum(4 * DEATH_RATES, 1))
    after_birthday = rng.binomial(deaths, 0.5)[:-1]
    deaths[:-1] -= after_birthday
    deaths[1:] += after_birthday
    results = project(
        tmp_path,
        population=people_by_age(A=people, B=people),
        mortality=counts(dict(zip(SINGLE, deaths, strict=True))),
    )
    found = results.sql("SELECT deaths FROM accounts").to_series()
    np.testing.assert_allclose(found, deaths.sum(), atol=0.01)
