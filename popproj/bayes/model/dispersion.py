"""Estimates and allows for overdispersion: counts that vary more than independent events do.

Weighted samples and coarsely rounded tables have zeros beside large counts. Cell noise would take
that for a wide spread of all rates, and inflate the forecasts of the large cells too.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from popproj.tables.events import Events

_ROUNDS = 8
_MIN_PAIRS = 30
# Cell noise allows well enough for less than this.
_MIN_DISPERSION = 2.0


def as_independent(events: Events) -> Events:
    """Divide counts and exposure by the dispersion, which gives a quasi-Poisson likelihood.

    The rates stay the same. A table is left alone if its dispersion is small, if it has no
    exposure, or if it already records suppression or rounding.
    """
    if events.exposure is None or events.doubts is not None:
        return events
    if (dispersion := estimate_dispersion(events)) < _MIN_DISPERSION:
        return events
    return replace(events, counts=events.counts / dispersion, exposure=events.exposure / dispersion)


def estimate_dispersion(events: Events) -> float:
    """Estimate a lower bound for the ratio of the counts' variance to a Poisson's.

    It rests on how each cell's count divides between two successive periods. If the two add up to
    n, the squared Pearson residual of that division has the mean `dispersion + noise * n`.
    """
    years = len(events.times)
    shape = (years, len(events.labels.get("region", "x")), -1)
    exposure = events.usable_exposure.reshape(shape)
    is_pair = (exposure[1:] > 0) & (exposure[:-1] > 0)
    counts = np.nan_to_num(events.counts).reshape(shape)
    first, second = counts[:-1] * is_pair, counts[1:] * is_pair
    sums = first + second
    is_used = sums > 0
    if is_used.sum() < _MIN_PAIRS:
        return 1.0
    odds = np.where(is_pair, exposure[:-1], 1) / np.where(is_pair, exposure[1:], 1)
    for _ in range(_ROUNDS):
        # A region's level may change freely.
        expected = sums * odds / (1 + odds)
        for observed, fitted, power in ((first, expected, 1), (second, sums - expected, -1)):
            totals = (observed.sum(axis=2, keepdims=True), fitted.sum(axis=2, keepdims=True))
            odds = odds * ((totals[0] + 0.5) / (totals[1] + 0.5)) ** power
    sums, share = sums[is_used], (odds / (1 + odds))[is_used]
    squares = (first[is_used] - sums * share) ** 2 / (sums * share * (1 - share))
    design, means = np.column_stack([np.ones(len(sums)), sums]), np.ones(len(sums))
    for _ in range(_ROUNDS):
        weighted = design / means[:, None]
        slopes = nnls(weighted, squares / means)[0]
        means = np.maximum(design @ slopes, 1.0)
    influence = np.linalg.pinv(design / means[:, None])[0] * (squares / means - 1)
    return max(float(slopes[0] - 2 * np.linalg.norm(influence)), 1.0)
