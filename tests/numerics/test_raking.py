"""Raking gives what iterative proportional fitting converges to."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from popproj.numerics.raking import rake


@given(seed=st.integers(0, 10**6))
def test_it_agrees_with_proportional_fitting(seed):
    rng = np.random.default_rng(seed)
    start, truth = rng.lognormal(0, 1, (2, 4, 6))
    sums = np.vstack([np.kron(np.eye(4), np.ones(6)), np.kron(np.ones(4), np.eye(6))])
    fitted = start.copy()
    for _ in range(500):
        fitted *= (truth.sum(axis=1) / fitted.sum(axis=1))[:, None]
        fitted *= truth.sum(axis=0) / fitted.sum(axis=0)
    found = rake(start.reshape(1, -1), csr_array(sums), (sums @ truth.ravel())[None])
    np.testing.assert_allclose(found.reshape(4, 6), fitted, rtol=1e-9)


def test_a_part_may_be_nearly_all_of_a_total_or_all_of_it():
    sums = csr_array(np.array([[1.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]]))
    totals = np.array([[1e7, 1e7 - 1, np.nan], [1e7, 1e7, 0]])
    found = rake(np.full((2, 3), 5e6), sums, totals)
    np.testing.assert_allclose(found, [[1e7 - 1, 1, 5e6], [1e7, 0, 0]], atol=1e-4, rtol=0)
