"""Malaysia by ethnic group from 2010, against the estimates of 2015."""

import runpy

import pytest

from helpers import DATA, ROOT, needs_data


@needs_data
@pytest.mark.slow
def test_the_groups_beat_hamilton_perry_and_their_sum_loses_little():
    score_malaysia = runpy.run_path(str(ROOT / "benchmarks" / "groups.py"))["score_malaysia"]
    quick = {"sampling.method": "approximate", "trajectories": 60, "workers": 0}
    ours, theirs, summed, ungrouped, *_ = score_malaysia(DATA, 2010, quick)["error"]
    assert ours < theirs
    assert summed < 1.05 * ungrouped
