"""Sparse matrices, against the same work on dense ones."""

import numpy as np
import pytest

from helpers import random_sparse_matrices
from popproj.numerics.arrays import sum_logs
from popproj.numerics.sparse_matrices import PairList

REGIONS = 15


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def test_an_entry_is_its_listed_value_plus_a_product(rng):
    sparse = random_sparse_matrices(rng, 1, REGIONS)[0]
    listed = dict(
        zip(zip(sparse.pairs.rows, sparse.pairs.columns, strict=True), sparse.listed, strict=True)
    )
    for (row, column), entry in np.ndenumerate(np.asarray(sparse)):
        product = sparse.left[row] * sparse.right[column] * (row != column)
        assert entry == pytest.approx(product + listed.get((row, column), 0))


def test_products_transposes_and_parts_are_the_dense_ones(rng):
    sparse, cells = random_sparse_matrices(rng, 2, REGIONS), rng.random((3, 1, REGIONS, 4))
    dense, kept = np.asarray(sparse), np.array([1, 4, 5, 9])
    np.testing.assert_allclose(sparse @ cells, dense @ cells)
    np.testing.assert_allclose(sparse.mT @ cells, dense.mT @ cells)
    np.testing.assert_allclose(sparse.between(kept), dense[:, kept][:, :, kept])


def test_multiplying_by_dot_products_keeps_the_sums_of_rows_and_columns(rng):
    sparse, (first, second) = (
        random_sparse_matrices(rng, 2, REGIONS),
        rng.random((2, 2, REGIONS, 4)),
    )
    found, exact = sparse.times_products(first, second), np.asarray(sparse) * (first @ second.mT)
    for axis in (1, 2):
        np.testing.assert_allclose(np.asarray(found).sum(axis=axis), exact.sum(axis=axis))


@pytest.mark.parametrize("size", [0, 5, 16, 1001])
def test_the_sum_of_logarithms(rng, size):
    values = 10 ** rng.uniform(-18, 18, size)
    assert sum_logs(values) == pytest.approx(np.log(values).sum())


@pytest.mark.parametrize(
    ("rows", "columns"), [([0], [3]), ([-1], [0]), ([1], [1]), ([1, 0], [2, 2]), ([0, 0], [1, 1])]
)
def test_pairs_that_a_compiled_loop_would_misread_are_refused(rows, columns):
    with pytest.raises(ValueError, match="pairs must be"):
        PairList(3, np.array(rows), np.array(columns))
