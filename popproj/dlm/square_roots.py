"""The scale of a series that has zeros: from counts to square roots, and back to whole counts.

Unlike its log, a count's square root is finite at zero, and varies about equally at any mean. So
neither small counts nor a month of closure make the forecast explode.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr
from scipy.stats import nbinom, poisson

from popproj.dlm.parts import Part, System, Values
from popproj.numerics.arrays import Floats

_MEANS, _COUNTS = np.geomspace(1e-4, 100, 200), np.arange(300)
_ROOT_VARIANCES = _MEANS - (poisson.pmf(_COUNTS, _MEANS[:, None]) @ np.sqrt(_COUNTS)) ** 2
_MIN_EXCESS = 1e-6
_MAX_SCORE = 7.0
# The roots are scaled to give Poisson noise this sd. Any small figure would do, but a fixed one
# lets all series share a compilation.
_POISSON_SD = 0.005


@dataclass(frozen=True)
class PoissonNoise(Part):
    """The known noise of counting, on a `RootScale`.

    Without it an autoregression is fitted to that noise, and annual totals seem too certain.
    """

    def unknowns(self, frequency: int) -> dict[str, float]:
        return {}

    def system(self, values: Values, frequency: int, xp: Any) -> System:
        return System.of_noise(_POISSON_SD**2)


@dataclass(frozen=True)
class RootScale:
    """The square roots of a series' counts, which are NaN where unknown.

    The model sees them centred, and scaled so that Poisson noise has the sd `_POISSON_SD`.
    """

    counts: Floats

    @property
    def values(self) -> Floats:
        """The series as the model sees it."""
        return np.asarray((np.sqrt(self.counts) - self._centre) / self._unit)

    def to_counts(self, scores: Floats, mean: Floats, sd: Floats) -> Floats:
        """The counts at these normal scores, given the mean and sd of the model's forecast.

        They are negative binomial. Squared normal draws would have too few zeros.
        """
        root_variance = (sd * self._unit) ** 2
        expected = np.maximum(self._to_squares(mean) + root_variance, self._least_mean)
        # What the roots vary beyond a Poisson's is the uncertainty of the expected count.
        beyond = np.maximum(root_variance - _poisson_root_variance(expected), 0)
        excess = np.maximum(4 * beyond - 2 * beyond**2 / expected, _MIN_EXCESS)
        levels = ndtr(np.clip(scores, -_MAX_SCORE, _MAX_SCORE))
        return np.asarray(nbinom.ppf(levels, expected / excess, 1 / (1 + excess)))

    def to_means(self, values: Floats, fitted: Floats) -> Floats:
        """The expected counts at `values` of a curve, which is `fitted` over the whole series.

        A count's mean is the square of its root's mean, plus its root's variance. The variance is
        capped at 1: Poisson noise gives less, and any more comes from the model's other parts.
        """
        variance = np.nanvar(self.values - fitted) * self._unit**2
        return np.asarray(self._to_squares(values) + np.clip(variance, self._least_mean, 1))

    def _to_squares(self, values: Floats) -> Floats:
        return np.asarray(np.maximum(values * self._unit + self._centre, 0) ** 2)

    @property
    def _least_mean(self) -> float:
        """The floor of an expected count: half an event in the whole series."""
        return 0.5 / int(np.isfinite(self.counts).sum())

    @property
    def _centre(self) -> float:
        return float(np.nanmean(np.sqrt(self.counts)))

    @property
    def _unit(self) -> float:
        mean = np.maximum(np.nanmean(self.counts), self._least_mean)
        return float(np.sqrt(_poisson_root_variance(mean)) / _POISSON_SD)


def _poisson_root_variance(means: Floats) -> Floats:
    """The variance of the square root of a Poisson count, which tends to a quarter."""
    return np.asarray(np.interp(means, _MEANS, _ROOT_VARIANCES))
