"""One step with whole people, whose mean is exactly the step in expectation.

Each resident stays, dies, emigrates or moves, with the exact chances of a first event. Whoever
enters a cell, by birth or by a move, then has the same four outcomes, with the chances that
account for the rest of the cell's expected events. That repeats until nobody moves. A change of
group is a move to another group's part of the region.
"""

from collections.abc import Sequence

import numpy as np

from popproj.engine.chance_loops import DIES, EMIGRATES, IMMIGRATES, MOVES, draw_trajectory
from popproj.engine.cohorts import (
    ExpectedStep,
    StepAccount,
    by_cohort,
    no_changes,
    sum_flows_by_group,
    with_changes,
)
from popproj.engine.event_ages import draw_ages, split_cohorts
from popproj.engine.rates import Rates, split_groups
from popproj.engine.variates import state_of
from popproj.numerics.arrays import Floats

_ROWS = {"deaths": DIES, "immigration": IMMIGRATES, "emigration": EMIGRATES}


def draw_step(
    expected: ExpectedStep, generators: Sequence[np.random.Generator], by_age: bool = False
) -> StepAccount:
    """Draw the events of a step. `generators` has one for each trajectory.

    Asking for the events `by_age` changes no other figure.
    """
    rates, half, changes = expected.rates, expected.years / 2, expected.rates.early.changes
    people = (np.asarray(expected.start, dtype=float), expected.end, expected.early, expected.late)
    halves = [
        _stack_rates(half_rates, half)
        for half_rates in (rates.early, rates.late)[: 2 - rates.are_same]
    ]
    pairs = [half_rates.moves.pair for half_rates in (rates.early, rates.late)]
    pairs = [pair if pair.ndim > 3 else pair[..., None, None] for pair in pairs]
    trajectories, regions, _ = expected.births.shape
    births, newborn_deaths, held_deaths = np.zeros((3, *expected.births.shape), np.int64)
    dying_at_birth = np.broadcast_to(expected.dying_at_birth, births.shape)
    held_means = expected.held_deaths
    # Groups that nobody changes are drawn apart, as the sexes are.
    groups = changes.groups if changes else 1
    places, sexes, ages = groups * regions, births.shape[2] // groups, expected.end.shape[-1]
    population = np.zeros((trajectories, places, sexes, ages))
    cohorts = np.zeros((trajectories, 5, places, sexes, ages if by_age else 1))
    moves = np.zeros((trajectories, 2, 2, places, sexes, ages * by_age))
    flows = np.zeros((trajectories, sexes, places, regions), np.int64)
    group_pairs = changes.pairs if changes else np.zeros((0, 2), np.int64)
    changing = expected.changes_by_half() if changes else np.zeros((2, trajectories, 0, 0, 0, 1))
    change_means = by_cohort(changing)
    changed = np.zeros(change_means.shape)
    for trajectory, rng in enumerate(generators):
        # This comes first, so that scenarios with other births still share it.
        state = state_of(rng)
        births[trajectory] = rng.poisson(expected.births[trajectory])
        newborn_deaths[trajectory] = rng.binomial(births[trajectory], dying_at_birth[trajectory])
        if expected.held:
            held_deaths[trajectory] = rng.poisson(held_means[trajectory])
        # Cohorts are drawn one at a time, so their places are laid side by side.
        cells, *by_half = (
            np.array(
                [split_groups(row[trajectory], groups).transpose(2, 3, 1, 0) for row in rows],
                order="C",
            ).reshape(len(rows), sexes, ages, places)
            for rows in (people, *halves)
        )
        newborn = (births[trajectory] - newborn_deaths[trajectory]).reshape(regions, groups, sexes)
        given = (
            cells,
            (by_half[0], by_half[-1]),
            (pairs[0][trajectory], pairs[1][trajectory]),
            (group_pairs, change_means[trajectory], changed[trajectory]),
            np.ascontiguousarray(newborn.swapaxes(0, 1)).reshape(places, sexes),
        )
        filled = (part[trajectory] for part in (population, cohorts, flows, moves))
        draw_trajectory(state, state_of(rng), *given, *filled)
    population, cohorts, moves = (_by_region(part, groups) for part in (population, cohorts, moves))
    by_sex = flows.reshape(trajectories, sexes, groups, regions, regions).swapaxes(1, 2)
    by_sex = by_sex.reshape(trajectories, -1, regions, regions)
    events, cells_by_age = cohorts.sum(axis=-1), {}
    if by_age:
        drawn = {name: cohorts[:, row] for name, row in _ROWS.items()}
        cells_by_age = draw_ages(expected, drawn, births, newborn_deaths, held_deaths, generators)
        cells_by_age["internal_out"], cells_by_age["internal_in"] = np.moveaxis(moves, 0, 2)
    account = StepAccount(
        population=population,
        births=births.astype(float),
        deaths=events[:, DIES] + newborn_deaths + held_deaths,
        internal_in=by_sex.sum(axis=2, dtype=float).swapaxes(1, 2),
        internal_out=events[:, MOVES],
        immigration=events[:, IMMIGRATES],
        emigration=events[:, EMIGRATES],
        adjustment=held_deaths.astype(float),
        flows=sum_flows_by_group(by_sex, rates.early.groups),
        changes=no_changes(expected.births, rates.early.groups),
        by_age=cells_by_age,
    )
    if not changes:
        return account
    changed_by_half = split_cohorts(changed, changing, generators) if by_age else None
    account = with_changes(account, changes, changed, changed_by_half)
    return account._replace(internal_out=account.internal_out - account.subgroup_out)


def _by_region(cells: Floats, groups: int) -> Floats:
    """Turn [..., place, sex, age] into [..., region, each group's sexes, age]."""
    *outer, places, sexes, ages = cells.shape
    by_group = cells.reshape(*outer, groups, places // groups, sexes, ages).swapaxes(-3, -4)
    return by_group.reshape(*outer, places // groups, groups * sexes, ages)


def _stack_rates(rates: Rates, years: float) -> tuple[Floats, ...]:
    """The rows of one half step, as the loops number them."""
    hazard, moves = years * rates.exits + 1e-300, rates.moves
    leaving = -np.expm1(-hazard)
    moving = moves.leaving + rates.changes.leaving if rates.changes else moves.leaving
    return (
        *(leaving, years * leaving / hazard, moving, rates.emigration, rates.mortality),
        *(rates.admission, years * rates.arrivals, moves.origin, moves.destination),
    )
