"""Puts a forecast into single ages as the engine does, and gives its cohorts' probabilities."""

from dataclasses import dataclass, replace

import numpy as np

from popproj.components.age_schedules import (
    Schedule,
    build_schedule,
    component_schedule,
    do_infants_die_early,
)
from popproj.components.factors import Factors
from popproj.demography import spreading, standards
from popproj.demography.base_population import BasePopulation
from popproj.demography.life_table import MortalityPattern
from popproj.numerics.arrays import Floats, ratio
from popproj.projection.schedules import MOVE_PLACES
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import DIMENSIONS, PLACES, Grid, Labels, product, shape_of

# So few people that they matter only where nobody lives.
_PRIOR_PEOPLE = 1e-9


@dataclass(frozen=True)
class SingleAges:
    """A component's forecast in the ages of an annual `base`.

    `halves` has its factors, or those of each half of the year if the forecast is by cohort.
    `people`, [trajectory or 1, region, group, sex, single age], weight the ages in an age group.
    """

    component: str
    forecast: Factors
    base: BasePopulation
    people: Floats
    cells: Labels
    halves: list[tuple[Grid, ...]]

    @classmethod
    def of(
        cls, component: str, forecast: Factors, base: BasePopulation, people: Floats, cells: Labels
    ) -> "SingleAges":
        """Spread a forecast over `cells`, which have the ages of `base`."""
        if not {*PLACES} & cells.keys():
            people = people.sum(axis=1, keepdims=True)
        weights = base.strata.split(people)
        if "sex" not in cells and component != "fertility":
            people = weights.sum(axis=3).repeat(len(base.sexes) if base.groups else 1, axis=2)
        schedules: list[tuple[tuple[str, ...], Schedule]]
        if component == "internal_migration":
            sides = forecast.migration_factors(base.regions)
            schedules = [
                (places, build_schedule(grid, places, forecast, spreading.MIGRATION, base, people))
                for places, grid in zip(MOVE_PLACES, sides, strict=True)
            ]
        else:
            schedules = [(("region",), component_schedule(component, forecast, base, people))]
        factors = [_tabulate(schedule, places, cells, base) for places, schedule in schedules]
        halves = [
            tuple(versions[half] for versions in factors)
            for half in (0, -1)[: max(map(len, factors))]
        ]
        return cls(component, forecast, base, weights, cells, halves)

    def times(self, grids: list[Grid]) -> "SingleAges":
        return replace(self, halves=[(*half, *grids) for half in self.halves])

    def list_factors(self, ages: AgeGroups) -> tuple[Grid, ...]:
        """The factors by age at the event. They stay apart unless a mean has to be taken."""
        if len(self.halves) == 1 and {*ages.labels} <= {*self.base.ages.labels}:
            return tuple(
                grid.select("age", ages.labels) if "age" in grid.labels else grid
                for grid in self.halves[0]
            )
        halves = self._multiply()
        mean = Grid(halves[0].labels, np.mean([half.values for half in halves], axis=0))
        if self.forecast.kind == "count":
            return (_add_up(mean, self._membership(self.base.ages.lower, ages), ages),)
        return (self._average(mean, self._weigh_ages(), self.base.ages.lower, ages),)

    def compute_probabilities(self, ages: AgeGroups) -> Grid:
        """Each cohort's probability of the event in a year, if no other component acted.

        Cohorts go by their age at the end of the year, so those aged 0 were born during it.
        """
        halves = self._multiply()
        early, late = halves[0], halves[-1]
        first, second, dying_at_birth = early.values, late.values, np.zeros(())
        if self.component == "mortality" and do_infants_die_early(self.forecast, self.base):
            pattern = MortalityPattern(self.base.ages, self.base.ages, None, True)
            dying_at_birth, steady = pattern.split_first_group((first + second) / 2)
            first, second = (
                np.concatenate([steady[..., None], half[..., 1:]], -1) for half in (first, second)
            )
        # A cohort spends half the year at each of two ages. The newborn have only the second half.
        hazards = np.concatenate([np.zeros_like(first[..., :1]), first], axis=-1) / 2
        hazards += np.concatenate([second, second[..., -1:]], axis=-1) / 2
        axes = [axis for axis, name in enumerate(early.labels) if name == "destination"]
        total = hazards.sum(axis=tuple(axes), keepdims=True)
        chances = hazards * ratio(-np.expm1(-total), total)
        chances[..., 0] += dying_at_birth * (1 - chances[..., 0])
        final_ages = tuple(range(len(self.base.ages) + 1))
        people = self._weigh_ages()
        cohorts = Grid({**early.labels, "age": final_ages}, chances)
        return self._average(cohorts, people[..., [0, *final_ages[:-1]]], final_ages, ages)

    def _multiply(self) -> list[Grid]:
        return [product(half).broadcast_to(self.cells) for half in self.halves]

    def _weigh_ages(self) -> Floats:
        people = self.people + _PRIOR_PEOPLE * standards.SURVIVORS
        return np.asarray(np.vecdot(people[..., None, :], overlap(self.base.ages.edges)))

    def _membership(self, lower: tuple[int, ...], ages: AgeGroups) -> Floats:
        """Which of the cells that start at `lower` are in each group, [group, cell]."""
        membership = overlap(ages.edges)[:, lower]
        # Groups above the engine's open one take its value.
        membership[np.array(ages.lower) > lower[-1], -1] = 1
        return membership

    def _average(self, grid: Grid, people: Floats, lower: tuple[int, ...], ages: AgeGroups) -> Grid:
        place = "origin" if "origin" in grid.labels else "region"
        names = ("trajectory", place, "subgroup", "sex", "age")
        absent = tuple(axis for axis, name in enumerate(names) if name not in grid.labels)
        people = people[..., :1, :] if self.component == "fertility" else people
        people = people.sum(axis=absent, keepdims=True)
        shape = [people.shape[names.index(name)] if name in names else 1 for name in grid.labels]
        weights, membership = people.reshape(shape), self._membership(lower, ages)
        totals = _add_up(Grid(grid.labels, grid.values * weights), membership, ages)
        return Grid(totals.labels, totals.values / (weights @ membership.T))


def _add_up(grid: Grid, membership: Floats, ages: AgeGroups) -> Grid:
    return Grid({**grid.labels, "age": ages.labels}, grid.values @ membership.T)


def _tabulate(
    schedule: Schedule, places: tuple[str, ...], cells: Labels, base: BasePopulation
) -> list[Grid]:
    """A schedule in all years as a grid, or as one for each half of the year."""
    names = ("trajectory", "year", *places, "subgroup", "sex", "age")
    grids = []
    for in_years in zip(*map(schedule, range(len(cells["year"]))), strict=True):
        values = np.stack(in_years, axis=1)
        values = values[..., None, :, :] if values.shape[-2] == 1 else base.strata.split(values)
        values = values if "subgroup" in cells else values[..., :1, :, :]
        # Fertility has no sex in a forecast, and women come first in a schedule.
        values = values if "sex" in cells else values[..., :1, :]
        sizes = dict(zip(names, values.shape, strict=True))
        labels = {
            name: cells[name]
            for name in DIMENSIONS
            if name in cells and sizes.get(name) == len(cells[name])
        }
        grids.append(Grid(labels, values.reshape(shape_of(labels))))
    return grids
