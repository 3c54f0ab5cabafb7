"""Death, emigration and moves, competing in continuous time.

With a ceiling c on all rates, exp(tA) = sum over k of Poisson(k; ct) (I + A/c)^k. No term of
that series is negative, and its integral over time is the same series with Poisson tails. The
loops are compiled by Numba, and take one trajectory at a time, which fits in the processor's cache.
"""

import math

import numpy as np

from popproj.arrays import Floats
from popproj.compiling import compiled
from popproj.engine.rates import Rates

_TOLERANCE = 1e-10
# Longer spans are cut into pieces, since exp(-jumps) would underflow.
_MOST_JUMPS = 30.0


def evolve(people: Floats, rates: Rates, years: float) -> tuple[Floats, Floats]:
    """The people after `years` at constant rates, and the person-years that they live meanwhile."""
    moves, flat = rates.moves, (*people.shape[:2], -1)
    cells = (rates.exits, rates.admission, rates.arrivals, moves.origin, moves.destination)
    final, exposure = np.array(people, dtype=float, order="C"), np.zeros(people.shape)
    _evolve(
        final.reshape(flat),
        exposure.reshape(flat),
        tuple(own.reshape(flat) for own in cells),
        moves.reverse_pair.reshape(*moves.pair.shape[:3], -1),
        float(years),
    )
    return final, exposure


@compiled
def _evolve(
    people: Floats,
    exposure: Floats,
    cells: tuple[Floats, ...],
    reverse_pair: Floats,
    years: float,
) -> None:
    """In place. Cells are [trajectory, region, column]; the pair's last axis may have length 1."""
    exits, admission, arrivals, origin, destination = cells
    trajectories, regions, columns = people.shape
    size = regions * columns
    work = np.empty((6, size))
    term, staying, source, pull, senders, arriving = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
    )
    for own in range(trajectories):
        final, lived, push = (
            people[own].reshape(size),
            exposure[own].reshape(size),
            origin[own].reshape(size),
        )
        losses, gains = exits[own].reshape(size), admission[own].reshape(size)
        ceiling, most_gain = 0.0, 0.0
        for cell in range(size):
            ceiling, most_gain = max(ceiling, losses[cell]), max(most_gain, gains[cell])
        ceiling = max(ceiling, most_gain) + 1e-3
        inflow, lure, unit = (
            arrivals[own].reshape(size),
            destination[own].reshape(size),
            1 / ceiling,
        )
        for cell in range(size):
            staying[cell] = max(1 + (gains[cell] - losses[cell]) * unit, 0.0)
            source[cell], pull[cell] = inflow[cell] * unit, lure[cell] * unit
        pieces = int(ceiling * years / _MOST_JUMPS) + 1
        jumps = ceiling * years / pieces
        # Admissions make later terms larger, as if jumps came more often.
        chances, times = _weights(jumps, jumps * (1 + most_gain * unit))
        for _ in range(pieces):
            for cell in range(size):
                term[cell] = final[cell]
                senders[cell] = push[cell] * term[cell]
                final[cell] = chances[0] * term[cell]
                lived[cell] += times[0] * unit * term[cell]
            for order in range(1, len(chances)):
                _gather(
                    reverse_pair[own],
                    senders.reshape(regions, columns),
                    arriving.reshape(regions, columns),
                )
                chance, time = chances[order], times[order] * unit
                for cell in range(size):
                    term[cell] = (
                        staying[cell] * term[cell] + source[cell] + pull[cell] * arriving[cell]
                    )
                for cell in range(size):
                    senders[cell] = push[cell] * term[cell]
                    final[cell] += chance * term[cell]
                    lived[cell] += time * term[cell]


@compiled
def _weights(jumps: float, bound: float) -> tuple[Floats, Floats]:
    """The chance of each number of jumps that matters, and that of more than it."""
    count, size = 2, bound * math.exp(-jumps)
    while count < bound + 1 or size * bound / count > _TOLERANCE * min(bound, 1.0):
        size *= bound / count
        count += 1
    chances, tails = np.empty(count + 1), np.zeros(count)
    chances[0] = math.exp(-jumps)
    for order in range(1, count + 1):
        chances[order] = chances[order - 1] * jumps / order
    # Giving the last term the whole tail makes the accounts balance to the last digit.
    chances[count - 1] += chances[count]
    for order in range(count - 2, -1, -1):
        tails[order] = tails[order + 1] + chances[order + 1]
    total = tails[0] + chances[0]
    for order in range(count):
        chances[order], tails[order] = chances[order] / total, tails[order] / total
    return chances[:count], tails


@compiled
def _gather(reverse_pair: Floats, senders: Floats, arriving: Floats) -> None:
    regions, columns = senders.shape
    if reverse_pair.shape[2] == 1:
        np.dot(reverse_pair.reshape(regions, regions), senders, arriving)
        return
    for place in range(regions):
        for column in range(columns):
            arriving[place, column] = 0.0
        for other in range(regions):
            for column in range(columns):
                arriving[place, column] += (
                    reverse_pair[place, other, column] * senders[other, column]
                )
