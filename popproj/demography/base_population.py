"""The population from which a projection starts, and the cells and steps that it has."""

from dataclasses import dataclass

from popproj.demography.graduation import drawn_people
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.tables.ages import AgeGroups


@dataclass(frozen=True)
class BasePopulation:
    """`years` are those in which a step starts. `given_ages` are the input's own groups."""

    regions: tuple[str, ...]
    sexes: tuple[str, ...]
    ages: AgeGroups
    years: tuple[int, ...]
    step: int
    people: Floats  # [region, sex, age]
    national: Floats  # [sex, single age], to the oldest age there is
    sex_shares: Floats  # [sex], of births
    given_ages: AgeGroups

    def drawn(self, seed: int, trajectory: int) -> Floats:
        """Whole people, with this trajectory's own split of the given age groups."""
        rng = random_stream(seed, "base", trajectory)
        return drawn_people(self.people, self.ages, self.given_ages, rng)
