"""One step with whole people, whose mean is exactly the step in expectation.

Each resident stays, dies, emigrates or moves, with the exact chances of a first event. Whoever
enters a cell, by birth or by a move, then meets the same four fates, with the chances that
account for the rest of the cell's expected events. That repeats until nobody moves.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from popproj.engine.cohorts import ExpectedStep, StepAccount
from popproj.engine.rates import Rates
from popproj.engine.variates import State, binomial, bits, poisson, state_of, uniform
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled, compiled_helper

_MOVES, _EMIGRATES, _DIES, _STAYS, _IMMIGRATES = range(5)
# Up to these numbers, drawing each person is quicker than drawing binomials.
_FEW, _FEW_A_REGION, _FEW_TO_COUNT = 16, 30, 4
_BITS = 30
_POINTS = 2**_BITS


def draw_step(expected: ExpectedStep, generators: Sequence[np.random.Generator]) -> StepAccount:
    """`generators` has one for each trajectory."""
    rates, half = expected.rates, expected.years / 2
    people = (np.asarray(expected.start, dtype=float), expected.end, expected.early, expected.late)
    halves = [_rows_of(own, half) for own in (rates.early, rates.late)[: 2 - rates.are_same]]
    pairs = [own.moves.pair for own in (rates.early, rates.late)]
    pairs = [own if own.ndim > 3 else own[..., None, None] for own in pairs]
    births = np.array(
        [rng.poisson(own) for rng, own in zip(generators, expected.births, strict=True)]
    )
    trajectories, regions, sexes = births.shape
    population, events = np.zeros(expected.start.shape), np.zeros((trajectories, 5, regions, sexes))
    flows = np.zeros((trajectories, sexes, regions, regions), np.int64)
    for own, rng in enumerate(generators):
        # Cohorts are drawn one at a time, so their regions are laid side by side.
        cells, *laid = (
            np.array([row[own].transpose(1, 2, 0) for row in rows], order="C")
            for rows in (people, *halves)
        )
        given = (cells, (laid[0], laid[-1]), (pairs[0][own], pairs[1][own]), births[own])
        _draw(state_of(rng), *given, population[own], events[own], flows[own])
    return StepAccount(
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


def _rows_of(rates: Rates, years: float) -> tuple[Floats, ...]:
    hazard, moves = years * rates.exits + 1e-300, rates.moves
    leaving = -np.expm1(-hazard)
    return (
        *(leaving, years * leaving / hazard, moves.leaving, rates.emigration, rates.mortality),
        *(rates.admission, years * rates.arrivals, moves.origin, moves.destination),
    )


# The rows of `cells`.
_START, _END, _EARLY, _LATE = range(4)
# The rows of each half. _TIME is that to a first event, and _RATE + fate is a rate.
_LEAVING, _TIME, _RATE = range(3)
_ADMISSION, _ARRIVALS, _ORIGIN, _DESTINATION = range(5, 9)


@compiled
def _draw(
    state: State,
    cells: Floats,
    halves: tuple[Floats, Floats],
    pairs: tuple[Floats, Floats],
    births: Integers,
    population: Floats,
    events: Floats,
    flows: Integers,
) -> None:
    """One trajectory, from arrays [row, sex, age, region]. The last three arguments are filled."""
    (_, sexes, ages, regions), (younger, older) = cells.shape, halves
    rest, chances = np.empty((regions, 4)), np.empty(4)
    entrants, movers = np.zeros(regions, np.int64), np.zeros(regions, np.int64)
    reach, tally = np.empty((regions, regions)), np.zeros((2, (regions + 31) // 32 * 32), np.int32)
    for sex in range(sexes):
        for age in range(ages):
            # The ages at which those who end the step in this group began it.
            first, stop = max(age - 1, 0), age + (age == ages - 1)
            for place in range(regions):
                late = cells[_LATE, sex, age, place]
                for fate in range(3):
                    rest[place, fate] = older[_RATE + fate, sex, age, place] * late
                rest[place, _STAYS] = cells[_END, sex, age, place]
                mean = older[_ADMISSION, sex, age, place] * late + older[_ARRIVALS, sex, age, place]
                for before in range(first, stop):
                    people, early = (
                        cells[_START, sex, before, place],
                        cells[_EARLY, sex, before, place],
                    )
                    untouched = 1 - younger[_LEAVING, sex, before, place]
                    for fate in range(3):
                        rate = younger[_RATE + fate, sex, before, place]
                        chances[fate] = rate * younger[_TIME, sex, before, place] + (
                            older[_RATE + fate, sex, age, place]
                            * untouched
                            * older[_TIME, sex, age, place]
                        )
                        rest[place, fate] += rate * early - people * chances[fate]
                    chances[_STAYS] = untouched * (1 - older[_LEAVING, sex, age, place])
                    rest[place, _STAYS] -= people * chances[_STAYS]
                    mean += (
                        younger[_ADMISSION, sex, before, place] * early
                        + younger[_ARRIVALS, sex, before, place]
                    )
                    fates = _fates(
                        state, int(people), chances[0], chances[1], chances[2], chances[3]
                    )
                    movers[place] += fates[_MOVES]
                    population[place, sex, age] += fates[_STAYS]
                    for fate in range(3):
                        events[fate, place, sex] += fates[fate]
                entrants[place] = poisson(state, mean)
                events[_IMMIGRATES, place, sex] += entrants[place]
                entrants[place] += births[place, sex] if age == 0 else 0
                reach[place, regions - 1] = -1.0
            is_moving = True
            while is_moving:
                for place in range(regions):
                    if movers[place]:
                        if reach[place, regions - 1] < 0:
                            _add_up_reach(cells, halves, pairs, sex, age, first, stop, place, reach)
                        _send(state, movers[place], place, sex, reach, tally, entrants, flows)
                is_moving = False
                for place in range(regions):
                    fates = _fates(
                        state,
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
def _fates(
    state: State, people: int, moves: float, emigrates: float, dies: float, stays: float
) -> tuple[int, int, int, int]:
    """In proportion to these weights, which rounding may have taken just below zero."""
    moves, emigrates, dies = max(moves, 0.0), max(emigrates, 0.0), max(dies, 0.0)
    goes = moves + emigrates + dies
    whole, drawn = goes + max(stays, 0.0), people
    if people > _FEW:
        whole, drawn = goes, binomial(state, people, goes, whole)
    if drawn > _FEW:
        moved = binomial(state, drawn, moves, goes)
        emigrated = binomial(state, drawn - moved, emigrates, emigrates + dies)
        return moved, emigrated, drawn - moved - emigrated, people - drawn
    moved = left = gone = 0
    for _ in range(drawn):
        point = uniform(state) * whole
        moved += point < moves
        left += point < moves + emigrates
        gone += point < goes
    return moved, left - moved, gone - left, people - gone


@compiled_helper
def _add_up_reach(
    cells: Floats,
    halves: tuple[Floats, Floats],
    pairs: tuple[Floats, Floats],
    sex: int,
    age: int,
    first: int,
    stop: int,
    place: int,
    reach: Floats,
) -> None:
    """The running sum, over destinations, of a cohort's expected moves out of one place."""
    sums = reach[place]
    for other in range(len(sums)):
        sums[other] = 0.0
    for turn in range(first, stop + 1):
        own, half = (age, 1) if turn == stop else (turn, 0)
        rates, pair = halves[half], pairs[half]
        senders = rates[_ORIGIN, sex, own, place] * (cells[_EARLY + half, sex, own, place] + 1e-100)
        pair_sex, pair_age = min(sex, pair.shape[2] - 1), min(own, pair.shape[3] - 1)
        links, lures = pair[place, :, pair_sex, pair_age], rates[_DESTINATION, sex, own]
        total = 0.0
        for other in range(len(sums)):
            total += links[other] * lures[other]
            sums[other] += senders * total


@compiled_helper
def _send(
    state: State,
    people: int,
    place: int,
    sex: int,
    reach: Floats,
    tally: NDArray[np.int32],
    entrants: Integers,
    flows: Integers,
) -> None:
    other = len(reach) - 1
    while people > _FEW_A_REGION * other:
        below = reach[place, other - 1] if other else 0.0
        sent = binomial(state, people, reach[place, other] - below, reach[place, other])
        entrants[other] += sent
        flows[sex, place, other] += sent
        people, other = people - sent, max(other - 1, 0)
    if people < _FEW_TO_COUNT:
        for _ in range(people):
            point, target = uniform(state) * reach[place, other], 0
            for before in range(other):
                target += reach[place, before] <= point
            entrants[target] += 1
            flows[sex, place, target] += 1
        return
    # Each person gets a point, and each destination counts those below its bound. That takes one
    # instruction for eight destinations, which beats a search.
    bounds, under, unit = tally[0], tally[1], _POINTS / reach[place, other]
    for target in range(other + 1):
        bounds[target], under[target] = np.int32(reach[place, target] * unit + 0.5), 0
    for left in range(people, 0, -4):
        first, second = _two_points(state, left)
        third, fourth = _two_points(state, left - 2)
        for target in range(len(bounds)):
            bound = bounds[target]
            under[target] += (first < bound) + (second < bound) + (third < bound) + (fourth < bound)
    placed = 0
    for target in range(other + 1):
        entrants[target] += under[target] - placed
        flows[sex, place, target] += under[target] - placed
        placed = under[target]


@compiled_helper
def _two_points(state: State, people: int) -> tuple[np.int32, np.int32]:
    """A point with no person for it lies beyond every bound."""
    both = np.int64(bits(state) >> np.uint64(64 - 2 * _BITS))
    first, second = both >> _BITS, both & (_POINTS - 1)
    return np.int32(first if people > 0 else _POINTS), np.int32(second if people > 1 else _POINTS)
