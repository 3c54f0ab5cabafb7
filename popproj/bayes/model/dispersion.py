"""How many times as much counts vary as those of independent events do.

Weighted samples and coarsely rounded tables have zeros beside large counts. Cell noise would take
that for a wide spread of all rates, and inflate the forecasts of the large cells too.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from popproj.tables.events import Events

_ROUNDS = 8
_LEAST_PAIRS = 30
# Cell noise allows well enough for less than this.
_LEAST_DISPERSION = 2.0


def as_independent(events: Events) -> Events:
    """Counts and exposure over the dispersion: the same rates, with a quasi-Poisson likelihood."""
    if events.exposure is None or events.doubts is not None:
        return events
    if (dispersion := dispersion_of(events)) < _LEAST_DISPERSION:
        return events
    return replace(events, counts=events.counts / dispersion, exposure=events.exposure / dispersion)


def dispersion_of(events: Events) -> float:
    """A lower bound, from how each cell's count divides between two successive periods.

    For a sum of n, the squared Pearson residual of that has the mean `dispersion + noise * n`.
    """
    years = len(events.times)
    shape = (years, len(events.labels.get("region", "x")), -1)
    exposure = events.usable_exposure.reshape(shape)
    is_pair = (exposure[1:] > 0) & (exposure[:-1] > 0)
    counts = np.nan_to_num(events.counts).reshape(shape)
    first, second = counts[:-1] * is_pair, counts[1:] * is_pair
    sums = first + second
    is_used = sums > 0
    if is_used.sum() < _LEAST_PAIRS:
        return 1.0
    odds = np.where(is_pair, exposure[:-1], 1) / np.where(is_pair, exposure[1:], 1)
    for _ in range(_ROUNDS):
        # A region's level may change freely.
        expected = sums * odds / (1 + odds)
        for own, fitted, power in ((first, expected, 1), (second, sums - expected, -1)):
            totals = (own.sum(axis=2, keepdims=True), fitted.sum(axis=2, keepdims=True))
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
