"""The likelihood of counts that are suppressed or randomly rounded.

Such a cell's true count is one of a few whole numbers, so its likelihood is a weighted sum of
Poisson ones. A cell that is the sum of such cells is given a range or a rounding of their variance.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from popproj.numerics.arrays import Floats, Integers
from popproj.tables.events import Events

_MOST_CANDIDATES = 41


class CoarseCounts(NamedTuple):
    """`cells` are places in the flattened grid. The others are [cell, candidate]."""

    cells: Integers
    counts: Floats
    log_weights: Floats

    @classmethod
    def of(cls, events: Events) -> "CoarseCounts | None":
        if events.doubts is None or events.doubts[0].shape != events.counts.shape:
            return None
        ranged, rounded = (own.ravel() for own in events.doubts)
        cells = np.flatnonzero((ranged + rounded > 0) & (events.usable_exposure.ravel() > 0))
        if not len(cells):
            return None
        is_range, variance = (ranged > 0)[cells, None], (ranged + rounded)[cells, None]
        middle = events.counts.ravel()[cells, None]
        reach = np.where(is_range, (np.sqrt(12 * variance + 1) + 1) / 2, np.sqrt(6 * variance + 1))
        first = np.maximum(np.floor(middle - reach + 1e-9) + 1, 0)
        width = int(np.ceil((middle + reach - first).max() - 1e-9))
        # A very wide range is summed over evenly spaced counts.
        stride = np.ceil((middle + reach - first) / _MOST_CANDIDATES)
        counts = first + stride * np.arange(min(width, _MOST_CANDIDATES))
        weights = np.maximum(reach - np.abs(counts - middle) - 1e-9, 0)
        with np.errstate(divide="ignore"):
            log_weights = np.log(np.where(is_range, np.minimum(weights, 1), weights))
        return cls(cells, counts, np.maximum(log_weights, -1e30) - gammaln(counts + 1))

    def terms(self, log_expected: Any) -> Any:
        """[cell, candidate]: the log likelihood of each, but for the expected count itself."""
        return self.log_weights + self.counts * log_expected.ravel()[self.cells, None]

    def moments(self, counts: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of every cell's true count, given what is expected of it."""
        chances = softmax(self.terms(np.log(expected + 1e-300)), axis=1)
        means, variances = counts.copy(), np.zeros(counts.shape)
        means.flat[self.cells] = own = (chances * self.counts).sum(axis=1)
        variances.flat[self.cells] = (chances * (self.counts - own[:, None]) ** 2).sum(axis=1)
        return means, variances

    def drawn(self, counts: Floats, expected: Floats, rng: np.random.Generator) -> Floats:
        heights = self.terms(np.log(expected + 1e-300)) + rng.gumbel(size=self.counts.shape)
        counts = counts.copy()
        counts.flat[self.cells] = self.counts[range(len(self.cells)), heights.argmax(axis=1)]
        return counts
