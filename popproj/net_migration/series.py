"""A Bayesian model of yearly rates, each the sum of a lasting level, a swing and a shock.

The level is a slow random walk, the swing an AR(1), and the shock lasts one year. Their sizes have
fixed ratios, and one scale for each series. That scale, and the spread of the first levels, lie on
a grid, and are pooled over the series. Given them, a Kalman filter follows the level and the swing.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from popproj.numerics.arrays import Floats

# The grid of values for the sd of a swing, and for that of the first level.
_SCALES = np.geomspace(5e-5, 0.1, 23)
# The sd of a shock, over that of a swing.
_SHOCK = 0.3
_DEGREES_OF_FREEDOM = 6
# A one-year forecast error of more sds than this moves the forecast no further.
_LARGEST_ERROR = 2.0
# On a log scale: how much series differ in their scales, and how well the usual ones are known.
_BETWEEN_SERIES_SD, _USUAL_SCALE_SD = 0.4, 0.7


class SeriesPrior(NamedTuple):
    """What is assumed of a kind of series.

    `swing` is the usual sd of a swing, and `step` that of a year's change in the level, over it.
    `persistence` is the share of a swing that is left a year later, and `fade` the same for the
    level in a forecast. If `is_centred`, the levels lie around zero, about as widely as the swings.
    """

    swing: float
    step: float
    persistence: float
    fade: float
    is_centred: bool

    @property
    def decays(self) -> Floats:
        return np.array([self.fade, self.persistence])

    @property
    def innovations(self) -> Floats:
        """The sds of a year's changes in the level and the swing, over that of a swing."""
        return np.array([self.step, (1 - self.persistence**2) ** 0.5])


@dataclass(frozen=True)
class SeriesPosterior:
    """The level and swing in the last year, for each point of the grid.

    `weights` are [series, point], and so are the first axes of `means`, [..., 2], and of
    `covariances`, [..., 2, 2]. `scales` has each point's sd of a swing.
    """

    weights: Floats
    means: Floats
    covariances: Floats
    scales: Floats
    prior: SeriesPrior

    def expected(self, years: int) -> Floats:
        """The mean forecast, [year, series]."""
        ahead = np.arange(1, years + 1)[:, None]
        return np.asarray(self.prior.decays**ahead @ self._mean_state.T)

    @cached_property
    def _mean_state(self) -> Floats:
        return np.asarray((self.weights[..., None] * self.means).sum(axis=1))

    def draw_errors(self, years: int, rng: np.random.Generator) -> Floats:
        """Draw each series' distance from its mean forecast, [year, series].

        A longer path starts in the same way.
        """
        series = np.arange(len(self.weights))
        points = (self.weights.cumsum(axis=1)[:, :-1] < rng.random((len(series), 1))).sum(axis=1)
        roots = np.linalg.cholesky(self.covariances[series, points])
        state = self.means[series, points] - self._mean_state
        state += np.vecdot(roots, rng.standard_normal((len(series), 1, 2)))
        sds = self.scales[points, None] * [*self.prior.innovations, _SHOCK]
        changes = sds * rng.standard_t(_DEGREES_OF_FREEDOM, (years, *sds.shape))
        path = changes[..., 2]
        for year in range(years):
            state = state * self.prior.decays + changes[year, :, :2]
            path[year] += state.sum(axis=1)
        return np.asarray(path)


def fit_series(
    rates: Floats, noise: Floats, prior: SeriesPrior, interval: int = 1
) -> SeriesPosterior:
    """Fit rates, [year, series], that are observed with the variance `noise`. NaN is unknown.

    Rates that were recorded for periods of `interval` years hide their changes within those, so
    their uncertainty is judged from the middle year of each.
    """
    first_levels = _SCALES if prior.is_centred else _SCALES[-1:]
    swings, levels = np.meshgrid(_SCALES, first_levels, indexing="ij")
    run_filter = partial(_kalman_filter, noise, swings.ravel(), levels.ravel(), prior)
    means, covariances, logliks = run_filter(rates)
    if interval > 1:
        is_skipped = np.arange(len(rates))[::-1, None] % interval != min(interval, len(rates)) // 2
        _, covariances, logliks = run_filter(np.where(is_skipped, np.nan, rates))
    likelihoods = np.exp(logliks - logliks.max(axis=1, keepdims=True)).reshape(-1, *swings.shape)
    by_swing, by_level = _scale_prior(_SCALES), _scale_prior(first_levels)
    misfit = np.log(swings / prior.swing) ** 2 + prior.is_centred * np.log(levels / swings) ** 2
    usual = np.log(by_swing @ likelihoods @ by_level.T + 1e-300).sum(axis=0)
    usual = usual - misfit / _USUAL_SCALE_SD**2 / 2
    weights = likelihoods * (by_swing.T @ np.exp(usual - usual.max()) @ by_level)
    weights = weights.reshape(logliks.shape) / weights.sum(axis=(1, 2))[:, None]
    return SeriesPosterior(weights, means, covariances, swings.ravel(), prior)


def _scale_prior(scales: Floats) -> Floats:
    """The prior of a series' scale given the usual one, [usual scale, series' scale].

    Its tails are heavy, since some series are unlike all others.
    """
    chances = (1 + (np.log(scales[:, None] / scales) / _BETWEEN_SERIES_SD) ** 2 / 8) ** -4.5
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))


def _kalman_filter(
    noise: Floats, swings: Floats, levels: Floats, prior: SeriesPrior, rates: Floats
) -> tuple[Floats, Floats, Floats]:
    """The last state's mean and covariance, and the log likelihood, by [series, point]."""
    logliks = np.zeros((rates.shape[1], len(swings)))
    means, decay = np.zeros((*logliks.shape, 2)), np.array([1, prior.persistence])
    covariances = np.eye(2) * np.stack([levels, swings], axis=-1)[..., None] ** 2
    steps = np.diag(prior.innovations**2) * swings[:, None, None] ** 2
    for observed, variance in zip(rates[..., None], noise[..., None], strict=True):
        is_known = np.isfinite(observed)
        means, covariances = means * decay, covariances * np.outer(decay, decay) + steps
        shared = covariances.sum(axis=-1)
        total = shared.sum(axis=-1) + (_SHOCK * swings) ** 2 + np.nan_to_num(variance)
        error = np.nan_to_num(observed - means.sum(axis=-1))
        squares = error**2 / total
        tails = (_DEGREES_OF_FREEDOM + 1) * np.log1p(squares / _DEGREES_OF_FREEDOM)
        logliks -= is_known * (np.log(total) + tails) / 2
        total = total * np.maximum(np.sqrt(squares) / _LARGEST_ERROR, 1)
        gain = shared * (is_known / total)[..., None]
        means = means + gain * error[..., None]
        covariances = covariances - gain[..., None] * shared[..., None, :]
    return means, covariances, logliks
