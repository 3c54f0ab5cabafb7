"""The lasting (persistent) part of each cell's noise: age profiles that drift by region and sex.

The sampler takes cell noise to be independent from year to year, which keeps it fast. In a second
stage the noise is split into an AR(1) and one-year shocks, and a Kalman filter estimates the
current state of each cell's AR(1). So a large cell's forecast starts from its own latest level.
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
# The least share of an AR(1)'s variance that is taken to show about a cell's mean. A short series
# would otherwise imply any amount of drift.
_MIN_VISIBLE_SHARE = 0.25


class _NoiseSplit(NamedTuple):
    """How cell noise divides into a lasting AR(1) and transient one-year shocks.

    `lasting` and `transient` are their stationary variances, in units of sd_cell².
    """

    lasting: float
    transient: float
    persistence: float


class _NoiseSites(NamedTuple):
    """Each cell's Gaussian likelihood for its noise, [year, ...]."""

    precision: Floats
    score: Floats
    times: Floats
    mean_variance: Floats | float = _MEAN_VARIANCE

    def rescale(self, size: Floats) -> "_NoiseSites":
        """The likelihood for noise that is measured in units of `size`."""
        # A cell's mean is no less certain for being measured in other units.
        return _NoiseSites(
            self.precision * size**2, self.score * size, self.times, self.mean_variance / size**2
        )


@dataclass(frozen=True)
class LastingNoise:
    """The estimated AR(1) part of every cell's noise, from which forecasts continue.

    `mean` and `sd` are those of each cell's AR(1) in the last period, in units of `size` times
    sd_cell. `size` says how much noisier a cell is than the rest.
    """

    split: _NoiseSplit
    mean: Floats
    sd: Floats
    size: Floats

    @classmethod
    def estimate(
        cls, counts: Floats, expected: Floats, times: Floats, sd_cell: float
    ) -> "LastingNoise":
        """Estimate the lasting noise from the counts, [year, ...].

        `expected` are the counts that the terms alone predict.
        """
        mode = noise_mode(counts, expected, sd_cell, steps=5)[0]
        fitted = expected * np.exp(sd_cell * mode)
        # A count far above its mean would have unbounded influence. With the logarithmic mean of
        # the two as its weight, it moves the estimate as far as its observed rate and no further.
        excess = np.maximum(counts - fitted, 1e-9 * fitted) / np.maximum(fitted, 1e-300)
        precision = sd_cell**2 * fitted * ratio(excess, np.log1p(excess))
        sites = _NoiseSites(precision, sd_cell * (counts - fitted) + precision * mode, times)
        points = list(product(_SHARES, _PERSISTENCES))
        logliks = np.array(
            [_kalman_filter(sites, _split_noise(*point, times))[0].sum() for point in points]
        )
        share, persistence = np.average(points, axis=0, weights=np.exp(logliks - logliks.max()))
        split, size = _split_noise(share, persistence, times), np.ones(counts.shape[1:])
        for axis in reversed(range(size.ndim)):
            size = size * _sizes_along(axis, sites.rescale(size), split)
        size = size.clip(*_SIZE_RANGE)
        _, mean, variance = _kalman_filter(sites.rescale(size), split)
        return cls(split, mean, np.sqrt(variance), size)

    def simulate(self, normals: Floats, ahead: Floats) -> tuple[Floats, Floats]:
        """Simulate future noise, in units of sd_cell, from normals [trajectory, 1 + year, ...].

        Returns the lasting part, in the last period and then `ahead` years after it, and the
        transient part in those later years.
        """
        lasting, transient, persistence = self.split
        levels, transient_noise = np.empty_like(normals), np.empty_like(normals[:, 1:])
        levels[:, 0], variance = self.mean + self.sd * normals[:, 0], 0.0
        # A filter's innovations give the sum of both processes with one normal a year.
        for year, decay in enumerate(persistence ** np.diff(ahead, prepend=0)):
            variance = decay**2 * variance + lasting * (1 - decay**2)
            innovation_sd = np.sqrt(variance + transient)
            levels[:, year + 1] = (
                decay * levels[:, year] + variance / innovation_sd * normals[:, year + 1]
            )
            transient_noise[:, year] = transient / innovation_sd * normals[:, year + 1]
            variance *= transient / innovation_sd**2
        return levels * self.size, transient_noise * self.size


def _sizes_along(axis: int, sites: _NoiseSites, split: _NoiseSplit) -> Floats:
    """How much noisier each age, sex or region is than the rest: a geometric posterior mean."""
    others = tuple(other for other in range(sites.score.ndim - 1) if other != axis)
    logdensities = np.array(
        [
            _kalman_filter(sites.rescale(np.exp(size)), split)[0].sum(axis=others, keepdims=True)
            - (size / _SIZE_SD) ** 2 / 2
            for size in _LOG_SIZES
        ]
    )
    weights = np.exp(logdensities - logdensities.max(axis=0))
    return np.asarray(np.exp(np.tensordot(_LOG_SIZES, weights, axes=1) / weights.sum(axis=0)))


def _split_noise(share: float, persistence: float, times: Floats) -> _NoiseSplit:
    """Split the noise so that an AR(1) makes up `share` of its variance about each cell's mean."""
    visible_share = 1 - float(np.mean(persistence ** np.abs(times[:, None] - times)))
    return _NoiseSplit(share / max(visible_share, _MIN_VISIBLE_SHARE), 1 - share, persistence)


def _kalman_filter(sites: _NoiseSites, split: _NoiseSplit) -> tuple[Floats, Floats, Floats]:
    """Run a Kalman filter over the years of every cell.

    Returns each cell's restricted log likelihood, in which its constant mean is integrated out, and
    the mean and variance of its last state.
    """
    precision, score, times, mean_variance = sites
    # `ones_mean` filters a series of ones, for the regression on each cell's constant mean.
    mean, ones_mean, variance, constant_score, constant_precision, misfit = np.zeros(
        (6, *precision.shape[1:])
    )
    for decay, site_precision, site_score in zip(
        split.persistence ** np.diff(times, prepend=-np.inf), precision, score, strict=True
    ):
        mean, ones_mean = decay * mean, decay * ones_mean
        variance = decay**2 * variance + split.lasting * (1 - decay**2)
        total = variance + split.transient
        shrinkage, innovation = 1 / (1 + site_precision * total), site_score - site_precision * mean
        misfit = misfit + mean * (site_precision * mean - 2 * site_score) - np.log(shrinkage)
        misfit = misfit - innovation**2 * total * shrinkage
        constant_score = constant_score + (1 - ones_mean) * innovation * shrinkage
        constant_precision = constant_precision + (1 - ones_mean) ** 2 * site_precision * shrinkage
        gain = variance * shrinkage
        mean, ones_mean = (
            mean + gain * innovation,
            ones_mean + gain * site_precision * (1 - ones_mean),
        )
        variance = variance * (1 - gain * site_precision)
    constant_precision = constant_precision + 1 / mean_variance
    misfit = misfit + np.log(constant_precision * mean_variance)
    return (constant_score**2 / constant_precision - misfit) / 2, mean, variance
