"""The pairs of regions that have an affinity of their own, and the share of all the others."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from popproj.plugin import PairList, SparseMatrices

Floats = NDArray[np.float64]
Matrices = Floats | SparseMatrices

# Each origin's share of moves to unlisted regions is shrunk to the country's by so many moves.
_PRIOR_MOVES = 50.0
# A pair that had moves in this many years gives up none of them to the unlisted pairs.
_YEARS_WITHOUT_DISCOUNT = 4
_MOST_DENSE_REGIONS = 64


@dataclass(frozen=True)
class Choices:
    """How the affinities of the listed `pairs` become those of all pairs.

    `unlisted_odds` are each origin's odds of a move that no listed pair explains. Such moves go to
    regions in proportion to their past `arrivals`. `attraction` is each region's usual one.
    `discounts` take those moves from the listed pairs that were seldom seen.
    """

    pairs: PairList
    unlisted_odds: Floats | None = None
    arrivals: Floats | None = None
    attraction: Floats | None = None
    discounts: Floats | float = 1.0

    @classmethod
    def among_listed(cls, pairs: PairList, counts: Floats) -> "Choices":
        """List only the `pairs` that have had moves. Their `counts` are [year, pair].

        Pairs are classed by the number of years in which they had moves. By Good and Turing's
        estimate, each class will have as many moves as the next higher class has had. So the pairs
        with no moves will have as many as those with moves in just one year. If the table has a
        single year, pairs are classed by their number of moves instead.
        """
        counts = np.nan_to_num(counts)
        totals, has_moves = counts.sum(axis=0), counts > 0
        seen = has_moves.sum(axis=0) if has_moves.any(axis=1).sum() > 1 else np.ceil(totals)
        seen = np.minimum(seen, _YEARS_WITHOUT_DISCOUNT + 1).astype(int)
        by_class = np.bincount(seen, totals, _YEARS_WITHOUT_DISCOUNT + 2)
        discounts = np.minimum((by_class[1:] + 1) / (by_class[:-1] + 1), 1)
        # The most regular pairs have no class above them.
        is_discounted = seen < min(_YEARS_WITHOUT_DISCOUNT, seen.max())
        discounts = np.append(discounts, 1)[np.where(is_discounted, seen, -1)]
        rare, moves, arrivals = (
            np.bincount(places, weights, pairs.regions) + 0.0
            for places, weights in (
                (pairs.rows, totals * (seen == 1)),
                (pairs.rows, totals),
                (pairs.columns, totals),
            )
        )
        national = (rare.sum() + 0.5) / (moves.sum() + 1)
        shares = np.minimum((rare + _PRIOR_MOVES * national) / (moves + _PRIOR_MOVES), 0.5)
        return cls(pairs, shares / (1 - shares), arrivals + 0.5, np.ones(pairs.regions), discounts)

    def as_matrices(self, affinity: Floats) -> Matrices:
        """Turn the listed pairs' `affinity`, [..., pair], into [..., origin, destination]."""
        pairs, shape = self.pairs, (*affinity.shape[:-1], self.pairs.regions)
        if self.unlisted_odds is None or self.arrivals is None or self.attraction is None:
            # With no pair listed, all are alike.
            background = np.full(shape, float(not len(pairs.rows)))
            matrices = SparseMatrices(pairs, affinity, background, background)
            is_dense = len(pairs.rows) or pairs.regions <= _MOST_DENSE_REGIONS
            return np.asarray(matrices) if is_dense else matrices
        affinity = affinity * self.discounts
        listed = SparseMatrices(pairs, affinity, np.zeros(shape), np.zeros(shape))
        pull = (listed @ self.attraction[:, None])[..., 0]
        # An origin without listed pairs sends everyone to the others.
        left = np.where(pull > 0, self.unlisted_odds * pull, 1) / (
            self.arrivals.sum() - self.arrivals
        )
        right = np.broadcast_to(self.arrivals / self.attraction, shape)
        return SparseMatrices(pairs, affinity, left, right)

    def dot_products(self, first: Floats, second: Floats) -> Floats:
        """For each year and listed pair, the dot product of two rows [year, region, cell]."""
        pairs = self.pairs
        if self.unlisted_odds is None:
            return np.asarray((first @ second.mT)[:, pairs.rows, pairs.columns])
        ones, zeros = np.ones((len(first), len(pairs.rows))), np.zeros(first.shape[:2])
        return SparseMatrices(pairs, ones, zeros, zeros).times_products(first, second).listed
