"""Given counts of events."""

import pytest

import popproj
from helpers import factor, given, project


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


def test_more_leavers_than_people_are_refused(tmp_path):
    with pytest.raises(popproj.InputError, match="too few people"):
        project(tmp_path, emigration=given(factor(1e6, region="AB"), kind="count"))
