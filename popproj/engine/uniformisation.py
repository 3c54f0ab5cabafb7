"""Death, emigration, moves and changes of group, competing in continuous time.

With a ceiling c on all rates, exp(tA) = sum over k of Poisson(k; ct) (I + A/c)^k. No term of
that series is negative, and its integral over time is the same series with Poisson tails.
"""

import math

import numpy as np

from popproj.engine.rates import Rates
from popproj.numerics.arrays import Floats
from popproj.numerics.jit import compiled

# Longer spans are cut into pieces, since exp(-jumps) would underflow.
_MAX_JUMPS = 30.0
_MAX_TERMS = 256  # _MAX_JUMPS needs at most 160.


def evolve(
    people: Floats, rates: Rates, years: float, tolerance: float = 1e-10
) -> tuple[Floats, Floats]:
    """The people after `years` at constant rates, and the person-years that they live meanwhile.

    The series stops where its rest is below `tolerance`.
    """
    rows, moves, changes = len(people), rates.moves, rates.changes
    gains = rates.admission.reshape(rows, -1).max(axis=1)
    ceilings = np.maximum(rates.exits.reshape(rows, -1).max(axis=1), gains) + 1e-3
    # Admissions make later terms larger, as if jumps came more often.
    growth = 1 + gains / ceilings
    lived, changed, jumps_left = np.zeros(people.shape), np.zeros((rows, 0)), ceilings * years
    factors = rates.exits, rates.admission, rates.arrivals, moves.origin, moves.destination
    while jumps_left.any():
        jumps, weights = np.minimum(jumps_left, _MAX_JUMPS), np.zeros((_MAX_TERMS, 2, rows))
        terms = _fill_weights(jumps, growth, tolerance, weights)
        term, senders = np.array(people, dtype=float, order="C"), moves.origin * people
        people = term * weights[0, 0].reshape(-1, 1, 1, 1)
        lived += term * (weights[0, 1] / ceilings).reshape(-1, 1, 1, 1)
        cells = [array.reshape(rows, -1) for array in (*factors, term, senders, people, lived)]
        for weight in weights[1:terms]:
            arriving = moves.gather(senders).reshape(rows, -1)
            if changes:
                changed = changes.arriving(term).reshape(rows, -1)
            _add_next_term(ceilings, weight, arriving, changed, *cells)
        jumps_left -= jumps
    return people, lived


@compiled
def _add_next_term(
    ceilings: Floats,
    weights: Floats,
    arriving: Floats,
    changed: Floats,
    exits: Floats,
    admission: Floats,
    arrivals: Floats,
    origin: Floats,
    destination: Floats,
    term: Floats,
    senders: Floats,
    people: Floats,
    lived: Floats,
) -> None:
    """Update the last four arrays, which are [trajectory, cell]. `changed` may have no cells."""
    for row in range(len(term)):
        ceiling, unit = ceilings[row], 1 / ceilings[row]
        for cell in range(term.shape[1]):
            staying = ceiling + admission[row, cell] - exits[row, cell]
            moved = arrivals[row, cell] + destination[row, cell] * arriving[row, cell]
            term[row, cell] = unit * (staying * term[row, cell] + moved)
        for cell in range(changed.shape[1]):
            term[row, cell] += unit * changed[row, cell]
        chance, time = weights[0, row], weights[1, row] * unit
        for cell in range(term.shape[1]):
            senders[row, cell] = origin[row, cell] * term[row, cell]
            people[row, cell] += chance * term[row, cell]
            lived[row, cell] += time * term[row, cell]


@compiled
def _fill_weights(jumps: Floats, growth: Floats, tolerance: float, weights: Floats) -> int:
    """Fill in the chance of each number of jumps and of more, and return how many terms matter.

    `weights` are zeros, [jumps, those two, trajectory]. Each trajectory has its own last term.
    """
    most = 0
    for row in range(len(jumps)):
        bound, count = jumps[row] * growth[row], 2
        chance = total = math.exp(-jumps[row])
        size = bound * chance
        while count < bound + 1 or size * bound / count > tolerance * min(bound, 1.0):
            size *= bound / count
            count += 1
        for order in range(count):
            weights[order, 0, row] = chance
            chance *= jumps[row] / (order + 1)
            total += chance
        # Giving the last term the whole tail makes the accounts balance to the last digit.
        weights[count - 1, 0, row] += chance
        tail = 0.0
        for order in range(count - 1, -1, -1):
            weights[order, 0, row] /= total
            weights[order, 1, row] = tail
            tail += weights[order, 0, row]
        most = max(most, count)
    return most
