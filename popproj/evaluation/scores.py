"""Proper scores of forecasts that are given as draws."""

import numpy as np

from popproj.numerics.arrays import Floats, sorted_quantiles
from popproj.tables.result_schemas import INTERVALS, QUANTILES


def score(draws: Floats, observed: Floats, rng: np.random.Generator) -> dict[str, Floats]:
    """Compute the quantiles and scores of each figure, from `draws` [draw, figure].

    A single draw is a point forecast, which has only a median, a mean and a CRPS.
    """
    ordered = np.sort(np.asarray(draws.T, dtype=float, order="C"))
    count = len(draws)
    quantiles = dict(
        zip(QUANTILES, sorted_quantiles(ordered, list(QUANTILES.values())), strict=True)
    )
    # Half the mean distance between two draws, from their ranks.
    spread = ordered @ (2 * np.arange(count) - count + 1) / count**2
    scores = {
        "mean": ordered.mean(axis=1),
        "crps": np.abs(ordered - observed[:, None]).mean(axis=1) - spread,
    }
    if count == 1:
        return {"median": quantiles["median"], **scores}
    for level, (lower, upper) in INTERVALS.items():
        low, high = quantiles[lower], quantiles[upper]
        outside = np.maximum(low - observed, 0) + np.maximum(observed - high, 0)
        scores[f"interval_score_{level}"] = high - low + 2 / (1 - level / 100) * outside
    # Ties with the observation are broken at random, so that the PIT of counts is uniform too.
    below, ties = ((test(ordered, observed[:, None])).sum(axis=1) for test in (np.less, np.equal))
    scores["pit"] = (below + rng.random(len(below)) * (ties + 1)) / (count + 1)
    return quantiles | scores


def naive_error(history: Floats, years: Floats, interval: int) -> Floats:
    """Compute the scale of MASE: each figure's mean absolute change in one period.

    `history` is [year, figure]. The scale is NaN where no change was observed.
    """
    changes = np.abs(np.diff(history, axis=0)) * interval / np.diff(years)[:, None]
    total = np.nansum(changes, axis=0)
    return np.where(total > 0, total / np.maximum(np.isfinite(changes).sum(axis=0), 1), np.nan)
