"""Tasks give their results in order, in this process or in others."""

import operator
import os

import pytest

from popproj.execution.workers import start_workers


@pytest.mark.parametrize("count", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_results_come_in_order_and_few_tasks_run_ahead(tmp_path, count):
    submitted = []

    def tasks():
        for number in range(20):
            submitted.append(number)
            yield number

    with start_workers(count, tmp_path) as workers:
        results = workers.map_with(operator.mul, workers.share(3), tasks())
        assert next(results) == 0
        assert len(submitted) <= 1 + 2 * count
        assert list(results) == [3 * number for number in range(1, 20)]
        [process] = workers.map(lambda _: os.getpid(), [None])
    assert (process == os.getpid()) == (count == 0)
    assert list(tmp_path.iterdir()) == []
