"""Splits what the recorded flows leave unexplained into a lasting bias and passing errors.

Both have four parts: one for the country, one for each region, one for each sex and age group, and
one for each cell. Arrays are [span, region, sex, age group].
"""

from collections.abc import Iterator

import numpy as np

from popproj.numerics.arrays import Floats, ratio

SHARED_AXES = ((1, 2, 3), (2, 3), (1,), ())
"""For each part, the axes along which it is the same."""


def _split_into_parts(residual: Floats, sizes: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield each part of the residual as a share of `sizes`, and the sizes that it is of."""
    for shared in SHARED_AXES:
        size, total = (cells.sum(axis=shared, keepdims=True) for cells in (sizes, residual))
        share = ratio(total, size)
        residual = residual - sizes * share
        yield share, size


def _pool(squares: Floats, weights: Floats) -> Floats:
    """A mean over spans, sexes and neighbouring ages, taken halfway to that of all regions."""

    def add_up(cells: Floats) -> Floats:
        sums = np.pad(cells.sum(axis=(0, 2)), ((0, 0), (1, 1)), mode="edge")[:, None]
        return np.asarray(sums[..., :-2] + 2 * sums[..., 1:-1] + sums[..., 2:])

    total, size = add_up(squares * weights), add_up(weights)
    return np.asarray(ratio(total, size) + ratio(total.sum(axis=0), size.sum(axis=0))) / 2


def estimate_bias(residual: Floats, sizes: Floats) -> Floats:
    """The lasting part of the residual, as a share of `sizes`, [region, sex, group].

    Each part's mean is shrunk by how much the spans disagree. One more span is imagined, in which
    half of the mean is noise, so that a single span is believed by half.
    """
    bias = np.zeros(residual.shape[1:])
    for share, size in _split_into_parts(residual, sizes):
        total = size.sum(axis=0, keepdims=True)
        mean = ratio((share * size).sum(axis=0, keepdims=True), total)
        spans = np.maximum(ratio(total**2, (size**2).sum(axis=0, keepdims=True)), 1)
        signal = _pool(mean**2, total)
        noise = (_pool((share - mean) ** 2, size) + signal / (2 * spans[0])) / (
            np.maximum(spans[0] - 0.5, 1)
        )
        bias += mean[0] * np.maximum(1 - ratio(noise, signal, 1.0), 0)
    return bias


def estimate_variances(residual: Floats, people: Floats, noise: Floats) -> list[Floats]:
    """The variance of each part, as a share of `people`, less that of each cell's `noise`."""
    variances = []
    for shared, (share, size) in zip(SHARED_AXES, _split_into_parts(residual, people), strict=True):
        # Noise moves people between groups, so it cancels in a sum over them.
        chance = 0 if 3 in shared else ratio(noise.sum(axis=shared, keepdims=True), size**2)
        variances.append(np.maximum(_pool(share**2 - chance, size), 0))
    return variances
