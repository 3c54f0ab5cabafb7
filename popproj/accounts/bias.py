"""Splits what the recorded flows leave unexplained into a lasting bias and passing errors.

Both have four parts: one for the country, one for each region, one for each sex and age group, and
one for each cell. Arrays are [span, region, sex, age group].
"""

from collections.abc import Iterator

import numpy as np

from popproj.accounts.cohorts import pooled_rates
from popproj.numerics.arrays import Floats, ratio

SHARED_AXES = ((1, 2, 3), (2, 3), (1,), ())
"""For each part, the axes along which it is the same."""
CENSUS_ERRORS = (0.0025, 0.007, 0.01, 0.015)
"""The relative error of a good census, in each part."""


def _split_into_parts(residual: Floats, sizes: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield each part of the residual as a share, with the sums of `sizes` that it divides by."""
    for shared in SHARED_AXES:
        size, total = (cells.sum(axis=shared, keepdims=True) for cells in (sizes, residual))
        share = ratio(total, size)
        residual = residual - sizes * share
        yield share, size


def _pool_variances(squares: Floats, weights: Floats) -> Floats:
    """A mean over spans, sexes and neighbouring ages, averaged with that of all regions."""

    def add_up(cells: Floats) -> Floats:
        sums = np.pad(cells.sum(axis=(0, 2)), ((0, 0), (1, 1)), mode="edge")[:, None]
        return np.asarray(sums[..., :-2] + 2 * sums[..., 1:-1] + sums[..., 2:])

    total, size = add_up(squares * weights), add_up(weights)
    pooled = ratio(total.sum(axis=0), size.sum(axis=0))
    return np.asarray(np.where(size > 0, ratio(total, size), pooled) + pooled) / 2


def share_of_arrivals(
    residual: Floats, arrivals: Floats, departures: Floats, people: Floats
) -> float:
    """How much of a bias to put down to the arrivals, and not to the departures.

    It is a half, unless the residual's ages and years follow one flow much better than the other.
    """
    shares = np.linspace(0, 1, 11)
    misfits = []
    for share in shares:
        sizes = share * arrivals + (1 - share) * departures
        fitted = sizes * pooled_rates(residual, sizes, (0, 2, 3))
        # The youngest group is left out, since the sexes of births add noise to it.
        misfits.append(ratio((residual - fitted) ** 2, people)[..., 1:].sum())
    return float(shares[np.argmin(misfits)]) if min(misfits) < misfits[5] / 2 else 0.5


def estimate_bias(residual: Floats, sizes: Floats, people: Floats, years: int) -> Floats:
    """The lasting part of the residual, as a share of `sizes`. The spans cover `years` in all.

    `people` are person-years. A part's mean is uncertain because the spans disagree, and because
    the first and last stocks have errors that no span shows. It is believed once it is twice its
    standard error, and almost wholly from four times.
    """

    def weigh(share: Floats, size: Floats, part: int) -> tuple[Floats, Floats]:
        """A part's mean, and how far it is believed."""
        total, mean = size.sum(axis=0, keepdims=True), pooled_rates(share * size, size, 0)
        spans = ratio(total**2, (size**2).sum(axis=0, keepdims=True))[0]
        lived = people.sum(axis=(0, *SHARED_AXES[part]), keepdims=True)
        from_stocks = 2 * (CENSUS_ERRORS[part] * ratio(lived / years, total)) ** 2
        noise = _pool_variances((share - mean) ** 2, size) / np.maximum(spans - 1, 0.5)
        noise = noise + _pool_variances(from_stocks, total)
        return mean[0], np.maximum(
            1 - ratio(4 * noise, _pool_variances(mean**2, total), 1.0) ** 2, 0
        )

    nation, region, *by_age = _split_into_parts(residual, sizes)
    # Each region keeps its own mean, so that one region's bias is not spread over all. That mean
    # is believed if either it or the country's is clear of its noise.
    mean, belief = weigh(nation[0] + region[0], region[1], 1)
    bias = mean * (1 - (1 - belief) * (1 - weigh(*nation, 0)[1]))
    for part, (share, size) in enumerate(by_age, start=2):
        bias = bias + np.multiply(*weigh(share, size, part))
    return np.asarray(bias)


def estimate_variances(residual: Floats, people: Floats, noise: Floats) -> list[Floats]:
    """The variance of each part, as a share of `people`, less that of each cell's `noise`."""
    variances = []
    for shared, (share, size) in zip(SHARED_AXES, _split_into_parts(residual, people), strict=True):
        # Noise moves people between groups, so it cancels in a sum over them.
        chance = 0 if 3 in shared else ratio(noise.sum(axis=shared, keepdims=True), size**2)
        variances.append(np.maximum(_pool_variances(share**2 - chance, size), 0))
    return variances
