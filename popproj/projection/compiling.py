"""Compiles the projection's loops once, while the workers fit, so that they find them on disk."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from popproj.demography import spreading
from popproj.engine.chance import draw_step
from popproj.engine.cohorts import follow_cohorts
from popproj.engine.rates import HalfStepRates, Moves, Rates
from popproj.numerics.sparse_matrices import MOST_REGIONS_FOR_DENSE_ONES, Matrices, SparseMatrices


@contextmanager
def compiling_loops(regions: int, chance: bool) -> Iterator[None]:
    """Compile in a thread during the `with` block, and wait for it at the end."""
    with ThreadPoolExecutor(1) as thread:
        # Whatever fails here fails again in a worker, which reports it.
        thread.submit(_project_tiny_country, regions > MOST_REGIONS_FOR_DENSE_ONES, chance)
        yield


def _project_tiny_country(is_sparse: bool, chance: bool) -> None:
    spreading.make_spreader(np.array([0.0, 5, 10]), spreading.MIGRATION, spreading.SINGLE_AGES)(
        np.ones((2, 2))
    )
    cells, ones = np.full((1, 3, 2, 4), 0.1), SparseMatrices.of_ones(3).repeated((1,))
    pair: Matrices = ones if is_sparse else np.asarray(ones)
    rates = Rates(cells, cells, cells, cells, cells, Moves(cells, pair, cells))
    step = follow_cohorts(1000 * cells, HalfStepRates(rates, rates), np.full(2, 0.5), 1)
    step.count_flows(1)
    if chance:
        draw_step(step, np.ones(1, np.int64))
