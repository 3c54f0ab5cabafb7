"""Adds and removes single people or events, at random, until whole counts meet their totals.

A total is met once the counts are less than one away from it, which for a whole number is exactly.
Each change is the best of a few random ones, by what it does to the other totals.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from popproj.engine.variates import uniform
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled, compiled_helper

_SWEEPS, _TRIES = 3000, 100
# A change that leaves a cohort below zero is worse than any other.
_OVERDRAWN = 1e6


class Sums(NamedTuple):
    """A sparse matrix, row by row."""

    starts: Integers
    columns: Integers
    weights: Floats

    @classmethod
    def of(cls, matrix: csr_array) -> "Sums":
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


class Cohorts(NamedTuple):
    """The closing population, which changes with the events.

    An event in a cell adds that cell's entry of `signs` to `people`, at the place in `of_cell`.
    """

    people: Floats
    of_cell: Integers
    signs: Floats


class Pairs(NamedTuple):
    """The moves between regions, [origin, destination], and how likely a further one is.

    They have each group's origins in turn. `first_rows` has the first of those rows, for each of
    a region's cells.
    """

    flows: Floats
    affinities: Floats
    first_rows: Integers


NO_PAIRS = Pairs(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0, np.int64))


class WholeCounts:
    """Brings counts to totals. `sums` is [total, cell]."""

    def __init__(self, sums: csr_array) -> None:
        self._matrix, self._rows, self._columns = sums, Sums.of(sums), Sums.of(sums.T.tocsr())

    def meet(
        self,
        totals: Floats,
        counts: Floats,
        weights: Floats,
        rng: np.random.Generator,
        cohorts: Cohorts | None = None,
        pairs: Pairs = NO_PAIRS,
    ) -> int | None:
        """Change one trajectory's `counts` in place. Returns a total that is not met, if any.

        `weights` is [2, cell]: how likely each cell is to lose one, and to gain one. `cohorts` and
        `pairs` change with the counts. With `pairs`, the cells are [2, region, ...]: moves in and
        then moves out, and each change is to a move's two ends.
        """
        cohorts = cohorts or Cohorts(np.zeros(1), np.zeros(len(counts), np.int64), 0 * counts)
        gaps = self._matrix @ counts - totals
        # Plain tuples, since Numba's cache cannot tell a named one's versions apart.
        missed = _meet(
            np.array([rng.integers(2**63), 0]),
            np.empty(len(counts)),
            counts,
            weights,
            gaps,
            (*self._rows,),
            (*self._columns,),
            (*cohorts,),
            (*pairs,),
        )
        return None if missed < 0 else missed


_Sparse = tuple[Integers, Integers, Floats]
_Cohorts = tuple[Floats, Integers, Floats]
_Pairs = tuple[Floats, Floats, Integers]


@compiled
def _meet(
    state: Integers,
    running: Floats,
    counts: Floats,
    weights: Floats,
    gaps: Floats,
    rows: _Sparse,
    columns: _Sparse,
    cohorts: _Cohorts,
    pairs: _Pairs,
) -> int:
    (starts, cells, _), (flows, _, first_rows) = rows, pairs
    missed = -1
    for _ in range(_SWEEPS):
        missed = -1
        for row in range(len(gaps)):
            if not _count_missed(gaps[row]):
                continue
            missed, change = row, -1 if gaps[row] > 0 else 1
            members, total = cells[starts[row] : starts[row + 1]], 0.0
            for index, cell in enumerate(members):
                total += _weigh(cell, change, counts, weights) * (
                    1e-12 if _is_overdrawn(cell, change, cohorts) else 1
                )
                running[index] = total
            while total > 0 and _count_missed(gaps[row]):
                best, best_cell, best_end = np.inf, -1, -1
                for _ in range(_TRIES):
                    point = _draw_uniform(state) * total
                    cell = members[np.searchsorted(running[: len(members)], point, side="right")]
                    end = _draw_other_end(state, cell, change, counts, weights, pairs)
                    if counts[cell] + change < 0 or (len(flows) and end < 0):
                        continue
                    harm = _measure_harm(cell, change, row, gaps, columns, cohorts)
                    if end >= 0:
                        harm += _measure_harm(end, change, row, gaps, columns, cohorts)
                    if harm < best:
                        best, best_cell, best_end = harm, cell, end
                    if best <= 0:
                        break
                if best_cell < 0:
                    break
                _apply(best_cell, change, counts, gaps, columns, cohorts)
                if best_end >= 0:
                    _apply(best_end, change, counts, gaps, columns, cohorts)
                    size, regions = len(first_rows), flows.shape[1]
                    origin = (
                        max(best_cell, best_end) // size - regions + first_rows[best_cell % size]
                    )
                    flows[origin, min(best_cell, best_end) // size] += change
        if missed < 0:
            break
    return missed


@compiled_helper
def _draw_uniform(state: Integers) -> float:
    """The next number of a stream. `state` is its key, and how many it has given."""
    state[1] += 1
    return uniform(state[0], state[1])


@compiled_helper
def _count_missed(gap: float) -> float:
    """The whole counts by which a total is missed. One that is NaN is free."""
    return 0.0 if np.isnan(gap) else float(np.floor(abs(gap) + 1e-6))


@compiled_helper
def _weigh(cell: int, change: int, counts: Floats, weights: Floats) -> float:
    return float(weights[int(change > 0), cell]) if counts[cell] + change >= 0 else 0.0


@compiled_helper
def _is_overdrawn(cell: int, change: int, cohorts: _Cohorts) -> bool:
    people, of_cell, signs = cohorts
    return bool(people[of_cell[cell]] + change * signs[cell] < 0)


@compiled_helper
def _measure_harm(
    cell: int, change: int, row: int, gaps: Floats, columns: _Sparse, cohorts: _Cohorts
) -> float:
    """How much further a change would put the totals besides `row` from being met."""
    starts, totals, weights = columns
    harm = _OVERDRAWN if _is_overdrawn(cell, change, cohorts) else 0.0
    for index in range(starts[cell], starts[cell + 1]):
        other = totals[index]
        if other != row:
            harm += _count_missed(gaps[other] + change * weights[index])
            harm -= _count_missed(gaps[other])
    return harm


@compiled_helper
def _apply(
    cell: int, change: int, counts: Floats, gaps: Floats, columns: _Sparse, cohorts: _Cohorts
) -> None:
    (starts, totals, weights), (people, of_cell, signs) = columns, cohorts
    counts[cell] += change
    people[of_cell[cell]] += change * signs[cell]
    for index in range(starts[cell], starts[cell + 1]):
        gaps[totals[index]] += change * weights[index]


@compiled_helper
def _draw_other_end(
    state: Integers,
    cell: int,
    change: int,
    counts: Floats,
    weights: Floats,
    pairs: _Pairs,
) -> int:
    """Draw the cell at the other end of a move, or give -1 if there is none."""
    flows, affinities, first_rows = pairs
    regions, size, chosen, total = flows.shape[1], len(first_rows), -1, 0.0
    for other in range(regions):
        is_departure, region = divmod(cell // size, regions)
        origin, destination = (region, other) if is_departure else (other, region)
        origin += first_rows[cell % size]
        end = ((1 - is_departure) * regions + other) * size + cell % size
        if flows[origin, destination] + change >= 0:
            weight = affinities[origin, destination] * _weigh(end, change, counts, weights)
            total += weight
            if weight > 0 and _draw_uniform(state) * total <= weight:
                chosen = end
    return chosen
