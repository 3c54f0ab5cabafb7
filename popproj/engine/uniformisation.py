"""Death, emigration, moves and changes of group, competing in continuous time.

With a ceiling c on all rates, exp(tA) = sum over k of Poisson(k; ct) (I + A/c)^k. No term of
that series is negative, and its integral over time is the same series with Poisson tails. The
loops are compiled by Numba, and take a band of ages at a time. That fits in the processor's cache,
and the young need fewer terms than the old.
"""

import math
from typing import Any

import numpy as np

from popproj.engine.rates import Rates
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled, compiled_helper

_TOLERANCE = 1e-10
# Longer spans are cut into pieces, since exp(-jumps) would underflow.
_MAX_JUMPS = 30.0
_BAND_WIDTH = 32
_MAX_TERMS = 256  # _MAX_JUMPS needs at most 160.


def evolve(people: Floats, rates: Rates, years: float) -> tuple[Floats, Floats]:
    """The people after `years` at constant rates, and the person-years that they live meanwhile."""
    moves, flat = rates.moves, (*people.shape[:2], -1)
    cells = (rates.exits, rates.admission, rates.arrivals, moves.origin, moves.destination)
    final, exposure = np.array(people, dtype=float, order="C"), np.zeros(people.shape)
    groups, pairs, changes = 1, np.zeros((0, 2), np.int64), np.zeros((*people.shape[:2], 0))
    if rates.changes:
        groups, pairs = rates.changes.groups, rates.changes.pairs
        changes = rates.changes.rates.reshape(flat)
    _evolve(
        final.reshape(flat),
        exposure.reshape(flat),
        tuple(array.reshape(flat) for array in cells),
        moves.reverse_pair.reshape(*moves.pair.shape[:3], -1),
        (groups, pairs, changes),
        float(years),
    )
    return final, exposure


@compiled
def _evolve(
    people: Floats,
    exposure: Floats,
    cells: tuple[Floats, ...],
    reverse_pair: Floats,
    group_changes: tuple[int, Integers, Floats],
    years: float,
) -> None:
    """Evolve `people` in place, and fill in `exposure`.

    Cells are [trajectory, region, column], with a column for each sex and age. The last axis of
    `reverse_pair` has those columns too, or length 1. If people change group, a band holds the
    same columns of every group.
    """
    (trajectories, regions, _), (groups, pairs, changes) = people.shape, group_changes
    columns = people.shape[2] // groups
    work, weights = np.empty((12, groups, regions, _BAND_WIDTH)), np.empty((2, _MAX_TERMS))
    changing = np.empty((len(pairs), regions, _BAND_WIDTH))
    bands = (columns - 1) // _BAND_WIDTH + 1
    for trajectory in range(trajectories):
        for band in range(bands):
            start, stop = columns * band // bands, columns * (band + 1) // bands
            _load(people[trajectory], start, stop, columns, work[0])
            for row in range(5):
                _load(cells[row][trajectory], start, stop, columns, work[2 + row])
            _load(changes[trajectory], start, stop, columns, changing)
            _evolve_band(
                work,
                work.reshape(12, -1),
                weights,
                reverse_pair[trajectory],
                (pairs, changing.reshape(len(pairs), regions * _BAND_WIDTH)),
                (start, stop, columns),
                years,
            )
            _store(work[0], start, stop, columns, people[trajectory])
            _store(work[1], start, stop, columns, exposure[trajectory])


@compiled_helper
def _load(cells: Floats, start: int, stop: int, columns: int, band: Floats) -> None:
    """Copy some of each group's `columns` into a band, and pad it with zeros."""
    for group in range(len(band)):
        for region in range(len(cells)):
            source, target = cells[region, group * columns + start :], band[group, region]
            for column in range(stop - start):
                target[column] = source[column]
            for column in range(stop - start, _BAND_WIDTH):
                target[column] = 0.0


@compiled_helper
def _store(band: Floats, start: int, stop: int, columns: int, cells: Floats) -> None:
    for group in range(len(band)):
        for region in range(len(cells)):
            source, target = band[group, region], cells[region, group * columns + start :]
            for column in range(stop - start):
                target[column] = source[column]


@compiled
def _evolve_band(
    work: Floats,
    flat: Floats,
    weights: Floats,
    reverse_pair: Floats,
    group_changes: tuple[Integers, Floats],
    band: tuple[int, int, int],
    years: float,
) -> None:
    """Sum the series for one band of columns.

    The rows of `work` are the people, their person-years, the five rates, and spare ones. `flat` is
    the same memory with one axis for all cells, over which loops are vectorised.
    """
    final, lived, losses, gains = flat[0], flat[1], flat[2], flat[3]
    arrivals, origin, destination, staying, term = flat[4], flat[5], flat[6], flat[7], flat[8]
    senders, arriving, size = flat[9], flat[10], flat.shape[1]
    sending, gathered, changed = work[9], work[10], flat[11]
    (pairs, changes), (start, stop, columns) = group_changes, band
    highest_gain = _highest(gains)
    ceiling = max(_highest(losses), highest_gain) + 1e-3
    unit = 1 / ceiling
    for cell in range(size):
        staying[cell] = max(1 + (gains[cell] - losses[cell]) * unit, 0.0)
    for cell in range(size):
        arrivals[cell] *= unit
        destination[cell] *= unit
        lived[cell] = 0.0
    pieces = int(ceiling * years / _MAX_JUMPS) + 1
    jumps = ceiling * years / pieces
    # Admissions make later terms larger, as if jumps came more often.
    terms = _fill_poisson_weights(jumps, jumps * (1 + highest_gain * unit), weights[0], weights[1])
    for _ in range(pieces):
        for cell in range(size):
            term[cell], final[cell] = final[cell], 0.0
        for order in range(terms):
            if order:
                for group in range(len(sending)):
                    if reverse_pair.shape[2] == 1:
                        pair = reverse_pair.reshape(len(reverse_pair), -1)
                        np.dot(pair, sending[group], gathered[group])
                    else:
                        first, last = group * columns + start, group * columns + stop
                        _gather_by_age(reverse_pair, first, last, sending[group], gathered[group])
                if len(pairs):
                    _gather_changes(pairs, changes, term, changed)
                for cell in range(size):
                    moved = arrivals[cell] + destination[cell] * arriving[cell]
                    term[cell] = staying[cell] * term[cell] + moved
                for cell in range(size if len(pairs) else 0):
                    term[cell] += unit * changed[cell]
            chance, time = weights[0, order], weights[1, order] * unit
            for cell in range(size):
                senders[cell] = origin[cell] * term[cell]
                final[cell] += chance * term[cell]
                lived[cell] += time * term[cell]


@compiled_helper
def _gather_changes(pairs: Integers, rates: Floats, people: Floats, changed: Floats) -> None:
    """Add up the changes into each cell. `rates` is [pair, cell of one group]."""
    size = rates.shape[1]
    changed[:] = 0.0
    for index in range(len(pairs)):
        rate, old = rates[index], people[pairs[index, 0] * size :]
        new = changed[pairs[index, 1] * size :]
        for cell in range(size):
            new[cell] += rate[cell] * old[cell]


@compiled_helper
def _highest(rates: Floats) -> float:
    """The largest of some numbers that are not negative.

    Their bits, read as integers, are in the same order, and a maximum of integers is vectorised.
    """
    highest: Any = 0
    for cell in range(len(rates)):
        highest = max(highest, np.float64(rates[cell]).view(np.int64))
    return np.int64(highest).view(np.float64)


@compiled_helper
def _fill_poisson_weights(jumps: float, bound: float, chances: Floats, tails: Floats) -> int:
    """Fill in the chance of each number of jumps and of more, and return how many terms matter."""
    count, size = 2, bound * math.exp(-jumps)
    while count < bound + 1 or size * bound / count > _TOLERANCE * min(bound, 1.0):
        size *= bound / count
        count += 1
    chances[0], tails[count - 1] = math.exp(-jumps), 0.0
    for order in range(1, count + 1):
        chances[order] = chances[order - 1] * jumps / order
    # Giving the last term the whole tail makes the accounts balance to the last digit.
    chances[count - 1] += chances[count]
    for order in range(count - 2, -1, -1):
        tails[order] = tails[order + 1] + chances[order + 1]
    total = tails[0] + chances[0]
    for order in range(count):
        chances[order], tails[order] = chances[order] / total, tails[order] / total
    return count


@compiled_helper
def _gather_by_age(
    reverse_pair: Floats, start: int, stop: int, senders: Floats, arriving: Floats
) -> None:
    """Add up the moves into each region, where the pairs' rates differ by sex and age."""
    regions = len(senders)
    for region in range(regions):
        for column in range(_BAND_WIDTH):
            arriving[region, column] = 0.0
        for other in range(regions):
            affinities = reverse_pair[region, other, start:stop]
            for column in range(stop - start):
                arriving[region, column] += affinities[column] * senders[other, column]
