"""Redraws each cell's noise given its count and the terms.

Storing the chains' own draws would take far more memory than the effects do. Given the terms,
each cell is one-dimensional and nearly normal.
"""

import numpy as np

from popproj.numerics.arrays import Floats

# The skewness is at most 0.4 sd_cell. Below this, a first-order allowance for it is off by under
# 1% of a standard deviation.
_MILD = 0.3
_METROPOLIS_STEPS = 2


def noise_mode(counts: Floats, expected: Floats, sd: float, steps: int) -> tuple[Floats, Floats]:
    """By Newton's method, in units of `sd`, with the precision there."""
    weight = sd * (counts + 0.5)
    mode = weight * np.log((counts + 0.5) / (expected + 0.5)) / (1 + sd * weight)
    for _ in range(steps):
        fitted = expected * np.exp(sd * mode)
        precision = 1 + sd**2 * fitted
        mode += (sd * (counts - fitted) - mode) / precision
    return mode, precision


def cell_noise(counts: Floats, expected: Floats, sd: float, rng: np.random.Generator) -> Floats:
    """In units of `sd`. `expected` is the count that the terms alone predict."""
    mode, precision = noise_mode(counts, expected, sd, 2 if sd < _MILD else 5)
    if sd < _MILD:
        normal = rng.standard_normal(mode.shape)
        skew = sd / 6 * (precision - 1) / precision**2
        return np.asarray(mode + normal / np.sqrt(precision) - skew * (normal**2 + 2))

    def propose() -> tuple[Floats, Floats]:
        normal = 1.2 * rng.standard_normal(mode.shape)
        noise = mode + normal / np.sqrt(precision)
        likelihood = sd * counts * noise - expected * np.exp(sd * noise)
        return noise, likelihood + ((normal / 1.2) ** 2 - noise**2) / 2

    noise, ratio = propose()
    for _ in range(_METROPOLIS_STEPS):
        other, other_ratio = propose()
        accepted = -rng.standard_exponential(mode.shape) < other_ratio - ratio
        noise, ratio = np.where(accepted, other, noise), np.where(accepted, other_ratio, ratio)
    return noise
