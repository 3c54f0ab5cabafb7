"""One step with whole people, whose mean is exactly the step in expectation.

Each resident stays, dies, emigrates or moves, with the exact chances of a first event. Whoever
enters a cell, by birth or by a move, then has the same four outcomes, with the chances that
account for the rest of the cell's expected events. That repeats until nobody moves. A change of
group is a move to another group's part of the region.
"""

from itertools import accumulate, count

import numpy as np

from popproj.engine.cohorts import (
    ExpectedStep,
    StepAccount,
    by_first_age,
    no_changes,
    one_group_older,
    with_changes,
)
from popproj.engine.event_ages import draw_ages, split_cohorts
from popproj.engine.movers import DIES, EMIGRATES, MOVES, STAYS, draw_movers
from popproj.engine.rates import Rates
from popproj.engine.variates import derive_keys, draw_binomials, draw_multinomials, draw_poissons
from popproj.numerics.arrays import Floats, Integers


def draw_step(expected: ExpectedStep, keys: Integers, by_age: bool = False) -> StepAccount:
    """Draw the events of a step. `keys` has a random number for each trajectory.

    Asking for the events `by_age` changes no other figure.
    """
    streams = (derive_keys(keys, index) for index in count())
    early, late, half = expected.rates.early, expected.rates.late, expected.years / 2
    births = draw_poissons(next(streams), expected.births)
    ones = np.ones(births.shape)
    newborn_deaths = draw_binomials(next(streams), births, expected.dying_at_birth * ones, ones)
    held_deaths = draw_poissons(next(streams), expected.held_deaths)
    arriving = one_group_older(early.admission * expected.early + half * early.arrivals)
    arriving += late.admission * expected.late + half * late.arrivals
    immigrants = draw_poissons(next(streams), arriving)

    chances = _find_first_chances(expected)
    events = _draw_first_events(next(streams), expected.start, chances)
    entrants = immigrants.copy()
    entrants[..., 0] += births - newborn_deaths
    remaining = _find_remaining_events(expected, chances)
    moved = draw_movers(expected, next(streams), entrants, remaining, events, by_age)

    totals, cells_by_age = events.sum(axis=-1), {}
    generators = (
        [np.random.default_rng(key) for key in next(streams).view(np.uint64)] if by_age else []
    )
    if by_age:
        drawn = {"deaths": events[:, :, DIES], "emigration": events[:, :, EMIGRATES]}
        drawn["immigration"] = immigrants
        cells_by_age = draw_ages(expected, drawn, births, newborn_deaths, held_deaths, generators)
        cells_by_age["internal_out"], cells_by_age["internal_in"] = moved.by_age
    account = StepAccount(
        population=np.ascontiguousarray(events[:, :, STAYS]),
        births=births,
        deaths=totals[:, :, DIES] + newborn_deaths + held_deaths,
        internal_in=totals.sum(axis=2) - expected.start.sum(axis=-1) - entrants.sum(axis=-1),
        internal_out=totals[:, :, MOVES],
        immigration=immigrants.sum(axis=-1),
        emigration=totals[:, :, EMIGRATES],
        adjustment=held_deaths,
        flows=moved.flows.reshape(len(keys), -1, births.shape[1]),
        changes=no_changes(births, early.groups),
        by_age=cells_by_age,
    )
    if not early.changes:
        return account
    by_half = (
        split_cohorts(moved.changes, expected.changes_by_half(), generators) if by_age else None
    )
    account = with_changes(account, early.changes, moved.changes, by_half)
    return account._replace(
        internal_in=account.internal_in - account.subgroup_in,
        internal_out=account.internal_out - account.subgroup_out,
    )


def _list_exits(rates: Rates) -> tuple[Floats, Floats, Floats]:
    """The rates of the outcomes before `STAYS`."""
    moving = rates.moves.leaving + rates.changes.leaving if rates.changes else rates.moves.leaving
    return moving, rates.emigration, rates.mortality


def _find_first_chances(expected: ExpectedStep) -> list[Floats]:
    """A resident's chance of each outcome as their first, by age at the start of the step."""

    def in_half(rates: Rates) -> list[Floats]:
        hazard = -expected.years / 2 * rates.exits - 1e-300
        change = np.expm1(hazard)
        time = expected.years / 2 * change / hazard
        return [*(rate * time for rate in _list_exits(rates)), 1 + change]

    first = in_half(expected.rates.early)
    second = first if expected.rates.are_same else in_half(expected.rates.late)
    chances = [first[STAYS] * by_first_age(chance) for chance in second]
    for outcome in range(STAYS):
        chances[outcome] += first[outcome]
    return chances


def _draw_first_events(keys: Integers, people: Floats, chances: list[Floats]) -> Floats:
    """Draw the residents' outcomes, [trajectory, region, outcome, sex, age at the end]."""
    bounds = np.stack(list(accumulate(chances)), axis=2)
    return one_group_older(draw_multinomials(keys, people, bounds))


def _find_remaining_events(expected: ExpectedStep, chances: list[Floats]) -> Floats:
    """The expected outcomes of entrants, as running sums with the axes of the events."""
    start, rates = expected.start, expected.rates
    remaining = np.empty((*start.shape[:2], len(chances), *start.shape[2:]))
    means = [
        one_group_older(early * expected.early - start * chance) + late * expected.late
        for early, late, chance in zip(
            _list_exits(rates.early), _list_exits(rates.late), chances[:STAYS], strict=True
        )
    ]
    means.append(expected.end - one_group_older(start * chances[STAYS]))
    # Rounding may take a mean just below zero.
    for outcome, total in enumerate(accumulate(np.maximum(mean, 0) for mean in means)):
        remaining[:, :, outcome] = total
    return remaining
