"""London's boroughs from 2015 to 2019, with the dwellings that were built."""

import runpy

import pytest

from helpers import DATA, ROOT, needs_data


@needs_data
@pytest.mark.slow
@pytest.mark.full
def test_dwellings_give_no_larger_error_than_the_trend():
    score_case = runpy.run_path(str(ROOT / "benchmarks" / "housing.py"))["score_case"]
    trend, led = score_case(DATA, "london-2015", ["trend", "housing-led"]).rows(named=True)
    assert led["error"] <= trend["error"]
    assert led["crps"] <= trend["crps"]
