"""Given probabilities, and values by cohort, as the engine's rates."""

import numpy as np
import pytest

from helpers import SEXES, SINGLE, factor, given, project, scalar


def survivors(results, age):
    return scalar(results, f"SELECT avg(count) FROM population WHERE year = 2021 AND age = {age}")


def test_a_probability_is_the_share_who_go(tmp_path):
    results = project(tmp_path, mortality=given(0.2, kind="probability"))
    assert survivors(results, 50) == pytest.approx(800)


def test_a_cohort_meets_the_probabilities_of_both_its_ages_at_the_event(tmp_path):
    chances = factor(lambda age: 0.001 * int(age.rstrip("+")), age=SINGLE)
    results = project(tmp_path, emigration=given(chances, kind="probability"))
    assert 1000 - survivors(results, 41) == pytest.approx(40.5, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("age_at", "label"), [("start", "40"), ("end", "41")])
@pytest.mark.parametrize(
    ("component", "kind", "value", "change"),
    [
        ("mortality", "probability", 0.3, -300),
        ("emigration", "rate", np.log(2), -500),
        ("emigration", "count", 250, -250),
        ("immigration", "count", 250, 250),
        ("internal_migration", "count", 250, -250),
    ],
)
def test_a_cohorts_own_value_reaches_it_alone(
    tmp_path, age_at, label, component, kind, value, change
):
    places = {"region": "AB"}
    if component == "internal_migration":
        places = {"origin": "AB", "destination": "AB"}

    def spike(age, origin="A", **_):
        return value * (age == label and origin == "A")

    values = factor(spike, **places, sex=SEXES, age=SINGLE)
    results = project(tmp_path, **{component: given(values, kind=kind, age_at=age_at)})
    query = """SELECT count - 1000 FROM population WHERE year = 2021 AND region = 'A'
               AND sex = 'male' AND age BETWEEN 40 AND 42 ORDER BY age"""
    assert results.sql(query).to_series().to_list() == pytest.approx([0, change, 0], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("age_at", ["start", "end"])
def test_every_immigrant_given_by_cohort_arrives(tmp_path, age_at):
    arrivals = factor(lambda age, **_: 1 + len(age) ** 2, region="AB", sex=SEXES, age=SINGLE)
    results = project(tmp_path, immigration=given(arrivals, kind="count", age_at=age_at))
    assert scalar(results, "SELECT sum(immigration) FROM accounts") == pytest.approx(
        arrivals["value"].sum()
    )
    assert survivors(results, 0) == pytest.approx(2 * (age_at == "end"))


def test_the_newborn_meet_their_probability_by_age_at_the_end(tmp_path):
    chances = factor(lambda age: 0.1 * (age == "0"), age=SINGLE)
    mortality = given(chances, kind="probability", age_at="end")
    results = project(tmp_path, fertility=given(2), mortality=mortality)
    assert scalar(results, "SELECT sum(deaths) / sum(births) FROM accounts") == pytest.approx(0.1)
