"""The part of each cell's noise that lasts: age profiles that drift by region and sex.

The sampler takes cell noise to be independent from year to year, which keeps it fast. In a second
stage the noise is split into an AR(1) and one-year shocks, and a Kalman filter finds where each
cell's AR(1) stands. So a large cell's forecast starts from its own latest level.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from popproj.bayes.predictive.cell_noise import noise_mode
from popproj.numerics.arrays import Floats, ratio

_SHARES = (0.0, 0.2, 0.4, 0.6, 0.75, 0.9, 0.97)
_PERSISTENCES = (0.7, 0.85, 0.93, 0.97)
# The terms absorb much of a cell's mean, so the split is judged with that mean left free.
_MEAN_VARIANCE = 10.0
_LOG_SIZES, _SIZE_SD = np.linspace(-1, 1, 9), 0.3
# Year-to-year changes understate a smooth drift, and rounded counts overstate a small cell's.
_SIZE_RANGE = (0.85, 2.5)
# In units of sd_cell². A short series would otherwise imply any amount of drift.
_LEAST_SEEN = 0.25


class _Split(NamedTuple):
    """Stationary variances, in units of sd_cell²."""

    lasting: float
    passing: float
    persistence: float


class _Sites(NamedTuple):
    """Each cell's Gaussian likelihood for its noise, [year, ...]."""

    precision: Floats
    score: Floats
    times: Floats

    def times_size(self, size: Floats) -> "_Sites":
        return _Sites(self.precision * size**2, self.score * size, self.times)


@dataclass(frozen=True)
class LastingNoise:
    """`mean` and `sd` are of each cell's AR(1) in the last period, in units of `size` x sd_cell."""

    split: _Split
    mean: Floats
    sd: Floats
    size: Floats

    @classmethod
    def of(cls, counts: Floats, expected: Floats, times: Floats, sd_cell: float) -> "LastingNoise":
        """`expected` are the counts, [year, ...], that the terms alone predict."""
        mode = noise_mode(counts, expected, sd_cell, steps=5)[0]
        fitted = expected * np.exp(sd_cell * mode)
        # A count far above its mean would pull without limit. With the logarithmic mean of the two
        # as its weight, it pulls towards its own rate and no further.
        excess = np.maximum(counts - fitted, 1e-9 * fitted) / np.maximum(fitted, 1e-300)
        precision = sd_cell**2 * fitted * ratio(excess, np.log1p(excess))
        sites = _Sites(precision, sd_cell * (counts - fitted) + precision * mode, times)
        points = list(product(_SHARES, _PERSISTENCES))
        heights = np.array([_filter(sites, _split(*point, times))[0].sum() for point in points])
        share, persistence = np.average(points, axis=0, weights=np.exp(heights - heights.max()))
        split, size = _split(share, persistence, times), np.ones(counts.shape[1:])
        for axis in reversed(range(size.ndim)):
            size = size * _sizes_along(axis, sites.times_size(size), split)
        size = size.clip(*_SIZE_RANGE)
        _, mean, variance = _filter(sites.times_size(size), split)
        return cls(split, mean, np.sqrt(variance), size)

    def continued(self, normals: Floats, ahead: Floats) -> tuple[Floats, Floats]:
        """From normals [trajectory, 1 + year, ...], in units of sd_cell.

        Gives the lasting part, in the last period and then `ahead` years after it, and the rest.
        """
        lasting, passing, persistence = self.split
        levels, rest = np.empty_like(normals), np.empty_like(normals[:, 1:])
        levels[:, 0], doubt = self.mean + self.sd * normals[:, 0], 0.0
        # A filter's innovations give the sum of both processes with one normal a year.
        for year, kept in enumerate(persistence ** np.diff(ahead, prepend=0)):
            doubt = kept**2 * doubt + lasting * (1 - kept**2)
            spread = np.sqrt(doubt + passing)
            levels[:, year + 1] = kept * levels[:, year] + doubt / spread * normals[:, year + 1]
            rest[:, year] = passing / spread * normals[:, year + 1]
            doubt *= passing / spread**2
        return levels * self.size, rest * self.size


def _sizes_along(axis: int, sites: _Sites, split: _Split) -> Floats:
    """How much noisier each age, sex or region is than the rest: a posterior mean of logs."""
    others = tuple(own for own in range(sites.score.ndim - 1) if own != axis)
    heights = np.array(
        [
            _filter(sites.times_size(np.exp(size)), split)[0].sum(axis=others, keepdims=True)
            - (size / _SIZE_SD) ** 2 / 2
            for size in _LOG_SIZES
        ]
    )
    weights = np.exp(heights - heights.max(axis=0))
    return np.asarray(np.exp(np.tensordot(_LOG_SIZES, weights, axes=1) / weights.sum(axis=0)))


def _split(share: float, persistence: float, times: Floats) -> _Split:
    """An AR(1) that makes up `share` of the noise seen around each cell's mean."""
    seen = 1 - float(np.mean(persistence ** np.abs(times[:, None] - times)))
    return _Split(share / max(seen, _LEAST_SEEN), 1 - share, persistence)


def _filter(sites: _Sites, split: _Split) -> tuple[Floats, Floats, Floats]:
    """Each cell's restricted log likelihood, and its last state's mean and variance."""
    precision, score, times = sites
    mean, ones, variance, cross, weight, misfit = np.zeros((6, *precision.shape[1:]))
    for kept, own, pull in zip(
        split.persistence ** np.diff(times, prepend=-np.inf), precision, score, strict=True
    ):
        mean, ones = kept * mean, kept * ones
        variance = kept**2 * variance + split.lasting * (1 - kept**2)
        total = variance + split.passing
        shrinkage, surprise = 1 / (1 + own * total), pull - own * mean
        misfit = misfit + mean * (own * mean - 2 * pull) - np.log(shrinkage)
        misfit = misfit - surprise**2 * total * shrinkage
        cross = cross + (1 - ones) * surprise * shrinkage
        weight = weight + (1 - ones) ** 2 * own * shrinkage
        gain = variance * shrinkage
        mean, ones = mean + gain * surprise, ones + gain * own * (1 - ones)
        variance = variance * (1 - gain * own)
    weight = weight + 1 / _MEAN_VARIANCE
    return (cross**2 / weight - np.log(weight) - misfit) / 2, mean, variance
