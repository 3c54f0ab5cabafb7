"""Estimates and allows for overdispersion: counts that vary more than independent events do.

Weighted samples and coarsely rounded tables have zeros beside large counts. Cell noise would take
that for a wide spread of all rates, and inflate the forecasts of the large cells too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from popproj.numerics.arrays import Floats, ratio
from popproj.tables.events import Events

_ROUNDS = 8
_MIN_PAIRS = 30
# Cell noise allows well enough for less than this.
_MIN_DISPERSION = 2.0
# Successive pairs share a period, which correlates their squares by a quarter.
_OVERLAP_VARIANCE = 1.5
# Records of weight w have a dispersion of at least w. The estimate may be too low by this ratio.
_WEIGHT_TOLERANCE = 1.3


class Dispersion(NamedTuple):
    """How a table's counts vary around their means. The default is Poisson.

    Their variance is `factor` times their mean. Each record counts for `weight` events.
    """

    factor: float = 1.0
    weight: float = 1.0

    def as_independent(self, events: Events) -> Events:
        """Divide counts and exposure by the factor, which gives a quasi-Poisson likelihood."""
        if self.factor == 1 or events.exposure is None:
            return events
        return replace(
            events, counts=events.counts / self.factor, exposure=events.exposure / self.factor
        )

    def draw_counts(self, means: Floats, rng: np.random.Generator) -> Floats:
        """Draw counts as the table would record them: negative binomial records, weighted."""
        records, excess = means / self.weight, self.factor / self.weight - 1
        if excess > 0:
            records = rng.gamma(records / excess, excess)
        return np.asarray(self.weight * rng.poisson(records), dtype=float)

    def share_counts(self, totals: Floats, means: Floats, rng: np.random.Generator) -> Floats:
        """Draw the same counts, [..., part], given that they add up to `totals`."""
        excess = self.factor / self.weight - 1
        weights = rng.gamma(means / self.weight / excess) if excess > 0 else means
        shares = ratio(weights, weights.sum(axis=-1, keepdims=True))
        records = np.rint(totals / self.weight).astype(np.int64)
        return np.asarray(self.weight * rng.multinomial(records, shares), dtype=float)


def find_dispersion(events: Events) -> Dispersion:
    """The dispersion for which a fit to this table should allow.

    That is none unless it is clearly large, nor if the table has no exposure or already records
    suppression or rounding. A lower confidence bound decides whether it is clear. The factor
    itself is the best estimate, since intervals would otherwise be too narrow.
    """
    if events.exposure is None or events.doubts is not None:
        return Dispersion()
    factor = estimate_dispersion(events, errors_below=0)
    if factor < _MIN_DISPERSION or estimate_dispersion(events, errors_below=3) <= 1:
        return Dispersion()
    # The weight shows as the smallest count above zero, or else as the step between counts.
    counts = np.unique(events.counts[events.usable_exposure > 0])
    weight = float(counts[1] if counts[0] == 0 else np.diff(counts).min(initial=np.inf))
    if not 1 < weight <= _WEIGHT_TOLERANCE * factor:
        return Dispersion(factor)
    return Dispersion(max(factor, weight), weight)


def estimate_dispersion(events: Events, errors_below: float = 2) -> float:
    """Estimate the ratio of the counts' variance to a Poisson's, less so many standard errors.

    It rests on how each cell's count divides between two successive periods. If the two are
    expected to add up to n, the squared Pearson residual of that division has the mean
    `dispersion + noise * n`.
    """
    squares, sizes, leverage = _pair_residuals(events)
    if (1 - leverage).sum() < _MIN_PAIRS:
        return 1.0
    design = (1 - leverage)[:, None] * np.column_stack([np.ones(len(sizes)), sizes])
    means = np.ones(len(sizes))
    for _ in range(_ROUNDS):
        # A cell with few records has a more variable square.
        sds = means * np.sqrt(1 + means / sizes)
        slopes = nnls(design / sds[:, None], squares / sds)[0]
        means = np.maximum(slopes[0] + slopes[1] * sizes, 1.0)
    influence = np.linalg.pinv(design / sds[:, None])[0] * (squares - design @ slopes) / sds
    error = np.sqrt(_OVERLAP_VARIANCE * np.square(influence).sum())
    return max(float(slopes[0] - errors_below * error), 1.0)


def _pair_residuals(events: Events) -> tuple[Floats, Floats, Floats]:
    """Each cell's squared residual, expected count and leverage, in each two successive periods.

    The leverage is the share of the residual's variance that fitting its region's level removes.
    """
    years = len(events.times)
    shape = (years, len(events.labels.get("region", "x")), -1)
    exposure = events.usable_exposure.reshape(shape)
    is_pair = (exposure[1:] > 0) & (exposure[:-1] > 0)
    counts = np.nan_to_num(events.counts).reshape(shape)
    first, second = counts[:-1] * is_pair, counts[1:] * is_pair
    sums, sizes = first + second, (exposure[:-1] + exposure[1:]) * is_pair
    odds = np.where(is_pair, exposure[:-1], 1) / np.where(is_pair, exposure[1:], 1)
    for _ in range(_ROUNDS):
        # A region's level may change freely.
        expected = sums * odds / (1 + odds)
        for observed, fitted, power in ((first, expected, 1), (second, sums - expected, -1)):
            totals = (observed.sum(axis=2, keepdims=True), fitted.sum(axis=2, keepdims=True))
            odds = odds * ((totals[0] + 0.5) / (totals[1] + 0.5)) ** power
        # Expected counts come from all periods. If they came from the pair's own sum, one cluster
        # of records would look like cell noise in a large cell.
        for axis in (0, 2):
            sizes = sizes * ratio(sums.sum(axis, keepdims=True), sizes.sum(axis, keepdims=True))
    share, is_used = odds / (1 + odds), sizes > 0
    variances = sizes * share * (1 - share)
    squares = ratio((first - sums * share) ** 2, variances)
    leverage = ratio(variances, variances.sum(axis=2, keepdims=True))
    return squares[is_used], sizes[is_used], leverage[is_used]
