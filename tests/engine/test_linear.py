"""The linear formula, against sums done by hand and the Swiss office's own projection."""

import runpy

import polars as pl
import pytest

import popproj
from helpers import (
    DATA,
    ROOT,
    SINGLE,
    configuration,
    factor,
    given,
    needs_data,
    problems_of,
    scalar,
)

LINEAR = {"formula": "linear"}


def project(projection=LINEAR, regions=("A",), **sections):
    return popproj.run(configuration(regions=regions, projection=projection, **sections))


def by_cohort(value, kind="probability"):
    return given(factor(value, age=SINGLE), kind=kind, age_at="end")


def women(results, age, region="A"):
    where = f"year = 2021 AND sex = 'female' AND age = {age} AND region = '{region}'"
    return scalar(results, f"SELECT count FROM population WHERE {where}")


def test_exits_are_shares_of_the_opening_cohort_and_arrivals_stay():
    arrivals = given(
        factor(300, region=["A"], sex=["female", "male"], age=SINGLE), kind="count", age_at="end"
    )
    results = project(
        mortality=by_cohort(0.1), emigration=by_cohort(0.2, "rate"), immigration=arrivals
    )
    # The net is 300 - 200, and half of it is at risk of dying.
    assert women(results, 40) == pytest.approx(1000 + 100 - 0.1 * (1000 + 50))
    assert women(results, 100) == pytest.approx(2000 - 100 - 0.1 * (2000 - 50))
    assert women(results, 0) == pytest.approx(300 - 0.1 * 200)


def test_births_are_the_rate_times_the_mean_of_opening_and_closing_women():
    fertility = given(factor(0.1, age=["29", "30", "31"]), age_at="end")
    results = project(
        LINEAR | {"sex_ratio_at_birth": 1.0}, fertility=fertility, emigration=given(0.2)
    )
    assert scalar(results, "SELECT sum(births) FROM accounts") == pytest.approx(0.3 * 900)
    assert women(results, 0) == pytest.approx(135 * 0.8)


def test_movers_are_a_share_of_the_opening_cohort_and_move_once():
    rates = pl.DataFrame({"origin": ["A", "B"], "destination": ["B", "A"], "value": [0.5, 0.1]})
    results = project(regions=("A", "B"), internal_migration=given(rates))
    assert [women(results, 40, region) for region in "AB"] == pytest.approx([600, 1400])


def test_a_probability_may_be_one():
    certain = by_cohort(lambda age: age == "100+")
    assert women(project(mortality=certain), 100) == pytest.approx(0, abs=1e-6)
    assert women(project(emigration=certain), 100) == pytest.approx(0, abs=1e-6)
    assert 'formula = "linear"' in str(problems_of(configuration(mortality=certain))[0])


def test_more_than_everyone_cannot_leave():
    with pytest.raises(popproj.InputError, match=r"1\.2|120"):
        project(regions=("A", "B"), emigration=given(0.6), internal_migration=given(0.6))


@pytest.mark.parametrize("setting", [{"chance": True}, {"step": 5, "end_year": 2025}])
def test_it_has_neither_chance_nor_long_steps(setting):
    assert "linear formula" in str(problems_of(configuration(projection=LINEAR | setting))[0])


def test_a_run_with_cohort_probabilities_points_to_the_formula():
    for settings, is_expected in (({}, True), (LINEAR, False)):
        warnings = project(settings, mortality=by_cohort(0.1)).warnings
        assert any('formula = "linear"' in warning for warning in warnings) == is_expected


@needs_data
@pytest.mark.slow
def test_aargau_s_official_scenarios_are_met_to_the_person(tmp_path):
    script, folder = runpy.run_path(str(ROOT / "benchmarks" / "aargau.py")), DATA / "aargau"
    results = popproj.run(script["configure"](folder), overrides={"workers": 0})
    comparison = script["compare"](results, folder)
    assert comparison["cells"].to_list() == [31 * 404] * 3
    assert comparison["largest_difference"].max() < 1
    assert scalar(results, "SELECT max(abs(adjustment)) FROM scenario_accounts") < 1e-6
