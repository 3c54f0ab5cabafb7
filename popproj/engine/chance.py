"""One step with whole people, whose mean is exactly the step in expectation.

Each resident stays, dies, emigrates or moves, with the exact chances of a first event. Whoever
enters a cell, by birth or by a move, then has the same four outcomes, with the chances that
account for the rest of the cell's expected events. That repeats until nobody moves.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from popproj.engine.cohorts import ExpectedStep, StepAccount
from popproj.engine.event_ages import draw_ages
from popproj.engine.rates import Rates
from popproj.engine.variates import State, binomial, bits, poisson, state_of, uniform
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled, compiled_helper

_MOVES, _EMIGRATES, _DIES, _STAYS, _IMMIGRATES = range(5)
_ROWS = {"deaths": _DIES, "immigration": _IMMIGRATES, "emigration": _EMIGRATES}
# Up to these numbers, drawing each person is quicker than drawing binomials.
_FEW, _FEW_A_REGION, _FEW_TO_COUNT = 16, 30, 4
_BITS = 30
_POINTS = 2**_BITS


def draw_step(
    expected: ExpectedStep, generators: Sequence[np.random.Generator], by_age: bool = False
) -> StepAccount:
    """Draw the events of a step. `generators` has one for each trajectory.

    Asking for the events `by_age` changes no other figure.
    """
    rates, half = expected.rates, expected.years / 2
    people = (np.asarray(expected.start, dtype=float), expected.end, expected.early, expected.late)
    halves = [
        _stack_rates(half_rates, half)
        for half_rates in (rates.early, rates.late)[: 2 - rates.are_same]
    ]
    pairs = [half_rates.moves.pair for half_rates in (rates.early, rates.late)]
    pairs = [pair if pair.ndim > 3 else pair[..., None, None] for pair in pairs]
    trajectories, regions, sexes = expected.births.shape
    births, newborn_deaths, held_deaths = np.zeros((3, trajectories, regions, sexes), np.int64)
    dying_at_birth = np.broadcast_to(expected.dying_at_birth, births.shape)
    held_means = expected.held_deaths
    population, ages = np.zeros(expected.start.shape), expected.start.shape[-1] if by_age else 1
    cohorts = np.zeros((trajectories, 5, regions, sexes, ages))
    moves = np.zeros((trajectories, 2, 2, regions, sexes, ages * by_age))
    flows = np.zeros((trajectories, sexes, regions, regions), np.int64)
    for trajectory, rng in enumerate(generators):
        # This comes first, so that scenarios with other births still share it.
        state = state_of(rng)
        births[trajectory] = rng.poisson(expected.births[trajectory])
        newborn_deaths[trajectory] = rng.binomial(births[trajectory], dying_at_birth[trajectory])
        if expected.held:
            held_deaths[trajectory] = rng.poisson(held_means[trajectory])
        # Cohorts are drawn one at a time, so their regions are laid side by side.
        cells, *by_half = (
            np.array([row[trajectory].transpose(1, 2, 0) for row in rows], order="C")
            for rows in (people, *halves)
        )
        given = (
            cells,
            (by_half[0], by_half[-1]),
            (pairs[0][trajectory], pairs[1][trajectory]),
            births[trajectory] - newborn_deaths[trajectory],
        )
        filled = (part[trajectory] for part in (population, cohorts, flows, moves))
        _draw(state, state_of(rng), *given, *filled)
    events, cells_by_age = cohorts.sum(axis=-1), {}
    if by_age:
        drawn = {name: cohorts[:, row] for name, row in _ROWS.items()}
        cells_by_age = draw_ages(expected, drawn, births, newborn_deaths, held_deaths, generators)
        cells_by_age["internal_out"], cells_by_age["internal_in"] = np.moveaxis(moves, 0, 2)
    return StepAccount(
        population=population,
        births=births.astype(float),
        deaths=events[:, _DIES] + newborn_deaths + held_deaths,
        internal_in=flows.sum(axis=2, dtype=float).swapaxes(1, 2),
        internal_out=events[:, _MOVES],
        immigration=events[:, _IMMIGRATES],
        emigration=events[:, _EMIGRATES],
        adjustment=held_deaths.astype(float),
        flows=flows.sum(axis=1, dtype=float),
        by_age=cells_by_age,
    )


def _stack_rates(rates: Rates, years: float) -> tuple[Floats, ...]:
    """The rows of one half step, from _LEAVING to _DESTINATION."""
    hazard, moves = years * rates.exits + 1e-300, rates.moves
    leaving = -np.expm1(-hazard)
    return (
        *(leaving, years * leaving / hazard, moves.leaving, rates.emigration, rates.mortality),
        *(rates.admission, years * rates.arrivals, moves.origin, moves.destination),
    )


# The rows of `cells`.
_START, _END, _EARLY, _LATE = range(4)
# The rows of each half.
# _TIME is the expected time to a first event, and _RATE + outcome is a rate.
_LEAVING, _TIME, _RATE = range(3)
_ADMISSION, _ARRIVALS, _ORIGIN, _DESTINATION = range(5, 9)


@compiled
def _draw(
    state: State,
    age_state: State,
    cells: Floats,
    halves: tuple[Floats, Floats],
    pairs: tuple[Floats, Floats],
    births: Integers,
    population: Floats,
    events: Floats,
    flows: Integers,
    moves: Floats,
) -> None:
    """Draw one trajectory, filling `population`, `events`, `flows` and `moves`.

    `cells` and each of `halves` are [row, sex, age, region]. `events` is [row, region, sex, age at
    the end], or has one age for all. `moves` is [out or in, half, region, sex, age], or is empty.
    Its ages are drawn from `age_state`.
    """
    (_, sexes, ages, regions), (younger, older) = cells.shape, halves
    remaining, chances = np.empty((regions, 4)), np.empty(4)
    entrants, movers = np.zeros(regions, np.int64), np.zeros(regions, np.int64)
    earlier = np.zeros(regions, np.int64)
    cumulative, scratch = (
        np.empty((regions, regions)),
        np.zeros((2, (regions + 31) // 32 * 32), np.int32),
    )
    for sex in range(sexes):
        for age in range(ages):
            # The ages at which those who end the step in this group began it.
            first, stop = max(age - 1, 0), age + (age == ages - 1)
            cohort = min(age, events.shape[3] - 1)
            for region in range(regions):
                late = cells[_LATE, sex, age, region]
                for outcome in range(3):
                    remaining[region, outcome] = older[_RATE + outcome, sex, age, region] * late
                remaining[region, _STAYS] = cells[_END, sex, age, region]
                mean = (
                    older[_ADMISSION, sex, age, region] * late + older[_ARRIVALS, sex, age, region]
                )
                for before in range(first, stop):
                    people, early = (
                        cells[_START, sex, before, region],
                        cells[_EARLY, sex, before, region],
                    )
                    no_event = 1 - younger[_LEAVING, sex, before, region]
                    for outcome in range(3):
                        rate = younger[_RATE + outcome, sex, before, region]
                        chances[outcome] = rate * younger[_TIME, sex, before, region] + (
                            older[_RATE + outcome, sex, age, region]
                            * no_event
                            * older[_TIME, sex, age, region]
                        )
                        remaining[region, outcome] += rate * early - people * chances[outcome]
                    chances[_STAYS] = no_event * (1 - older[_LEAVING, sex, age, region])
                    remaining[region, _STAYS] -= people * chances[_STAYS]
                    mean += (
                        younger[_ADMISSION, sex, before, region] * early
                        + younger[_ARRIVALS, sex, before, region]
                    )
                    outcomes = _draw_outcomes(
                        state, int(people), chances[0], chances[1], chances[2], chances[3]
                    )
                    movers[region] += outcomes[_MOVES]
                    population[region, sex, age] += outcomes[_STAYS]
                    for outcome in range(3):
                        events[outcome, region, sex, cohort] += outcomes[outcome]
                entrants[region] = poisson(state, mean)
                events[_IMMIGRATES, region, sex, cohort] += entrants[region]
                entrants[region] += births[region, sex] if age == 0 else 0
                cumulative[region, regions - 1] = -1.0
            is_moving = True
            while is_moving:
                for region in range(regions):
                    if movers[region]:
                        if cumulative[region, regions - 1] < 0:
                            _accumulate_moves(
                                cells, halves, pairs, sex, age, first, stop, region, cumulative
                            )
                        if moves.size:
                            earlier[:] = entrants
                        _draw_destinations(
                            state, movers[region], region, sex, cumulative, scratch, entrants, flows
                        )
                        if moves.size:
                            sent, spells = entrants - earlier, (first, stop, age)
                            _draw_ages_of_moves(
                                age_state, cells, halves, pairs, sex, spells, region, sent, moves
                            )
                is_moving = False
                for region in range(regions):
                    outcomes = _draw_outcomes(
                        state,
                        entrants[region],
                        remaining[region, 0],
                        remaining[region, 1],
                        remaining[region, 2],
                        remaining[region, 3],
                    )
                    entrants[region], movers[region] = 0, outcomes[_MOVES]
                    is_moving = is_moving or outcomes[_MOVES] > 0
                    population[region, sex, age] += outcomes[_STAYS]
                    for outcome in range(3):
                        events[outcome, region, sex, cohort] += outcomes[outcome]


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
def _accumulate_moves(
    cells: Floats,
    halves: tuple[Floats, Floats],
    pairs: tuple[Floats, Floats],
    sex: int,
    age: int,
    first: int,
    stop: int,
    region: int,
    cumulative: Floats,
) -> None:
    """Fill in the running sum, over destinations, of a cohort's expected moves out of a region."""
    sums = cumulative[region]
    for other in range(len(sums)):
        sums[other] = 0.0
    for spell in range(first, stop + 1):
        event_age, half = (age, 1) if spell == stop else (spell, 0)
        rates, pair = halves[half], pairs[half]
        senders = rates[_ORIGIN, sex, event_age, region] * (
            cells[_EARLY + half, sex, event_age, region] + 1e-100
        )
        pair_sex, pair_age = min(sex, pair.shape[2] - 1), min(event_age, pair.shape[3] - 1)
        affinities, attraction = (
            pair[region, :, pair_sex, pair_age],
            rates[_DESTINATION, sex, event_age],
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
    region: int,
    sent: Integers,
    moves: Floats,
) -> None:
    """Share the moves that a cohort has `sent` from a region among its halves and ages.

    `spells` are its first age at the start, the age after its last, and its age at the end.
    """
    (first, stop, age), means = spells, np.zeros(3)
    for other in np.flatnonzero(sent):
        for spell in range(first, stop + 1):
            event_age, half = (age, 1) if spell == stop else (spell, 0)
            rates, pair = halves[half], pairs[half]
            means[spell - first] = (
                rates[_ORIGIN, sex, event_age, region]
                * (cells[_EARLY + half, sex, event_age, region] + 1e-100)
                * pair[
                    region, other, min(sex, pair.shape[2] - 1), min(event_age, pair.shape[3] - 1)
                ]
                * rates[_DESTINATION, sex, event_age, other]
            )
        left = sent[other]
        for spell in range(first, stop + 1):
            event_age, half = (age, 1) if spell == stop else (spell, 0)
            rest = means[spell - first : stop + 1 - first].sum()
            count = left if half or not left else binomial(state, left, means[spell - first], rest)
            moves[0, half, region, sex, event_age] += count
            moves[1, half, other, sex, event_age] += count
            left -= count


@compiled_helper
def _draw_destinations(
    state: State,
    people: int,
    region: int,
    sex: int,
    cumulative: Floats,
    scratch: NDArray[np.int32],
    entrants: Integers,
    flows: Integers,
) -> None:
    """Draw the destinations of a region's movers, and add them to `entrants` and `flows`."""
    other = len(cumulative) - 1
    while people > _FEW_A_REGION * other:
        below = cumulative[region, other - 1] if other else 0.0
        sent = binomial(state, people, cumulative[region, other] - below, cumulative[region, other])
        entrants[other] += sent
        flows[sex, region, other] += sent
        people, other = people - sent, max(other - 1, 0)
    if people < _FEW_TO_COUNT:
        for _ in range(people):
            point, target = uniform(state) * cumulative[region, other], 0
            for before in range(other):
                target += cumulative[region, before] <= point
            entrants[target] += 1
            flows[sex, region, target] += 1
        return
    # Each person gets a point, and each destination counts those below its bound. That takes one
    # instruction for eight destinations, which beats a search.
    bounds, under, unit = scratch[0], scratch[1], _POINTS / cumulative[region, other]
    for target in range(other + 1):
        bounds[target], under[target] = np.int32(cumulative[region, target] * unit + 0.5), 0
    for left in range(people, 0, -4):
        first, second = _draw_two_points(state, left)
        third, fourth = _draw_two_points(state, left - 2)
        for target in range(len(bounds)):
            bound = bounds[target]
            under[target] += (first < bound) + (second < bound) + (third < bound) + (fourth < bound)
    placed = 0
    for target in range(other + 1):
        entrants[target] += under[target] - placed
        flows[sex, region, target] += under[target] - placed
        placed = under[target]


@compiled_helper
def _draw_two_points(state: State, people: int) -> tuple[np.int32, np.int32]:
    """Draw two uniform integers. One with no person left for it lies beyond every bound."""
    both = np.int64(bits(state) >> np.uint64(64 - 2 * _BITS))
    first, second = both >> _BITS, both & (_POINTS - 1)
    return np.int32(first if people > 0 else _POINTS), np.int32(second if people > 1 else _POINTS)
