"""Normal distributions whose precision is a block arrowhead matrix.

Given the shared coefficients, the blocks (usually regions) are independent. The precision is
therefore block diagonal apart from one shared border, and can be factorised block by block.
"""

from typing import NamedTuple

import numpy as np

from popproj.bayes.model.predictor import Array
from popproj.numerics.arrays import Floats, sum_logs
from popproj.numerics.cholesky import inverse_cholesky

# Below this size, one batched NumPy call beats a LAPACK call for each block.
_SMALL_BLOCK = 8


class BlockArrowhead(NamedTuple):
    """A normal distribution in canonical form, with a block arrowhead precision matrix.

    There are q shared coefficients, and p local ones in each block. The `score` fields hold the
    precision times the mean.
    """

    shared: Floats  # [q, q]
    local: Floats  # [block, p, p]
    cross: Floats  # [block, p, q]
    shared_score: Floats  # [q]
    local_score: Floats  # [block, p]

    def add_diagonal(self, precision: Floats, score: Floats) -> None:
        """Add to the precision's diagonal and to the score, in place.

        Both arguments have values for the shared and then the local coefficients.
        """
        size = len(self.shared)
        np.einsum("ii->i", self.shared)[...] += precision[:size]
        np.einsum("bii->bi", self.local)[...] += precision[size:].reshape(self.local_score.shape)
        self.shared_score[...] += score[:size]
        self.local_score[...] += score[size:].reshape(self.local_score.shape)


class ArrowheadFactor(NamedTuple):
    """The inverse of a block arrowhead's Cholesky factor, and the mean in whitened coordinates."""

    shared: Array
    local: Array
    cross: Array
    shared_mean: Array
    local_mean: Array

    def unwhiten(self, shared: Array, local: Array) -> tuple[Array, Array]:
        """Turn standard normal variables into the shared and the local coefficients."""
        return self.unwhiten_deviations(self.shared_mean + shared, self.local_mean + local)

    def unwhiten_deviations(self, shared: Array, local: Array) -> tuple[Array, Array]:
        """Turn standard normal variables into the coefficients' deviations from their mean."""
        coefficients = shared @ self.shared
        remainder = local - self.cross @ coefficients
        return coefficients, (remainder[:, None] @ self.local)[:, 0]


class Elimination(NamedTuple):
    """What is left of a block arrowhead once its local coefficients are integrated out.

    `shared` and `score` are the shared coefficients' canonical form. `log_determinant` is that of
    the local blocks' inverse factors, and `explained` is the sum of their squared whitened means.
    """

    shared: Floats
    score: Floats
    log_determinant: float
    explained: float


def eliminate(arrowhead: BlockArrowhead) -> tuple[Elimination, Floats, Floats, Floats]:
    """Factorise the local blocks one by one, and form their Schur complement.

    The arrays are the `local`, `cross` and `local_mean` of an `ArrowheadFactor`.
    """
    blocks, size, _ = arrowhead.local.shape
    if size == 1:
        with np.errstate(invalid="ignore", divide="ignore"):
            local = 1 / np.sqrt(arrowhead.local)
        cross = local * arrowhead.cross
    elif size < _SMALL_BLOCK:
        local = np.linalg.inv(np.linalg.cholesky(arrowhead.local))
        cross = local @ arrowhead.cross
    else:
        local = np.empty(arrowhead.local.shape)
        for index, block in enumerate(arrowhead.local):
            local[index] = inverse_cholesky(block)
        cross = local @ arrowhead.cross
    stacked = cross.reshape(blocks * size, len(arrowhead.shared))
    local_mean = np.einsum("bij,bj->bi", local, arrowhead.local_score)
    rest = Elimination(
        arrowhead.shared - stacked.T @ stacked,
        arrowhead.shared_score - local_mean.ravel() @ stacked,
        sum_logs(local.diagonal(0, 1, 2)),
        float(np.vdot(local_mean, local_mean)),
    )
    return rest, local, cross, local_mean
