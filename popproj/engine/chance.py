"""One step with whole people, whose mean is exactly the step in expectation.

Each resident stays, dies, emigrates or moves, with the exact chances of a first event. Whoever
enters a cell, by birth or by a move, then meets the same four fates, with the chances that
account for the rest of the cell's expected events. That repeats until nobody moves.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.special import exprel

from popproj.arrays import Floats, Integers, ratio
from popproj.engine.cohorts import Course, Step, by_final_age

_DIES, _EMIGRATES, _MOVES, _STAYS = range(4)


def draw_step(course: Course, generators: Sequence[np.random.Generator]) -> Step:
    """`generators` has one for each trajectory."""
    shape = course.start.shape
    resident_chances, entrant_chances = _chances(course)
    births, immigrants = (
        np.array([rng.poisson(own) for rng, own in zip(generators, means, strict=True)])
        for means in (course.births, course.immigrants)
    )
    entrants = immigrants.copy()
    entrants[..., 0] += births
    fates = np.zeros((course.start.size, 4), dtype=np.int64)
    arrivals = np.zeros(course.start.size)
    flows = np.zeros((shape[0] * shape[1], shape[1]))

    def meet_fates(people: Integers, chances: Floats) -> Integers:
        cells = np.flatnonzero(people)
        drawn = _multinomial(
            generators, cells // people[0].size, people.ravel()[cells], chances[cells]
        )
        fates[cells] += drawn
        movers = np.zeros(people.size, dtype=np.int64)
        movers[cells] = drawn[:, _MOVES]
        return movers.reshape(shape)

    movers = meet_fates(course.start.astype(np.int64), resident_chances)
    movers += meet_fates(entrants, entrant_chances)
    while movers.any():
        arrived = _send(course, movers, flows, generators)
        arrivals += arrived
        movers = meet_fates(arrived.astype(np.int64).reshape(shape), entrant_chances)

    by_fate = fates.T.reshape(4, *shape).astype(float)
    return Step(
        population=by_final_age(by_fate[_STAYS]),
        births=births.astype(float),
        deaths=by_fate[_DIES].sum(axis=-1),
        internal_in=arrivals.reshape(shape).sum(axis=-1),
        internal_out=by_fate[_MOVES].sum(axis=-1),
        immigration=immigrants.sum(axis=-1).astype(float),
        emigration=by_fate[_EMIGRATES].sum(axis=-1),
        adjustment=np.zeros(births.shape),
        flows=flows.reshape(shape[0], shape[1], shape[1]),
    )


def _chances(course: Course) -> tuple[Floats, Floats]:
    """[cell, fate], for residents and for entrants."""
    years = course.years / 2
    residents = np.zeros((4, *course.start.shape))
    entrants = np.zeros_like(residents)
    untouched = np.ones(course.start.shape)
    for rates, exposure in course.halves:
        time = untouched * years * exprel(-years * rates.exits)
        others = np.maximum(exposure - course.start * time, 0)
        for fate, rate in enumerate((rates.mortality, rates.emigration, rates.moves.leaving)):
            residents[fate] += rate * time
            entrants[fate] += rate * others
        untouched = untouched * np.exp(-years * rates.exits)
    residents[_STAYS] = untouched
    entrants[_STAYS] = np.maximum(course.end - course.start * untouched, 0)
    entrants = ratio(entrants, entrants.sum(axis=0))
    return residents.reshape(4, -1).T, entrants.reshape(4, -1).T


def _send(
    course: Course, movers: Integers, flows: Floats, generators: Sequence[np.random.Generator]
) -> Floats:
    """The arrivals in each flattened cell. Adds the moves to `flows`, [trajectory x origin, destination]."""
    cells = np.nonzero(movers)
    trajectory, origin, sex, cohort = cells
    first, second = (
        rates.moves.from_cells(cells) * exposure[cells][:, None]
        for rates, exposure in course.halves
    )
    expected = first + second
    drawn = _multinomial(
        generators, trajectory, movers[cells], expected / expected.sum(axis=1, keepdims=True)
    )
    row, destination = np.nonzero(drawn)
    counts, regions = drawn[row, destination], movers.shape[1]
    pairs = (trajectory * regions + origin)[row] * regions + destination
    flows += np.bincount(pairs, counts, flows.size).reshape(flows.shape)
    targets = np.ravel_multi_index(
        (trajectory[row], destination, sex[row], cohort[row]), movers.shape
    )
    return np.bincount(targets, counts, movers.size).astype(float)


def _multinomial(
    generators: Sequence[np.random.Generator],
    trajectory: Integers,
    people: Integers,
    chances: Floats,
) -> Integers:
    """Rows are in order of `trajectory`, and each draws from its own trajectory's generator."""
    drawn = np.empty(chances.shape, dtype=np.int64)
    bounds = np.searchsorted(trajectory, np.arange(len(generators) + 1))
    for rng, (start, stop) in zip(generators, pairwise(bounds), strict=True):
        if stop > start:
            drawn[start:stop] = rng.multinomial(people[start:stop], chances[start:stop])
    return drawn
