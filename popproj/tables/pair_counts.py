"""Adds up origin-destination flows by origin, by destination and by pair, from their rows."""

import math
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from popproj.numerics.arrays import Floats, Integers, ratio
from popproj.numerics.sparse_matrices import PairList
from popproj.tables.grid import Grid, Labels, shape_of

_ROUNDS = 50
_MAX_SUPPRESSED_WIDTH = 40
_MOST_REGIONS_WITH_EVERY_PAIR = 100


class PairCounts(NamedTuple):
    """The moves of all ages, [year, pair], between the pairs of regions that may have had any."""

    years: tuple[int, ...]
    pairs: PairList
    counts: Floats

    def if_sparse(self) -> "PairCounts | None":
        """The pairs that have known moves, if they are so few that a model should list them."""
        has_moves, (regions, rows, columns) = np.nansum(self.counts, 0) > 0, astuple(self.pairs)
        if not are_sparse(regions, has_moves.sum()):
            return None
        pairs = PairList(regions, rows[has_moves], columns[has_moves])
        return PairCounts(self.years, pairs, self.counts[:, has_moves])


def are_sparse(regions: int, pairs: int) -> bool:
    """Whether there are many regions, and fewer than half of their possible pairs are listed."""
    return regions > _MOST_REGIONS_WITH_EVERY_PAIR and 2 * pairs < regions * (regions - 1)


def sum_flows(
    labels: Labels, positions: Integers, counts: Floats, variances: Floats
) -> tuple[Grid, Grid, PairCounts]:
    """The departures, the arrivals and the totals by pair. Moves within a region are left out.

    The flows have these `positions` in a flattened grid of `labels`, and all others are zero.
    `variances` are those due to suppression.
    """
    years, regions, _, *cells = shape_of(labels)
    shape = (years, regions, regions, math.prod(cells))
    year, origin, destination, cell = np.unravel_index(positions, shape)
    is_move = (origin != destination) & (counts != 0)
    year, origin, destination, cell, counts, variances = (
        column[is_move] for column in (year, origin, destination, cell, counts, variances)
    )
    listed, pair = np.unique(origin * regions + destination, return_inverse=True)
    counts = _impute(pair, year * shape[-1] + cell, years * shape[-1], counts, variances)

    def add_up(index: Integers, *sizes: int) -> Floats:
        return np.bincount(index, counts, math.prod(sizes)).reshape(sizes).astype(float)

    kept = {"year": labels["year"], "region": labels["origin"]}
    kept |= {name: labels[name] for name in list(labels)[3:]}
    leaving, arriving = (
        Grid(kept, add_up((year * regions + place) * shape[-1] + cell, *shape_of(kept)))
        for place in (origin, destination)
    )
    by_pair = add_up(year * len(listed) + pair, years, len(listed))
    pairs = PairList(regions, *np.divmod(listed, regions))
    return leaving, arriving, PairCounts(labels["year"], pairs, by_pair)


def _impute(
    pair: Integers, cell: Integers, cells: int, counts: Floats, variances: Floats
) -> Floats:
    """Replace blank and suppressed flows by their expected values.

    A blank flow would make every total that includes it unknown. Its expected value is an effect of
    its pair times an effect of its `cell`, which is a year, sex and age. A pair or a cell with no
    known flow stays unknown. A suppressed flow takes its Poisson mean within its range, by EM.
    """
    is_blank, widths = np.isnan(counts), np.rint(np.sqrt(12 * variances + 1) - 1)
    is_suppressed = ~is_blank & (widths > 0) & (widths <= _MAX_SUPPRESSED_WIDTH)
    if not (is_blank.any() or is_suppressed.any()):
        return counts
    known, widths, pairs = np.nan_to_num(counts), widths[is_suppressed], pair.max() + 1
    lowest = np.maximum(known[is_suppressed] - widths / 2, 0)
    blank_pair, blank_cell, profile = pair[is_blank], cell[is_blank], np.ones(cells)
    for _ in range(_ROUNDS):
        weight = profile.sum() - np.bincount(blank_pair, profile[blank_cell], pairs)
        size = ratio(np.bincount(pair, known, pairs).astype(float), weight)
        weight = size.sum() - np.bincount(blank_cell, size[blank_pair], cells)
        profile = ratio(np.bincount(cell, known, cells).astype(float), weight)
        expected = size[pair[is_suppressed]] * profile[cell[is_suppressed]]
        known[is_suppressed] = _truncated_poisson_mean(expected, lowest, widths)
    is_unknown = np.bincount(blank_pair, minlength=pairs)[blank_pair] == cells
    is_unknown |= weight[blank_cell] <= 1e-9 * size.sum()
    known[is_blank] = np.where(is_unknown, np.nan, size[blank_pair] * profile[blank_cell])
    return known


def _truncated_poisson_mean(expected: Floats, lowest: Floats, widths: Floats) -> Floats:
    """The mean of Poisson counts that are known to lie between `lowest` and `lowest + widths`."""
    weight, total, excess = np.ones((3, len(expected))) * [[1], [1], [0]]
    for step in range(1, int(widths.max(initial=0)) + 1):
        weight *= expected / (lowest + step) * (step <= widths)
        total += weight
        excess += step * weight
    return np.asarray(lowest + excess / total)
