"""One step with whole people, whose mean is exactly the step in expectation.

Each resident stays, dies, emigrates or moves, with the exact chances of a first event. Whoever
enters a cell, by birth or by a move, then meets the same four fates, with the chances that
account for the rest of the cell's expected events. That repeats until nobody moves.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popproj.arrays import Floats, Integers
from popproj.engine.cohorts import Course, Step, by_final_age

# NumPy draws fates in turn and stops when nobody is left, so the commonest comes first.
_STAYS, _MOVES, _EMIGRATES, _DIES = range(4)


class _Group(NamedTuple):
    """People in some cells. `cells` are ascending places in the flattened cohort array."""

    cells: Integers
    people: Integers

    @classmethod
    def of(cls, counts: NDArray[Any]) -> "_Group":
        cells = np.flatnonzero(counts > 0)
        return cls(cells, counts.take(cells).astype(np.int64))


def draw_step(course: Course, generators: Sequence[np.random.Generator]) -> Step:
    """`generators` has one for each trajectory."""
    shape, size = course.start.shape, course.start.size
    births, immigrants = (
        np.array(
            [rng.poisson(own) for rng, own in zip(generators, means, strict=True)], dtype=float
        )
        for means in (course.births, course.immigrants)
    )
    fates, flows = np.zeros((4, size)), np.zeros((shape[0], shape[1], shape[1]))

    def draw(group: _Group, chances: Floats) -> Integers:
        drawn = np.empty(chances.shape, dtype=np.int64)
        bounds = np.searchsorted(group.cells, np.arange(0, size + 1, size // shape[0])).tolist()
        for rng, (start, stop) in zip(generators, pairwise(bounds), strict=True):
            if stop > start:
                drawn[start:stop] = rng.multinomial(group.people[start:stop], chances[start:stop])
        return drawn

    def meet_fates(people: Floats, chances: Floats) -> Floats:
        """Gives those who move, in the cells that they enter."""
        group = _Group.of(people)
        drawn = draw(group, chances.take(group.cells, axis=1).T.copy())
        for total, own in zip(fates, drawn.T, strict=True):
            total[group.cells] += own
        moving = _Group.of(drawn[:, _MOVES])
        movers = _Group(group.cells[moving.cells], moving.people)
        first, second = (
            rates.moves.flows_from(movers.cells, lived) for rates, lived in course.halves
        )
        first += second
        first /= np.einsum("cd->c", first)[:, None]
        return _arrivals(movers.cells, draw(movers, first), flows, shape)

    resident_chances, entrant_chances = _chances(course)
    arrived = meet_fates(course.start, resident_chances)
    entrants, internal_in = arrived + immigrants, arrived.sum(axis=-1)
    entrants[..., 0] += births
    while entrants.any():
        entrants = meet_fates(entrants, entrant_chances)
        internal_in += entrants.sum(axis=-1)

    by_fate = fates.reshape(4, *shape)
    return Step(
        population=by_final_age(by_fate[_STAYS]),
        births=births,
        deaths=by_fate[_DIES].sum(axis=-1),
        internal_in=internal_in,
        internal_out=by_fate[_MOVES].sum(axis=-1),
        immigration=immigrants.sum(axis=-1),
        emigration=by_fate[_EMIGRATES].sum(axis=-1),
        adjustment=np.zeros(births.shape),
        flows=flows,
    )


def _chances(course: Course) -> tuple[Floats, Floats]:
    """[fate, cell], for residents and for entrants."""
    years = course.years / 2
    residents = np.zeros((4, *course.start.shape))
    entrants = np.zeros_like(residents)
    untouched = np.ones(course.start.shape)
    for rates, exposure in course.halves:
        hazard = years * rates.exits + 1e-300
        leaving = -np.expm1(-hazard)
        time = untouched * years * leaving / hazard
        others = np.maximum(exposure - course.start * time, 0)
        by_fate = {
            _DIES: rates.mortality,
            _EMIGRATES: rates.emigration,
            _MOVES: rates.moves.leaving,
        }
        for fate, rate in by_fate.items():
            residents[fate] += rate * time
            entrants[fate] += rate * others
        untouched = untouched * (1 - leaving)
    residents[_STAYS] = untouched
    entrants[_STAYS] = np.maximum(course.end - course.start * untouched, 0) + 1e-300
    # Rounding must not take a chance past one.
    return (residents / residents.sum(axis=0)).reshape(4, -1), (
        entrants / entrants.sum(axis=0)
    ).reshape(4, -1)


def _arrivals(cells: Integers, sent: Integers, flows: Floats, shape: tuple[int, ...]) -> Floats:
    """From `sent`, [cell, destination]. Also adds the moves to `flows`."""
    regions, per_region = shape[1], shape[2] * shape[3]
    streams = _Group.of(sent)
    row, destination = np.divmod(streams.cells, regions)
    place = (cells // per_region)[row]
    flows += np.bincount(place * regions + destination, streams.people, flows.size).reshape(
        flows.shape
    )
    targets = cells[row] + (destination - place % regions) * per_region
    return np.bincount(targets, streams.people, math.prod(shape)).astype(float).reshape(shape)
