"""Malaysia by ethnic group from 2010, against the estimates of 2015."""

import runpy

import pytest

import popproj
from helpers import DATA, ROOT, needs_data


@needs_data
@pytest.mark.slow
def test_the_groups_beat_hamilton_perry_and_their_sum_loses_little():
    score_malaysia = runpy.run_path(str(ROOT / "benchmarks" / "groups.py"))["score_malaysia"]
    quick = {"sampling.method": "approximate", "trajectories": 60, "workers": 0}
    ours, theirs, summed, ungrouped, *_ = score_malaysia(DATA, 2010, quick)["error"]
    assert ours < theirs
    assert summed < 1.05 * ungrouped


@needs_data
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::popproj.ForecastWarning")
def test_stocks_rounded_to_zero_do_not_make_a_large_group_s_fertility_erratic():
    script = runpy.run_path(str(ROOT / "benchmarks" / "groups.py"))
    config = script["configure"](DATA / "malaysia" / "by_ethnicity", 2010)
    fit = popproj.fit_component("fertility", config, alone=True)
    rates = fit.forecast(years=2010).filter(region="Selangor", subgroup="chinese")
    assert rates["value"].log().std() < 0.15
    assert any("'other_citizen' in Terengganu" in warning for warning in fit.warnings)
