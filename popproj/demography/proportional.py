"""Proportional fitting of tables [..., origin, destination] to their margins."""

import numpy as np

from popproj.numerics.arrays import Floats, ratio


def fit_margins(
    seed: Floats, leaving: Floats, arriving: Floats, rounds: int, tolerance: float = 1e-12
) -> Floats:
    """Scale `seed` to the margins by iterative proportional fitting, which keeps its odds ratios.

    The result has the totals `leaving` wherever it can, and `arriving` too if the rounds suffice.
    """
    column = np.asarray(arriving > 0, dtype=float)
    for iteration in range(rounds):
        row = ratio(leaving, (seed @ column[..., None])[..., 0])
        column_sums = (row[..., None, :] @ seed)[..., 0, :]
        if (
            iteration % 10 == 9
            and (np.abs(column_sums * column - arriving) <= tolerance * arriving).all()
        ):
            break
        column = ratio(arriving, column_sums)
        column = ratio(column, column.max(axis=-1, keepdims=True))
        # Infeasible margins drive some factors ever closer to zero.
        column = np.maximum(column, 1e-100 * (arriving > 0))
        column *= ratio(arriving.sum(axis=-1), (column_sums * column).sum(axis=-1))[..., None]
    row = ratio(leaving, (seed @ column[..., None])[..., 0])
    return np.asarray(row[..., None] * seed * column[..., None, :])


def effects_matrix(weights: Floats) -> Floats:
    """X' diag(weights) X, for the design X of origin and destination effects."""
    return np.block(
        [[np.diag(weights.sum(axis=1)), weights], [weights.T, np.diag(weights.sum(axis=0))]]
    )


def additive_fit(values: Floats, weights: Floats) -> Floats:
    """The weighted least-squares fit of an origin effect plus a destination effect to each cell."""
    weighted = np.where(weights > 0, values, 0) * weights
    totals = np.append(weighted.sum(axis=1), weighted.sum(axis=0))
    effects = np.linalg.pinv(effects_matrix(weights), hermitian=True, rcond=1e-12) @ totals
    return np.asarray(effects[: len(values), None] + effects[len(values) :])
