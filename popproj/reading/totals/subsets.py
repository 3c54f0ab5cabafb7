"""Proposes sets of rows that may add up to a given row. The proposals are judged elsewhere."""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from popproj.numerics.arrays import Floats, Integers
from popproj.reading.totals.evidence import allow_for_rounding

_MAX_HALVED_ROWS, _MAX_SMALL_SETS = 24, 12_000
_MAX_DIGITS_NEEDED, _MAX_RUNS = 12, 3
_SKETCH_CELLS, _MAX_VIEWS, _CELLS_IN_VIEW = 6, 6, 3


def choose_views(counts: Floats) -> list[Integers]:
    """Sets of the columns of [row, cell] to search in, each with few unknown figures.

    Where many figures are suppressed, a sum's parts may all be known in just a few columns.
    """
    unknown = np.isnan(counts).sum(axis=0)
    complete, by_gaps = np.flatnonzero(unknown == 0), np.argsort(unknown, kind="stable")
    if len(complete) >= min(_SKETCH_CELLS, len(unknown)):
        return [complete]
    starts = range(0, max(len(unknown) - _CELLS_IN_VIEW, 0) + 1, 2)[:_MAX_VIEWS]
    return [by_gaps[start : start + _CELLS_IN_VIEW] for start in starts]


def sketch_cells(counts: Floats) -> Floats:
    """Add up the columns of [row, cell] to a few, with a guess for each unknown figure."""
    is_known, shape = ~np.isnan(counts), np.nansum(counts, axis=0)
    sizes = np.nansum(counts, axis=1) / np.maximum(is_known @ shape, 1e-12)
    filled = np.where(is_known, counts, sizes[:, None] * shape)
    groups = np.array_split(filled, min(_SKETCH_CELLS, filled.shape[1]), axis=1)
    return np.stack([group.sum(axis=1) for group in groups], axis=1)


def propose_runs(total: Floats, rows: Floats) -> list[Integers]:
    """The few runs of consecutive rows whose sums are nearest to `total`."""
    sums = np.concatenate([0 * rows[:1], rows.cumsum(axis=0)])
    sizes, starts = sums.sum(axis=1), np.arange(len(rows))
    ends = np.searchsorted(sizes, sizes[starts] + total.sum())
    starts, ends = np.tile(starts, 2), np.concatenate([ends - 1, ends]).clip(0, len(rows))
    errors = np.abs(sums[ends] - sums[starts] - total).sum(axis=1)
    is_close = (ends - starts > 1) & (errors < 0.05 * total.sum())
    best = np.flatnonzero(is_close)[np.argsort(errors[is_close], kind="stable")[:_MAX_RUNS]]
    return [np.arange(starts[index], ends[index]) for index in best]


def propose_subsets(total: Floats, rows: Floats, unit: float) -> Iterator[Integers]:
    """Sets of rows, in any order, whose sums are near to `total`. Figures are rounded to `unit`."""
    tolerance = 3 * unit * math.sqrt(len(total))
    sketch = sketch_cells(np.vstack([total, rows]))
    yield from _match_halves(sketch[0], sketch[1:], tolerance)
    if len(rows) > _MAX_HALVED_ROWS and len(total) > _CELLS_IN_VIEW:
        yield _regress(total, rows)


def _match_halves(total: Floats, rows: Floats, tolerance: float) -> Iterator[Integers]:
    """Find sets in two halves: one half's sums are listed, and the other's are looked up in them.

    That reaches every set of a few rows, and the small sets of many.
    """
    from scipy.spatial import KDTree

    count, padded = len(rows), np.vstack([rows, 0 * total])
    first, second = _list_halves(count)
    first, second = (
        sets[padded[:, 0][sets].sum(axis=1) <= total[0] + tolerance] for sets in (first, second)
    )
    tree = KDTree(padded[first].sum(axis=1), balanced_tree=False)
    distances, matches = tree.query(
        total - padded[second].sum(axis=1), distance_upper_bound=tolerance
    )
    proposed: set[tuple[int, ...]] = set()
    for index in np.argsort(distances, kind="stable")[: min(40, np.isfinite(distances).sum())]:
        chosen = np.concatenate([first[matches[index]], second[index]])
        chosen = np.sort(chosen[chosen < count])
        if len({*chosen}) == len(chosen) and len(proposed) < 4 and tuple(chosen) not in proposed:
            proposed.add(tuple(chosen))
            yield chosen


@lru_cache(maxsize=100)
def _list_halves(count: int) -> tuple[Integers, Integers]:
    """Two lists of sets of rows, whose unions are the sets to try. Row `count` fills them up."""
    if count <= _MAX_HALVED_ROWS:
        first, second = (
            np.where((np.arange(2 ** len(half))[:, None] >> np.arange(len(half))) & 1, half, count)
            for half in np.array_split(np.arange(count), 2)
        )
        return first, second
    size = max(1, *(size * (math.comb(count + size, size) <= _MAX_SMALL_SETS) for size in (2, 3)))
    sets = np.unique(
        np.minimum([*itertools.combinations(range(count + size), size)], count), axis=0
    )
    return sets, sets


def _regress(total: Floats, rows: Floats) -> Integers:
    """The rows that get a weight near 1, when `total` is regressed on them all."""
    from scipy.optimize import nnls

    scale = np.sqrt(np.abs(total) + 1)
    try:
        weights, _ = nnls((rows / scale).T, total / scale)
    except RuntimeError:
        return np.arange(0)
    return np.flatnonzero(weights > 0.5)


def find_possible_totals(rows: Floats, units: Floats) -> Integers:
    """Which rows of [row, cell], in order of size, are worth a search for their parts.

    Such a row is close to a weighted sum of the rows before it, and has digits enough to single out
    one set of them.
    """
    lengths = np.abs(np.diagonal(np.linalg.qr(rows.T, mode="r")))
    residuals = np.zeros(len(rows))
    residuals[: len(lengths)] = lengths / np.sqrt(rows.shape[1] - np.arange(len(lengths)))
    limit = allow_for_rounding(units, len(rows)).mean()
    if rows.shape[1] > 2 * len(rows) > 0:
        # Small counts are all within rounding of each other, but a total is closer still.
        limit = min(limit, np.quantile(residuals, 0.75) / 2)
    digits = np.log1p(rows / (3 * units)).sum(axis=1)
    needed = np.minimum(np.arange(len(rows)) / 2, _MAX_DIGITS_NEEDED)
    return np.flatnonzero((residuals <= limit) & (digits > needed))
