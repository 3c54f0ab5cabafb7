"""Finds the rows of a matrix that are sums of other rows, at any number of levels.

Searches run from the likeliest arrangement to the least: totals beside their parts, then parts in a
run elsewhere, then parts anywhere. The more sets a search tries, the more evidence it needs.
"""

import bisect
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from popproj.numerics.arrays import Floats
from popproj.reading.totals import subsets
from popproj.reading.totals.evidence import DOUBT, PROOF, weigh_sum
from popproj.reading.totals.known_sums import KnownSums, RowSum

# These bound the work, however many rows there are.
_MAX_DISTANT_TOTALS, _MAX_SCATTERED_ROWS, _MAX_SCATTERED_TOTALS = 400, 600, 60
_MAX_LEVELS, _MAX_WEAK_SUMS, _MAX_DISTANT_WORK = 4, 1000, 1_500_000
_MAX_WEAK_CELLS = 100

_Order = Sequence[int]


@dataclass(frozen=True)
class FoundSums:
    """What a search found. No part of a `proven` sum is itself a proven total.

    `doubtful` sums may be chance. `overlap` shows that the rows that are left still hold people
    twice: its parts are a second way, or more than one, to make up its total. `outside` are the
    rows that are in no proven sum.
    """

    proven: list[RowSum]
    doubtful: list[RowSum]
    overlap: RowSum | None
    outside: list[int]


def find_sums(
    counts: Floats,
    orders: Sequence[_Order],
    expected: Collection[int] = (),
    nested: Mapping[int, Sequence[int]] | None = None,
    has_levels: bool = False,
) -> FoundSums:
    """Find the rows of [row, cell] that are sums of others. NaN is unknown.

    Each of `orders` lists the rows in an order that may keep a total's parts together. Rows that
    are `expected` to be totals need only agree, as do those for which `nested` suggests parts.
    If something else shows that the table `has_levels`, a hierarchy needs less evidence.
    """
    known = KnownSums(counts, expected)
    _try_nested(known, nested or {})
    if (counts < 0).any():
        # With negative figures, a total may be smaller than its parts.
        known.max_error = math.inf
        _try_all_others(known, range(len(counts)))
        return FoundSums(known.sums, [], None, [])
    repeated = _find_overlap(known, orders)
    # Sums that agree to the rounding go first, so that a near miss never takes their rows.
    for known.max_error in (1.0, math.inf):
        for _ in range(_MAX_LEVELS):
            before = len(known.sums)
            known = _find_adjacent(known, orders, has_levels)
            for order in orders:
                _find_distant_runs(known, order)
            if known.max_error == 1 or len(known.sums) > before:
                _find_scattered(known)
            if len(known.sums) == before:
                break
    if repeated is None or not known.is_part[repeated.total]:
        repeated = _find_overlap(known, orders)
    covered = known.covered
    outside = [int(row) for row in np.flatnonzero(known.is_part) if row not in covered]
    return FoundSums(known.sums, known.list_doubts(), repeated, outside)


def _try_nested(known: KnownSums, nested: Mapping[int, Sequence[int]]) -> None:
    """Accept the sums that codes suggest, if most agree. 1, 10 and 11 only seem to nest."""
    trial = known.copy()
    for total, parts in sorted(nested.items(), key=lambda item: len(item[1])):
        trial.try_sum(total, [part for part in parts if trial.is_part[part]], is_expected=True)
    if 2 * len(trial.sums) > sum(len(parts) > 1 for parts in nested.values()):
        known.counts, known.is_part, known.sums = trial.counts, trial.is_part, trial.sums


def _try_all_others(known: KnownSums, rows: Iterable[int], weak_error: float | None = None) -> None:
    """Try the likeliest of `rows` as the sum of all the other rows."""
    parts, counts = np.flatnonzero(known.is_part), np.nan_to_num(known.counts)
    if len(parts) > 2 and (usable := [row for row in rows if known.is_part[row]]):
        misfit = np.abs(2 * counts[usable] - counts[parts].sum(axis=0)).sum(axis=1)
        best = usable[int(misfit.argmin())]
        known.try_sum(best, parts[parts != best].tolist(), weak_error=weak_error)


def _find_adjacent(known: KnownSums, orders: Sequence[_Order], has_levels: bool) -> KnownSums:
    """Find totals that stand just before or after their parts."""
    directions = [way for order in orders for way in (order[::-1], order)]
    # The direction with the most evidence wins, since a copy fits either.
    trials = [(_try_preceding_runs(known, order), order) for order in directions]
    known, best = max(trials, key=lambda trial: sum(found.evidence for found in trial[0].sums))
    directions.sort(key=lambda order: order is not best)
    # Exact sums go first, since in unrounded figures a near miss is chance. So do long runs, since
    # among thousands of rows some short ones agree.
    lengths = [length for length in (16, 4) if 4 * length < len(known.counts)]
    attempts = [(0.0, 1), *((0.0, length) for length in lengths), (1.0, 1)]
    # With many cells, a true sum has proof of its own.
    has_few_cells = known.counts.shape[1] <= _MAX_WEAK_CELLS
    is_useful = known.max_error == 1 and (has_few_cells or known.has_hierarchy)
    for (error, shortest), order in product(attempts, directions) if is_useful else ():
        trial = _try_preceding_runs(known, order, error, shortest)
        _confirm_weak_sums(known, trial, DOUBT if has_levels else PROOF)
    return known


def _try_preceding_runs(
    known: KnownSums, order: _Order, weak_error: float | None = None, shortest: int = 1
) -> KnownSums:
    """A copy of what is known, in which each row was tried as the sum of those just before it."""
    trial, covered = known.copy(), known.covered
    rows = [row for row in order if known.is_part[row]]
    log_choices, sizes = math.log(max(len(rows) / 2, 1)), known.sizes
    least, most = _bound_sums(known, known.max_error if weak_error is None else weak_error)
    is_open = known.digits > (log_choices if weak_error is None else 1)
    is_open[list(covered if weak_error is not None else ())] = False
    is_open[list(known.expected)] = True
    earlier, sums = list[int](), [0.0]
    for row in rows:
        longest = len(earlier) - bisect.bisect_left(sums, sums[-1] - most[row])
        if is_open[row] and longest >= shortest and sums[-1] - sums[-1 - longest] >= least[row]:
            run = _choose_run(trial.counts, row, earlier[: -longest - 1 : -1])
            is_run = len(run) < len(rows) + len(known.sums) - len(trial.sums) - 1
            penalty = log_choices * is_run
            if trial.try_sum(row, run, weak_error=weak_error, log_choices=penalty, is_run=is_run):
                if weak_error is not None and len(trial.sums) > _MAX_WEAK_SUMS:
                    return known.copy()
                continue
        earlier.append(row)
        sums.append(sums[-1] + sizes[row])
    _try_all_others(trial, [int(np.argmax(sizes * trial.is_part))], weak_error)
    return trial


def _bound_sums(known: KnownSums, error: float) -> tuple[list[float], list[float]]:
    """For each row, the least and the most that its parts may add up to over all cells."""
    is_known, weights, sizes = ~np.isnan(known.counts), np.nansum(known.counts, axis=0), known.sizes
    slack = 4 * known.units.sum() * min(error, 1) + (0.05 if error else 1e-9) * sizes
    most = (sizes + slack) * weights.sum() / np.maximum(is_known @ weights, 1e-12)
    if is_known.all():
        return (sizes - slack).tolist(), (sizes + slack).tolist()
    return (0.3 * sizes - slack).tolist(), (1.05 * most).tolist()


def _choose_run(counts: Floats, total: int, nearest_first: list[int]) -> list[int]:
    """The first so many rows that come closest to the total."""
    # In a sparse table, few of the total's cells are known.
    cells = np.flatnonzero(~np.isnan(counts[total]))
    parts = counts.take(np.array(nearest_first, int)[:, None] * counts.shape[1] + cells)
    errors = counts[total, cells] - np.nancumsum(parts, axis=0)
    # A shortfall matters little where a part is unknown.
    errors[(np.isnan(parts).cumsum(axis=0) > 0) & (errors > 0)] *= 0.01
    return nearest_first[: int(np.abs(errors).sum(axis=1).argmin()) + 1]


def _confirm_weak_sums(known: KnownSums, trial: KnownSums, needed: float) -> None:
    """Accept the sums of a trial that are weak alone, if together they make a hierarchy.

    A false sum would spoil the one above it, or leave some rows in no sum.
    """
    if not trial.has_hierarchy:
        return
    weak = trial.sums[len(known.sums) :]
    # Each sum's evidence allows for the rows tried. The order of the sums is no further choice.
    joint = sum(found.evidence for found in trial.sums) + math.lgamma(len(trial.sums) + 1)
    share = len(trial.covered) / trial.is_part.sum()
    is_whole = share == 1 and trial.is_part.sum() + len(trial.sums) > 3
    strong = [found for found in weak if found.evidence >= PROOF and len(found.parts) > 1]
    for found in weak:
        if (is_whole and joint >= needed) or any(found.parts <= other.parts for other in strong):
            known.accept(found)
        elif joint >= (DOUBT if share == 1 else PROOF) and share > 0.7:
            known.doubts[found.total] = RowSum(found.total, found.parts, joint)


def _find_distant_runs(known: KnownSums, order: _Order) -> None:
    """Find totals whose parts stand together elsewhere, as districts below all provinces."""
    sketch, listed = subsets.sketch_cells(known.counts), np.asarray(order)
    most = min(_MAX_DISTANT_TOTALS, _MAX_DISTANT_WORK // len(listed) + 1)
    for total in np.argsort(known.sizes * known.is_part)[-most:]:
        rows = listed[known.is_part[listed] & (listed != total)]
        if len(rows) > 2 and known.is_part[total] and known.digits[total] > 2 * math.log(len(rows)):
            for run in subsets.propose_runs(sketch[total], sketch[rows]):
                log_choices = 2 * math.log(len(rows)) + math.log(len(run))
                known.try_sum(int(total), rows[run].tolist(), log_choices=log_choices)


def _find_scattered(known: KnownSums) -> None:
    """Find totals whose parts are anywhere among the smaller rows."""
    sizes = subsets.sketch_cells(known.counts).sum(axis=1)
    by_size = np.argsort(sizes, kind="stable")
    by_size = by_size[known.is_part[by_size] | np.isin(by_size, [*known.find_tops()])]
    if not 3 < len(by_size) <= _MAX_SCATTERED_ROWS or known.digits.max() < 2 * PROOF:
        return
    for view in subsets.choose_views(known.counts[by_size]):
        counts, units = known.counts[:, view], known.units[view]
        listed = by_size[~np.isnan(counts[by_size]).any(axis=1)]
        possible = listed[subsets.find_possible_totals(counts[listed], units)]
        for total in filter(known.is_part.__getitem__, possible[-_MAX_SCATTERED_TOTALS:]):
            smaller, tops = listed[sizes[listed] < sizes[total]], known.find_tops()
            # Totals that are known stand for their parts, which makes the sets smaller.
            pools = [smaller[np.isin(smaller, [*tops])]]
            pools += [smaller[known.is_part[smaller]]] * (
                total not in known.covered and known.has_hierarchy
            )
            for rows in (pool for pool in pools if len(pool) > 1 and known.is_part[total]):
                for chosen in subsets.propose_subsets(counts[total], counts[rows], units.mean()):
                    parts = [part for row in rows[chosen] for part in tops.get(row, [row])]
                    choices = len(by_size) * len(chosen) * math.comb(len(rows), len(chosen))
                    if len(chosen) > 1:
                        known.try_sum(int(total), parts, log_choices=math.log(choices))


def _find_overlap(known: KnownSums, orders: Sequence[_Order]) -> RowSum | None:
    """Find rows that make up the largest total again, or the largest row several times."""
    sizes, sketch = known.sizes, subsets.sketch_cells(known.counts)
    total = int(sizes.argmax())
    inside = [part for found in known.sums if found.total == total for part in found.parts]
    outside = np.setdiff1d(np.flatnonzero(known.is_part), [total, *inside])
    if len(outside) < 2:
        return None
    times = round(sizes[outside].sum() / sizes[total])
    proposals = [(times, outside, math.log(_MAX_LEVELS) * (times > 1))] * (
        2 - bool(inside) <= times <= _MAX_LEVELS
    )
    for order in orders if inside else ():
        listed = np.asarray(order)[np.isin(order, outside)]
        runs = subsets.propose_runs(sketch[total], sketch[listed])
        proposals += [(1, listed[run], 2 * math.log(len(listed))) for run in runs]
    for times, parts, log_choices in proposals:
        agreement = weigh_sum(times * known.counts[total], known.counts[parts], known.units)
        if agreement and len(parts) > times and agreement.evidence - log_choices >= PROOF:
            return RowSum(total, frozenset(map(int, parts)), agreement.evidence - log_choices)
    return None
