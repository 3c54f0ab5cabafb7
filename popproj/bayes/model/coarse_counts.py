"""The likelihood of counts that are suppressed or randomly rounded.

Such a cell's true count is one of a few whole numbers, so its likelihood is a weighted sum of
Poisson ones. A sum of such cells is treated as one range, or one rounding, with the same variance.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from popproj.numerics.arrays import Floats, Integers
from popproj.tables.events import Events

_MAX_CANDIDATES = 41


class CoarseCounts(NamedTuple):
    """The candidate true counts of each suppressed or rounded cell, and their weights.

    `cells` are positions in the flattened grid. The other fields are [cell, candidate], and
    `log_weights` include the Poisson likelihood's factor of 1 / count!.
    """

    cells: Integers
    counts: Floats
    log_weights: Floats

    @classmethod
    def from_events(cls, events: Events) -> "CoarseCounts | None":
        """List the candidates for a table, or return None if it has no usable coarse counts."""
        if events.doubts is None or events.doubts[0].shape != events.counts.shape:
            return None
        ranged, rounded = (variances.ravel() for variances in events.doubts)
        cells = np.flatnonzero((ranged + rounded > 0) & (events.usable_exposure.ravel() > 0))
        if not len(cells):
            return None
        is_range, variance = (ranged > 0)[cells, None], (ranged + rounded)[cells, None]
        middle = events.counts.ravel()[cells, None]
        half_width = np.where(
            is_range, (np.sqrt(12 * variance + 1) + 1) / 2, np.sqrt(6 * variance + 1)
        )
        first = np.maximum(np.floor(middle - half_width + 1e-9) + 1, 0)
        width = int(np.ceil((middle + half_width - first).max() - 1e-9))
        # A very wide range is summed over evenly spaced counts.
        stride = np.ceil((middle + half_width - first) / _MAX_CANDIDATES)
        counts = first + stride * np.arange(min(width, _MAX_CANDIDATES))
        weights = np.maximum(half_width - np.abs(counts - middle) - 1e-9, 0)
        with np.errstate(divide="ignore"):
            log_weights = np.log(np.where(is_range, np.minimum(weights, 1), weights))
        return cls(cells, counts, np.maximum(log_weights, -1e30) - gammaln(counts + 1))

    def candidate_logliks(self, log_expected: Any) -> Any:
        """Each candidate's weighted log likelihood, [cell, candidate].

        It omits the Poisson term `-expected`, which is the same for all of a cell's candidates.
        """
        return self.log_weights + self.counts * log_expected.ravel()[self.cells, None]

    def moments(self, counts: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of every cell's true count, given its expected count."""
        probabilities = softmax(self.candidate_logliks(np.log(expected + 1e-300)), axis=1)
        means, variances = counts.copy(), np.zeros(counts.shape)
        means.flat[self.cells] = coarse_means = (probabilities * self.counts).sum(axis=1)
        variances.flat[self.cells] = (
            probabilities * (self.counts - coarse_means[:, None]) ** 2
        ).sum(axis=1)
        return means, variances

    def draw_counts(self, counts: Floats, expected: Floats, rng: np.random.Generator) -> Floats:
        """Draw the true count of each coarse cell, by the Gumbel-max trick; keep the others."""
        perturbed = self.candidate_logliks(np.log(expected + 1e-300)) + rng.gumbel(
            size=self.counts.shape
        )
        counts = counts.copy()
        counts.flat[self.cells] = self.counts[range(len(self.cells)), perturbed.argmax(axis=1)]
        return counts
