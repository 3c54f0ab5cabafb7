"""Redraws each cell's noise given its count and the terms.

Storing the chains' own draws would take far more memory than the effects do. Given the terms,
each cell is one-dimensional and nearly normal.
"""

from typing import Any

import numpy as np

from popproj.numerics.arrays import Floats

# The skewness is at most 0.4 sd_cell. Below this sd_cell, a first-order correction for it is off
# by under 1% of a standard deviation.
_SMALL_SD = 0.3
_METROPOLIS_STEPS = 2
# Beyond this, an exponential is outside the range of single precision.
_WIDEST_SINGLE_NOISE = 80


def noise_mode(counts: Floats, expected: Floats, sd: float, steps: int) -> tuple[Floats, Floats]:
    """Each cell's most probable noise, in units of `sd`, and the posterior precision there.

    The mode is found by `steps` iterations of Newton's method.
    """
    weight = sd * (counts + 0.5)
    mode = weight * np.log((counts + 0.5) / (expected + 0.5)) / (1 + sd * weight)
    for _ in range(steps):
        fitted = expected * np.exp(sd * mode)
        precision = 1 + sd**2 * fitted
        mode += (sd * (counts - fitted) - mode) / precision
    return mode, precision


def draw_cell_noise(
    counts: Floats, expected: Floats, sd: float, rng: np.random.Generator
) -> Floats:
    """Draw each cell's noise from its posterior, in units of `sd`.

    `expected` is the count that the terms alone predict. For a small `sd` the draw is normal with a
    correction for skewness; otherwise it takes a few independence Metropolis steps.
    """
    if sd < _SMALL_SD:
        # Single precision is ample, and its exp and log are vectorised on every processor.
        single: Any = np.float32
        mode, precision = noise_mode(counts.astype(single), expected.astype(single), sd, 2)
        normal = rng.standard_normal(mode.shape, np.float32)
        skew = sd / 6 * (precision - 1) / precision**2
        return np.asarray(mode + normal / np.sqrt(precision) - skew * (normal**2 + 2), float)
    mode, precision = noise_mode(counts, expected, sd, 5)

    def propose() -> tuple[Floats, Floats]:
        normal = 1.2 * rng.standard_normal(mode.shape)
        noise = mode + normal / np.sqrt(precision)
        loglik = sd * counts * noise - expected * np.exp(sd * noise)
        return noise, loglik + ((normal / 1.2) ** 2 - noise**2) / 2

    noise, log_weight = propose()
    for _ in range(_METROPOLIS_STEPS):
        candidate, candidate_log_weight = propose()
        accepted = -rng.standard_exponential(mode.shape) < candidate_log_weight - log_weight
        noise, log_weight = (
            np.where(accepted, candidate, noise),
            np.where(accepted, candidate_log_weight, log_weight),
        )
    return noise


def exponentiate_noise(noise: Floats) -> Floats:
    """Exponentiate in single precision, which is three times as fast, where its range allows."""
    if noise.min() > -_WIDEST_SINGLE_NOISE and noise.max() < _WIDEST_SINGLE_NOISE:
        return np.asarray(np.exp(noise, dtype=np.float32))
    is_wide = ~(np.abs(noise) < _WIDEST_SINGLE_NOISE)
    return np.where(
        is_wide, np.exp(noise, dtype=float), exponentiate_noise(np.where(is_wide, 0, noise))
    )
