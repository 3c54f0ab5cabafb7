"""Turns one forecast, in its model's age groups, into other ages, a year at a time."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import spreading, standards
from popproj.demography.base_population import MIN_OPEN_AGE, BasePopulation
from popproj.engine.cohorts import one_group_older
from popproj.errors import refuse
from popproj.numerics.arrays import Floats
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.grid import Grid, product

_PROFILES = {"fertility": spreading.FERTILITY, "mortality": spreading.MORTALITY}

Schedule = Callable[[int], list[Floats]]
"""Gives the forecast's nth year, with length one along the dimensions that it lacks.

That is one array, or one for each half of the step if the forecast is by cohort.
"""


def component_schedule(
    component: str,
    factors: Factors,
    base: BasePopulation,
    singles: Floats,
    ages: AgeGroups | None = None,
) -> Schedule:
    """The schedule of any component but internal migration.

    `singles`, [trajectory or 1, region, stratum, single age], are the people among whom an age
    group's rate holds. The schedule is in `ages`, by default the engine's.
    """
    profile = _PROFILES.get(component, spreading.MIGRATION)
    profile = spreading.ARRIVALS if factors.kind == "count" else profile
    grid = product(factors.grids)
    schedule = build_schedule(grid, ("region",), factors, profile, base, singles, ages)
    if component != "fertility":
        return schedule
    ages, weights = ages or base.ages, base.strata.select("female")[:, None]
    if "age" not in factors.labels:
        weights = weights * (overlap(ages.edges) @ standards.FERTILITY / np.diff(ages.edges))

    def for_women(year: int) -> list[Floats]:
        halves = [rates * weights for rates in schedule(year)]
        if ages.lower[0] == 0 and any(rates[..., 0].any() for rates in halves):
            raise refuse(
                "[fertility]", f"girls aged {ages.labels[0]} have children", "Give ages of mothers"
            )
        return halves

    return for_women


def is_by_cohort(factors: Factors, step: int) -> bool:
    """Whether the forecast has a value for each of the engine's cohorts."""
    if "age" not in factors.labels or step != 1 or abs(factors.age_shift) != 0.5:
        return False
    return {*np.diff(AgeGroups.from_labels(factors.labels["age"]).edges)[1:-1]} == {1}


def is_used_as_given(factors: Factors, base: BasePopulation) -> bool:
    """Whether the user has set `max_age` to the open age of their own rates, and said no more.

    That asks for the textbook's projection, in which a group's rate holds for everyone in it.
    """
    is_unstated = factors.kind == "rate" and factors.from_life_table is None
    ends_there = factors.labels.get("age", [""])[-1] == f"{base.max_age}+"
    return is_unstated and ends_there and base.max_age < MIN_OPEN_AGE


def do_infants_die_early(mortality: Factors, base: BasePopulation) -> bool:
    """Whether the youngest group's deaths come mostly in the first weeks of life."""
    if is_used_as_given(mortality, base) and mortality.labels["age"][0] == "0-4":
        return base.step == 1
    # A rate for all ages is meant as it stands, and a cohort's rate has the timing in it.
    has_ages = "age" in mortality.labels or mortality.kind == "count"
    return has_ages and not is_by_cohort(mortality, base.step)


def build_schedule(
    grid: Grid,
    places: tuple[str, ...],
    factors: Factors,
    profile: spreading.AgeProfile,
    base: BasePopulation,
    singles: Floats,
    ages: AgeGroups | None = None,
) -> Schedule:
    """The schedule of `grid`, which is all or part of `factors` and has the axes `places`."""
    values = base.strata.lay_out(grid, ("trajectory", "year", *places))
    if "age" not in grid.labels:
        return lambda year: [values[:, year if "year" in grid.labels else 0]]
    groups = AgeGroups.from_labels(grid.labels["age"])
    groups = groups.of_mothers() if profile is spreading.FERTILITY else groups
    has_cohorts = is_by_cohort(factors, base.step)
    edges = groups.at_event(0 if has_cohorts else factors.age_shift)
    target = ages or base.ages
    if ages is None and is_used_as_given(factors, base):
        target = AgeGroups((*(age for age in target.lower if age <= base.max_age), AGE_LIMIT))
    repeated = len(ages or base.ages) - len(target)

    spread: spreading.Spreader
    if factors.from_life_table:
        spread = partial(spreading.spread_life_table, edges, target)
    else:
        national = singles.sum(axis=1, keepdims=True)
        people = singles if places[0] in {"region", "origin"} & {*grid.labels} else national
        if profile is spreading.FERTILITY:
            # Women come first among the sexes.
            women = np.arange(len(base.strata)) // len(base.sexes) * len(base.sexes)
            women = women if base.groups else women[:1]
            people, national = people[:, :, women], national[:, :, women]
        if base.groups and "subgroup" not in grid.labels:
            people, national = (
                base.strata.repeat(base.strata.sum_groups(cells)) for cells in (people, national)
            )
        if len(places) == 2:
            people, national = people[:, :, None], national[:, :, None]
        if not np.array_equal(edges, target.edges):
            profile = profile.among(people, national, edges)
        spread = spreading.make_spreader(edges, profile, target)

    def schedule(year: int) -> list[Floats]:
        in_year = spread(values[:, year])
        if repeated:
            in_year = np.concatenate([in_year, in_year[..., -1:].repeat(repeated, axis=-1)], -1)
        if has_cohorts:
            return _split_into_halves(in_year, factors.age_shift > 0, profile.weights is None)
        return [in_year]

    constant = cache(schedule)
    return schedule if "year" in grid.labels else lambda _: constant(0)


def _split_into_halves(cohorts: Floats, is_by_start: bool, are_counts: bool) -> list[Floats]:
    """Turn values by age at the start or the end of the step into values for its two halves.

    Ages at the start have no value for the newborn, who take the youngest's rates.
    """
    if is_by_start and are_counts:
        return [cohorts, one_group_older(cohorts)]
    ages = np.arange(cohorts.shape[-1])
    if is_by_start:
        return [cohorts, cohorts[..., [0, *ages[:-2], ages[-1]]]]
    early, late = cohorts[..., [*ages[1:], ages[-1]]], cohorts.copy()
    if are_counts:
        # The open group is counted once, and the newborn have only the second half to arrive in.
        early[..., -1], late[..., 0] = 0, 2 * cohorts[..., 0]
    return [early, late]
