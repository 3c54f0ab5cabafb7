"""One step with whole people, whose mean is exactly the step in expectation.

Each resident stays, dies, emigrates or moves, with the exact chances of a first event. Whoever
enters a cell, by birth or by a move, then meets the same four fates, with the chances that
account for the rest of the cell's expected events. That repeats until nobody moves.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from popproj.arrays import Floats, Integers
from popproj.compiling import compiled, compiled_helper
from popproj.engine.cohorts import Course, Step

_MOVES, _EMIGRATES, _DIES, _STAYS, _IMMIGRATES = range(5)
# Up to these numbers, drawing each person is quicker than drawing binomials.
_FEW, _FEW_A_REGION, _FEW_TO_COUNT = 16, 20, 7
_BITS = 26
_POINTS = 2**_BITS


def draw_step(course: Course, generators: Sequence[np.random.Generator]) -> Step:
    """`generators` has one for each trajectory."""
    rates, moves, half = course.rates, course.rates.moves, course.years / 2
    hazard = half * rates.exits + 1e-300
    leaving = -np.expm1(-hazard)
    pair = moves.pair if moves.pair.ndim > 3 else moves.pair[..., None, None]
    cells = (
        *(np.ascontiguousarray(course.start, dtype=float), course.end, course.early, course.late),
        *(leaving, half * leaving / hazard, moves.leaving, rates.emigration, rates.mortality),
        *(rates.admission, half * rates.arrivals, moves.origin, moves.destination),
    )
    births = np.array(
        [rng.poisson(own) for rng, own in zip(generators, course.births, strict=True)]
    )
    population, flows = (
        np.zeros(course.start.shape),
        np.zeros((len(pair), births.shape[2], *pair.shape[1:3]), np.int64),
    )
    events = np.zeros((len(births), 5, *births.shape[1:]))
    for own, rng in enumerate(generators):
        # Cohorts are drawn one at a time, so their regions are laid side by side.
        by_cohort = np.array([cell[own].transpose(1, 2, 0) for cell in cells], order="C")
        _draw(rng, by_cohort, pair[own], births[own], population[own], events[own], flows[own])
    return Step(
        population=population,
        births=births.astype(float),
        deaths=events[:, _DIES],
        internal_in=flows.sum(axis=2, dtype=float).swapaxes(1, 2),
        internal_out=events[:, _MOVES],
        immigration=events[:, _IMMIGRATES],
        emigration=events[:, _EMIGRATES],
        adjustment=np.zeros(births.shape),
        flows=flows.sum(axis=1, dtype=float),
    )


# The rows of `cells`. _TIME is that to a first event in half a step, and _RATE + fate is a rate.
_START, _END, _EARLY, _LATE, _LEAVING, _TIME, _RATE = range(7)
_ADMISSION, _ARRIVALS, _ORIGIN, _DESTINATION = range(9, 13)


@compiled
def _draw(
    rng: np.random.Generator,
    cells: Floats,
    pair: Floats,
    births: Integers,
    population: Floats,
    events: Floats,
    flows: Integers,
) -> None:
    """One trajectory. `cells` is [row, sex, age, region]; the last three arguments are filled."""
    _, sexes, ages, regions = cells.shape
    rest, chances = np.empty((regions, 4)), np.empty(4)
    entrants, movers = np.zeros(regions, np.int64), np.zeros(regions, np.int64)
    reach, points = np.empty((regions, regions)), np.empty(2048, np.int32)
    for sex in range(sexes):
        for age in range(ages):
            # The ages at which those who end the step in this group began it.
            first, stop = max(age - 1, 0), age + (age == ages - 1)
            for place in range(regions):
                late = cells[_LATE, sex, age, place]
                for fate in range(3):
                    rest[place, fate] = cells[_RATE + fate, sex, age, place] * late
                rest[place, _STAYS] = cells[_END, sex, age, place]
                mean = cells[_ADMISSION, sex, age, place] * late + cells[_ARRIVALS, sex, age, place]
                for before in range(first, stop):
                    people, early = (
                        cells[_START, sex, before, place],
                        cells[_EARLY, sex, before, place],
                    )
                    untouched = 1 - cells[_LEAVING, sex, before, place]
                    for fate in range(3):
                        rate = cells[_RATE + fate, sex, before, place]
                        chances[fate] = rate * cells[_TIME, sex, before, place] + (
                            cells[_RATE + fate, sex, age, place]
                            * untouched
                            * cells[_TIME, sex, age, place]
                        )
                        rest[place, fate] += rate * early - people * chances[fate]
                    chances[_STAYS] = untouched * (1 - cells[_LEAVING, sex, age, place])
                    rest[place, _STAYS] -= people * chances[_STAYS]
                    mean += (
                        cells[_ADMISSION, sex, before, place] * early
                        + cells[_ARRIVALS, sex, before, place]
                    )
                    fates = _fates(rng, int(people), chances[0], chances[1], chances[2], chances[3])
                    movers[place] += fates[_MOVES]
                    population[place, sex, age] += fates[_STAYS]
                    for fate in range(3):
                        events[fate, place, sex] += fates[fate]
                entrants[place] = rng.poisson(mean)
                events[_IMMIGRATES, place, sex] += entrants[place]
                entrants[place] += births[place, sex] if age == 0 else 0
                reach[place, regions - 1] = -1.0
            is_moving = True
            while is_moving:
                for place in range(regions):
                    if movers[place]:
                        if reach[place, regions - 1] < 0:
                            _add_up_reach(cells, pair, sex, age, first, stop, place, reach)
                        _send(rng, movers[place], place, sex, reach, points, entrants, flows)
                is_moving = False
                for place in range(regions):
                    fates = _fates(
                        rng,
                        entrants[place],
                        rest[place, 0],
                        rest[place, 1],
                        rest[place, 2],
                        rest[place, 3],
                    )
                    entrants[place], movers[place] = 0, fates[_MOVES]
                    is_moving = is_moving or fates[_MOVES] > 0
                    population[place, sex, age] += fates[_STAYS]
                    for fate in range(3):
                        events[fate, place, sex] += fates[fate]


@compiled_helper
def _binomial(rng: np.random.Generator, people: int, part: float, whole: float) -> int:
    if people == 0 or part <= 0:
        return 0
    return people if part >= whole else int(rng.binomial(people, part / whole))


@compiled_helper
def _fates(
    rng: np.random.Generator, people: int, moves: float, emigrates: float, dies: float, stays: float
) -> tuple[int, int, int, int]:
    """In proportion to these weights, which rounding may have taken just below zero."""
    moves, emigrates, dies = max(moves, 0.0), max(emigrates, 0.0), max(dies, 0.0)
    goes = moves + emigrates + dies
    whole, drawn = goes + max(stays, 0.0), people
    if people > _FEW:
        whole, drawn = goes, _binomial(rng, people, goes, whole)
    if drawn > _FEW:
        moved = _binomial(rng, drawn, moves, goes)
        emigrated = _binomial(rng, drawn - moved, emigrates, emigrates + dies)
        return moved, emigrated, drawn - moved - emigrated, people - drawn
    moved = left = gone = 0
    for _ in range(drawn):
        point = rng.random() * whole
        moved += point < moves
        left += point < moves + emigrates
        gone += point < goes
    return moved, left - moved, gone - left, people - gone


@compiled_helper
def _add_up_reach(
    cells: Floats,
    pair: Floats,
    sex: int,
    age: int,
    first: int,
    stop: int,
    place: int,
    reach: Floats,
) -> None:
    """The running sum, over destinations, of a cohort's expected moves out of one place."""
    for other in range(len(reach)):
        reach[place, other] = 0.0
    for turn in range(first, stop + 1):
        own, half = (age, _LATE) if turn == stop else (turn, _EARLY)
        senders = cells[_ORIGIN, sex, own, place] * (cells[half, sex, own, place] + 1e-100)
        pair_sex, pair_age = min(sex, pair.shape[2] - 1), min(own, pair.shape[3] - 1)
        for other in range(len(reach)):
            lure = pair[place, other, pair_sex, pair_age] * cells[_DESTINATION, sex, own, other]
            reach[place, other] += senders * lure
    for other in range(1, len(reach)):
        reach[place, other] += reach[place, other - 1]


@compiled_helper
def _send(
    rng: np.random.Generator,
    people: int,
    place: int,
    sex: int,
    reach: Floats,
    points: NDArray[np.int32],
    entrants: Integers,
    flows: Integers,
) -> None:
    other = len(reach) - 1
    while people > min(_FEW_A_REGION * other, len(points) - 1):
        below = reach[place, other - 1] if other else 0.0
        sent = _binomial(rng, people, reach[place, other] - below, reach[place, other])
        entrants[other] += sent
        flows[sex, place, other] += sent
        people, other = people - sent, max(other - 1, 0)
    if people < _FEW_TO_COUNT:
        for _ in range(people):
            point, target = rng.random() * reach[place, other], 0
            for before in range(other):
                target += reach[place, before] <= point
            entrants[target] += 1
            flows[sex, place, target] += 1
        return
    # Each person gets a point, two from each random number. Counting those below a bound takes
    # one instruction for eight people, which beats a search for each.
    for pair in range((people + 1) // 2):
        bits = np.int64(rng.random() * _POINTS * _POINTS)
        points[2 * pair], points[2 * pair + 1] = bits >> _BITS, bits & (_POINTS - 1)
    padded = (people + 31) // 32 * 32
    for person in range(people, padded):
        points[person] = _POINTS
    unit, placed = _POINTS / reach[place, other], np.int32(0)
    for target in range(other + 1):
        bound, count = np.int32(reach[place, target] * unit + 0.5), np.int32(0)
        for person in range(padded):
            count = np.int32(count + np.int32(points[person] < bound))
        entrants[target] += count - placed
        flows[sex, place, target] += count - placed
        placed = count
