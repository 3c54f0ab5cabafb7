"""Turns the forecasts of changes of group, and of children's groups, into the engine's arrays."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from popproj.components.age_schedules import Schedule, build_schedule
from popproj.components.factors import Factors
from popproj.demography import spreading
from popproj.demography.base_population import BasePopulation
from popproj.numerics.arrays import Floats, Integers
from popproj.tables.ages import AgeGroups, midpoints
from popproj.tables.grid import GROUPS, Grid, product


def schedule_changes(
    factors: Factors, base: BasePopulation, singles: Floats
) -> tuple[Integers, Schedule] | None:
    """The pairs of groups that have changes, and their rates [trajectory, region, pair, sex, age].

    Only a factor without trajectories can rule a pair out, so all chunks have the same pairs.
    """
    is_possible = np.ones((len(base.groups),) * 2, bool)
    for grid in (grid for grid in factors.grids if "trajectory" not in grid.labels):
        is_possible &= grid.sum_to(GROUPS).along(GROUPS) > 0
    pairs, schedules = np.argwhere(is_possible), []
    alone = replace(base, groups=())
    for old, new in pairs:
        grid = product([_select_pair(grid, base, old, new) for grid in factors.grids])
        people = base.strata.split(singles)[:, :, old]
        schedules.append(
            build_schedule(grid, ("region",), factors, spreading.MIGRATION, alone, people)
        )

    def schedule(year: int) -> list[Floats]:
        halves = zip(*(each(year) for each in schedules), strict=True)
        return [np.stack(np.broadcast_arrays(*half), axis=2) for half in halves]

    return (pairs, schedule) if schedules else None


def _select_pair(grid: Grid, base: BasePopulation, *pair: int) -> Grid:
    for name, index in zip(GROUPS, pair, strict=True):
        grid = grid.select(name, [base.groups[index]]) if name in grid.labels else grid
    return grid.sum_to(grid.labels.keys() - GROUPS)


def schedule_children(factors: Factors, base: BasePopulation) -> Callable[[range], Floats]:
    """A function that gives `Rates.child_groups` for some years of the forecast."""
    grid = product(factors.grids)
    shares = grid.along(("trajectory", "year", "region", *GROUPS, "age"))
    ages = np.zeros(1, int)
    if "age" in grid.labels:
        edges = AgeGroups.from_labels(grid.labels["age"]).at_event(factors.age_shift)
        ages = np.searchsorted(edges[1:-1], midpoints(np.array(base.ages.edges)), side="right")

    def in_years(years: range) -> Floats:
        others = shares[:, years if "year" in grid.labels else [0]].mean(axis=1)[..., ages]
        rest = (1 - others.sum(axis=3, keepdims=True)).clip(0)
        return np.asarray(others + rest * np.eye(len(base.groups))[..., None])

    return in_years
