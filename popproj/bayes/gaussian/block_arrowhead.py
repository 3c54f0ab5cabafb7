"""Normal distributions whose precision is an arrow: a block for each region, and a shared one."""

from typing import NamedTuple

import numpy as np

from popproj.bayes.model.predictor import Array
from popproj.numerics.arrays import Floats
from popproj.numerics.cholesky import inverse_cholesky

# Below this size, one batched NumPy call beats a LAPACK call for each block.
_SMALL_BLOCK = 8


class Arrow(NamedTuple):
    """A precision matrix and its natural mean, for q shared and p local coefficients a block."""

    shared: Floats  # [q, q]
    local: Floats  # [block, p, p]
    cross: Floats  # [block, p, q]
    shared_score: Floats  # [q]
    local_score: Floats  # [block, p]

    def add_diagonal(self, precision: Floats, score: Floats) -> None:
        """In place, from values for the shared and then the local coefficients."""
        size = len(self.shared)
        np.einsum("ii->i", self.shared)[...] += precision[:size]
        np.einsum("bii->bi", self.local)[...] += precision[size:].reshape(self.local_score.shape)
        self.shared_score[...] += score[:size]
        self.local_score[...] += score[size:].reshape(self.local_score.shape)


class Root(NamedTuple):
    """The inverse of an arrow's Cholesky factor, and its mean in whitened coordinates."""

    shared: Array
    local: Array
    cross: Array
    shared_mean: Array
    local_mean: Array

    def colour(self, shared: Array, local: Array) -> tuple[Array, Array]:
        """Coefficients from standard normal variables."""
        return self.deviate(self.shared_mean + shared, self.local_mean + local)

    def deviate(self, shared: Array, local: Array) -> tuple[Array, Array]:
        """The same, less their mean."""
        coefficients = shared @ self.shared
        remainder = local - self.cross @ coefficients
        return coefficients, (remainder[:, :, None] * self.local).sum(axis=1)


def factorise(arrow: Arrow) -> tuple[Root, float]:
    """The root and its log determinant, by a batched Cholesky and a Schur complement."""
    blocks, size, _ = arrow.local.shape
    if size < _SMALL_BLOCK:
        local = np.linalg.inv(np.linalg.cholesky(arrow.local))
    else:
        local = np.array([inverse_cholesky(block) for block in arrow.local])
    cross = local @ arrow.cross
    stacked = cross.reshape(blocks * size, len(arrow.shared))
    shared = inverse_cholesky(arrow.shared - stacked.T @ stacked)
    local_mean = (local @ arrow.local_score[:, :, None])[:, :, 0]
    shared_mean = shared @ (arrow.shared_score - local_mean.ravel() @ stacked)
    log_determinant = np.log(shared.diagonal()).sum() + np.log(local.diagonal(0, 1, 2)).sum()
    return Root(shared, local, cross, shared_mean, local_mean), float(log_determinant)
