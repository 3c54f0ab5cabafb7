"""The compiled loops that draw one trajectory's step. A place is a region, or a group's region."""

import numpy as np
from numpy.typing import NDArray

from popproj.engine.variates import State, binomial, bits, poisson, uniform
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled, compiled_helper

MOVES, EMIGRATES, DIES, STAYS, IMMIGRATES = range(5)
"""The rows of the events. A change of group counts among the moves."""
# Up to these numbers, drawing each person is quicker than drawing binomials.
_FEW, _FEW_A_REGION, _FEW_TO_COUNT = 16, 30, 4
_BITS = 30
_POINTS = 2**_BITS
# The rows of `cells`.
_START, _END, _EARLY, _LATE = range(4)
# The rows of each half.
# _TIME is the expected time to a first event, and _RATE + outcome is a rate.
_LEAVING, _TIME, _RATE = range(3)
_ADMISSION, _ARRIVALS, _ORIGIN, _DESTINATION = range(5, 9)


@compiled
def draw_trajectory(
    state: State,
    age_state: State,
    cells: Floats,
    halves: tuple[Floats, Floats],
    pairs: tuple[Floats, Floats],
    changes: tuple[Integers, Floats, Floats],
    births: Integers,
    population: Floats,
    events: Floats,
    flows: Integers,
    moves: Floats,
) -> None:
    """Draw one trajectory, filling `population`, `events`, `flows` and `moves`.

    `cells` and each of `halves` are [row, sex, age, place]. `events` is [row, place, sex, age at
    the end], or has one age for all. `flows` is [sex, place, destination]. `moves` is [out or in,
    half, place, sex, age], or is empty. Its ages are drawn from `age_state`. `changes` has the
    pairs of groups, their expected changes, and the drawn ones to fill: [region, pair, sex, age].
    """
    (_, sexes, ages, places), (younger, older) = cells.shape, halves
    remaining, chances = np.empty((places, 4)), np.empty(4)
    entrants, movers = np.zeros(places, np.int64), np.zeros(places, np.int64)
    earlier, regions = np.zeros(places, np.int64), flows.shape[2]
    cumulative, scratch = (
        np.empty((places, regions)),
        np.zeros((2, (regions + 31) // 32 * 32), np.int32),
    )
    for sex in range(sexes):
        for age in range(ages):
            # The ages at which those who end the step in this group began it.
            first, stop = max(age - 1, 0), age + (age == ages - 1)
            cohort = min(age, events.shape[3] - 1)
            for place in range(places):
                late = cells[_LATE, sex, age, place]
                for outcome in range(3):
                    remaining[place, outcome] = older[_RATE + outcome, sex, age, place] * late
                remaining[place, STAYS] = cells[_END, sex, age, place]
                mean = older[_ADMISSION, sex, age, place] * late + older[_ARRIVALS, sex, age, place]
                for before in range(first, stop):
                    people, early = (
                        cells[_START, sex, before, place],
                        cells[_EARLY, sex, before, place],
                    )
                    no_event = 1 - younger[_LEAVING, sex, before, place]
                    for outcome in range(3):
                        rate = younger[_RATE + outcome, sex, before, place]
                        chances[outcome] = rate * younger[_TIME, sex, before, place] + (
                            older[_RATE + outcome, sex, age, place]
                            * no_event
                            * older[_TIME, sex, age, place]
                        )
                        remaining[place, outcome] += rate * early - people * chances[outcome]
                    chances[STAYS] = no_event * (1 - older[_LEAVING, sex, age, place])
                    remaining[place, STAYS] -= people * chances[STAYS]
                    mean += (
                        younger[_ADMISSION, sex, before, place] * early
                        + younger[_ARRIVALS, sex, before, place]
                    )
                    outcomes = _draw_outcomes(
                        state, int(people), chances[0], chances[1], chances[2], chances[3]
                    )
                    movers[place] += outcomes[MOVES]
                    population[place, sex, age] += outcomes[STAYS]
                    for outcome in range(3):
                        events[outcome, place, sex, cohort] += outcomes[outcome]
                entrants[place] = poisson(state, mean)
                events[IMMIGRATES, place, sex, cohort] += entrants[place]
                entrants[place] += births[place, sex] if age == 0 else 0
                cumulative[place, regions - 1] = -1.0
            is_moving = True
            while is_moving:
                for place in range(places):
                    if movers[place]:
                        if cumulative[place, regions - 1] < 0:
                            _accumulate_moves(
                                cells, halves, pairs, sex, age, first, stop, place, cumulative
                            )
                        people = movers[place]
                        if len(changes[0]):
                            moving = cumulative[place, regions - 1]
                            cell = (place, sex, age)
                            people = _draw_changes(state, people, moving, cell, changes, entrants)
                        if moves.size:
                            earlier[:] = entrants
                        _draw_destinations(
                            state, people, place, sex, cumulative, scratch, entrants, flows
                        )
                        if moves.size:
                            sent, spells = entrants - earlier, (first, stop, age)
                            _draw_ages_of_moves(
                                age_state, cells, halves, pairs, sex, spells, place, sent, moves
                            )
                is_moving = False
                for place in range(places):
                    outcomes = _draw_outcomes(
                        state,
                        entrants[place],
                        remaining[place, 0],
                        remaining[place, 1],
                        remaining[place, 2],
                        remaining[place, 3],
                    )
                    entrants[place], movers[place] = 0, outcomes[MOVES]
                    is_moving = is_moving or outcomes[MOVES] > 0
                    population[place, sex, age] += outcomes[STAYS]
                    for outcome in range(3):
                        events[outcome, place, sex, cohort] += outcomes[outcome]


@compiled_helper
def _draw_outcomes(
    state: State, people: int, moves: float, emigrates: float, dies: float, stays: float
) -> tuple[int, int, int, int]:
    """Draw how many people move, emigrate, die and stay.

    The chances are in proportion to the four weights, which rounding may take just below zero.
    """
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
def _draw_changes(
    state: State,
    people: int,
    moving: float,
    cell: tuple[int, int, int],
    changes: tuple[Integers, Floats, Floats],
    entrants: Integers,
) -> int:
    """Draw which of the `people` who leave a place change group, and return how many do not.

    `moving` is the cohort's expected number of moves to other regions.
    """
    (place, sex, age), (pairs, means, drawn) = cell, changes
    group, region = divmod(place, len(means))
    for index in range(len(pairs)):
        if pairs[index, 0] == group and people:
            rest = moving
            for later in range(index, len(pairs)):
                rest += means[region, later, sex, age] if pairs[later, 0] == group else 0.0
            count = binomial(state, people, means[region, index, sex, age], rest)
            drawn[region, index, sex, age] += count
            entrants[pairs[index, 1] * len(means) + region] += count
            people -= count
    return people


@compiled_helper
def _accumulate_moves(
    cells: Floats,
    halves: tuple[Floats, Floats],
    pairs: tuple[Floats, Floats],
    sex: int,
    age: int,
    first: int,
    stop: int,
    place: int,
    cumulative: Floats,
) -> None:
    """Fill in the running sum, over destinations, of a cohort's expected moves out of a place."""
    sums = cumulative[place]
    group, region = divmod(place, len(sums))
    for other in range(len(sums)):
        sums[other] = 0.0
    for spell in range(first, stop + 1):
        event_age, half = (age, 1) if spell == stop else (spell, 0)
        rates, pair = halves[half], pairs[half]
        senders = rates[_ORIGIN, sex, event_age, place] * (
            cells[_EARLY + half, sex, event_age, place] + 1e-100
        )
        pair_sex = min(group * cells.shape[1] + sex, pair.shape[2] - 1)
        pair_age = min(event_age, pair.shape[3] - 1)
        affinities, attraction = (
            pair[region, :, pair_sex, pair_age],
            rates[_DESTINATION, sex, event_age, place - region :],
        )
        total = 0.0
        for other in range(len(sums)):
            total += affinities[other] * attraction[other]
            sums[other] += senders * total


@compiled
def _draw_ages_of_moves(
    state: State,
    cells: Floats,
    halves: tuple[Floats, Floats],
    pairs: tuple[Floats, Floats],
    sex: int,
    spells: tuple[int, int, int],
    place: int,
    sent: Integers,
    moves: Floats,
) -> None:
    """Share the moves that a cohort has `sent` from a place among its halves and ages.

    `spells` are its first age at the start, the age after its last, and its age at the end.
    """
    (first, stop, age), means = spells, np.zeros(3)
    group, region = divmod(place, len(pairs[0]))
    for other in np.flatnonzero(sent):
        for spell in range(first, stop + 1):
            event_age, half = (age, 1) if spell == stop else (spell, 0)
            rates, pair = halves[half], pairs[half]
            pair_sex = min(group * cells.shape[1] + sex, pair.shape[2] - 1)
            means[spell - first] = (
                rates[_ORIGIN, sex, event_age, place]
                * (cells[_EARLY + half, sex, event_age, place] + 1e-100)
                * pair[region, other % len(pair), pair_sex, min(event_age, pair.shape[3] - 1)]
                * rates[_DESTINATION, sex, event_age, other]
            )
        left = sent[other]
        for spell in range(first, stop + 1):
            event_age, half = (age, 1) if spell == stop else (spell, 0)
            rest = means[spell - first : stop + 1 - first].sum()
            count = left if half or not left else binomial(state, left, means[spell - first], rest)
            moves[0, half, place, sex, event_age] += count
            moves[1, half, other, sex, event_age] += count
            left -= count


@compiled_helper
def _draw_destinations(
    state: State,
    people: int,
    place: int,
    sex: int,
    cumulative: Floats,
    scratch: NDArray[np.int32],
    entrants: Integers,
    flows: Integers,
) -> None:
    """Draw the destinations of a place's movers, and add them to `entrants` and `flows`."""
    other, offset = flows.shape[2] - 1, place - place % flows.shape[2]
    while people > _FEW_A_REGION * other:
        below = cumulative[place, other - 1] if other else 0.0
        sent = binomial(state, people, cumulative[place, other] - below, cumulative[place, other])
        entrants[offset + other] += sent
        flows[sex, place, other] += sent
        people, other = people - sent, max(other - 1, 0)
    if people < _FEW_TO_COUNT:
        for _ in range(people):
            point, target = uniform(state) * cumulative[place, other], 0
            for before in range(other):
                target += cumulative[place, before] <= point
            entrants[offset + target] += 1
            flows[sex, place, target] += 1
        return
    # Each person gets a point, and each destination counts those below its bound. That takes one
    # instruction for eight destinations, which beats a search.
    bounds, under, unit = scratch[0], scratch[1], _POINTS / cumulative[place, other]
    for target in range(other + 1):
        bounds[target], under[target] = np.int32(cumulative[place, target] * unit + 0.5), 0
    for left in range(people, 0, -4):
        first, second = _draw_two_points(state, left)
        third, fourth = _draw_two_points(state, left - 2)
        for target in range(len(bounds)):
            bound = bounds[target]
            under[target] += (first < bound) + (second < bound) + (third < bound) + (fourth < bound)
    placed = 0
    for target in range(other + 1):
        entrants[offset + target] += under[target] - placed
        flows[sex, place, target] += under[target] - placed
        placed = under[target]


@compiled_helper
def _draw_two_points(state: State, people: int) -> tuple[np.int32, np.int32]:
    """Draw two uniform integers. One with no person left for it lies beyond every bound."""
    both = np.int64(bits(state) >> np.uint64(64 - 2 * _BITS))
    first, second = both >> _BITS, both & (_POINTS - 1)
    return np.int32(first if people > 0 else _POINTS), np.int32(second if people > 1 else _POINTS)
