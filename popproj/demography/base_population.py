"""The population from which a projection starts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from popproj.demography.graduation import graduate
from popproj.demography.open_group import OpenGroup
from popproj.numerics.arrays import Floats
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.strata import Strata

MIN_OPEN_AGE = 100
"""The engine and the life tables follow people at least to this age, whatever is stored."""


@dataclass(frozen=True)
class BasePopulation:
    """The jump-off population, with the cells and steps of the projection.

    `years` are those in which a step starts. `ages` are the engine's age groups, and `given_ages`
    those of the input. Results have an open group from `max_age`. If there is an `open_group`, its
    ages in `singles` are a first guess, which each trajectory replaces.
    """

    regions: tuple[str, ...]
    sexes: tuple[str, ...]
    ages: AgeGroups
    max_age: int
    years: tuple[int, ...]
    step: int
    singles: Floats  # [region, stratum, single age], to the oldest age there is
    sex_shares: Floats  # [stratum], of a group's births
    given_ages: AgeGroups
    open_group: OpenGroup | None
    groups: tuple[str, ...] = ()
    group_column: str | None = None

    @cached_property
    def strata(self) -> Strata:
        """The axis after the regions, which has each group's sexes."""
        return Strata(self.groups, self.sexes)

    @cached_property
    def people(self) -> Floats:
        """The people in the engine's cells, [region, stratum, age]."""
        return np.asarray(self.singles @ overlap(self.ages.edges).T)

    @property
    def forecast_years(self) -> Floats:
        """The calendar years of the forecast, [step, year of the step]."""
        return np.asarray(np.add.outer(self.years, range(self.step)), dtype=float)

    def stored_ages(self, width: int = 1) -> AgeGroups:
        """The age groups of results, at least `width` years wide."""
        return AgeGroups.regular(self.step, self.max_age).coarsened(width)

    def without(self, people: Floats) -> "BasePopulation":
        """The population less some people, [region, sex, single age].

        The rest are graduated anew, so that a bulge of students leaves no trace in other ages.
        """
        groups = (self.singles - people) @ overlap(self.given_ages.edges).T
        return replace(self, singles=graduate(groups.clip(0), self.given_ages))
