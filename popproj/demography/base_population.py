"""The population from which a projection starts."""

from dataclasses import dataclass

from popproj.demography.graduation import draw_whole_people
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.tables.ages import AgeGroups


@dataclass(frozen=True)
class BasePopulation:
    """The jump-off population, with the cells and steps of the projection.

    `years` are those in which a step starts. `ages` are the engine's age groups, and `given_ages`
    those of the input.
    """

    regions: tuple[str, ...]
    sexes: tuple[str, ...]
    ages: AgeGroups
    years: tuple[int, ...]
    step: int
    people: Floats  # [region, sex, age]
    national: Floats  # [sex, single age], to the oldest age there is
    sex_shares: Floats  # [sex], of births
    given_ages: AgeGroups

    def draw_people(self, seed: int, trajectory: int) -> Floats:
        """Draw whole people for one trajectory, splitting the given age groups at random."""
        rng = random_stream(seed, "base", trajectory)
        return draw_whole_people(self.people, self.ages, self.given_ages, rng)
