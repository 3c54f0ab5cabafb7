"""Turns a year's probabilities and shares into what the engine takes."""

import numpy as np

from popproj.demography.base_population import MIN_OPEN_AGE
from popproj.errors import refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import GROUPS, Grid, all_pairs, describe_cell, product

# Nobody survives a year of this rate.
_CERTAIN_DEATH = 50.0
# Shares that were written with three decimals still add up.
_MAX_MISS = 0.005


def as_rates(grid: Grid, age_shift: float, source: str) -> Grid:
    """Convert one-year probabilities to rates.

    Each probability is that of the event if no other component acted, as in a life table.
    """
    total = grid.sum_to(grid.labels.keys() - {"destination", "new_subgroup"}).along(grid.labels)
    if total.max() >= 1:
        remedy = (
            "Give less than 1; for an open age group, the share of its people who go in a year. "
            'Or set formula = "linear", which allows 1'
        )
        raise refuse(source, f"a probability is {total.max():g}", remedy)
    rates = grid.values * ratio(-np.log1p(-total), total)
    if "age" in grid.labels:
        rates *= _double_for_newborn(grid.labels["age"], age_shift)
    return Grid(grid.labels, rates)


def as_shares_of_cohorts(
    grids: tuple[Grid, ...], age_shift: float, component: str, source: str
) -> tuple[tuple[Grid, ...], float]:
    """The factors and the age shift at which the linear formula takes these shares of a cohort.

    A share without ages holds for every cohort, the newborn too.
    """
    if component == "mortality":
        grid = product(grids)
        if (highest := grid.values.max()) > 1:
            raise refuse(source, f"a probability is {highest:g}", "Give at most 1")
        with np.errstate(divide="ignore"):
            grids = (Grid(grid.labels, np.minimum(-np.log1p(-grid.values), _CERTAIN_DEATH)),)
    ages = next((grid.labels["age"] for grid in grids if "age" in grid.labels), None)
    if ages is None:
        ages, age_shift = AgeGroups.regular(1, MIN_OPEN_AGE).labels, -0.5
    return (*grids, Grid({"age": ages}, _double_for_newborn(ages, age_shift))), age_shift


def _double_for_newborn(ages: tuple[str, ...], age_shift: float) -> Floats:
    """Children who are 0 at the end of the year were there for half of it."""
    factors = np.ones(len(ages))
    factors[0] += age_shift < 0 and AgeGroups.from_labels(ages).edges[1] == 1
    return factors


def check_child_shares(grid: Grid, kind: str, groups: tuple[str, ...], source: str) -> Grid:
    """The shares of each group's children who are in other groups. The rest are in their own.

    Counts are turned into shares.
    """
    others = product([grid, all_pairs(GROUPS, groups)])
    mothers = others.labels.keys() - {"new_subgroup"}
    total = away = others.sum_to(mothers)
    if {*GROUPS} <= grid.labels.keys():
        total = grid.sum_to(mothers)
    if kind == "count":
        if (total.values == away.values).all():
            fault = "its counts have no children who are in their mothers' groups"
            raise refuse(source, fault, "Give all births, or give shares")
        return Grid(others.labels, ratio(others.values, total.along(others.labels)))
    is_complete = total.values > away.values
    misses = np.where(is_complete, np.abs(total.values - 1), away.values - 1)
    if misses.max() > _MAX_MISS:
        cell = int(misses.argmax())
        whose = describe_cell(total.labels, cell)
        fault = f"the shares of {whose} add up to {total.values.flat[cell]:g}"
        remedy = "Make them add up to 1, or give only those of children in other groups"
        raise refuse(source, fault, remedy)
    return Grid(others.labels, others.values / np.maximum(away.along(others.labels), 1))
