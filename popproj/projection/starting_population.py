"""The population from which each trajectory starts."""

from typing import NamedTuple

import numpy as np

from popproj.components.age_schedules import component_schedule
from popproj.components.factors import Factors
from popproj.demography import standards
from popproj.demography.base_population import BasePopulation
from popproj.demography.graduation import draw_whole_people
from popproj.demography.open_group import OpenGroup
from popproj.demography.spreading import SINGLE_AGES
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream

# The open group's ages and its death rates by age depend on each other.
_ROUNDS = 4


class StartingPopulation(NamedTuple):
    """The ordinary people at the base date.

    `people` is [trajectory, region, sex, age], in the engine's ages. `singles` has their expected
    numbers by single age, and one trajectory if all have the same.
    """

    people: Floats
    singles: Floats


def draw_starting_population(
    base: BasePopulation, mortality: Factors, trajectories: range, seed: int, chance: bool
) -> StartingPopulation:
    """Split the open group by each trajectory's mortality and, with `chance`, draw whole people."""
    singles, errors = base.singles[None], None
    if group := base.open_group:
        if chance:
            streams = (random_stream(seed, "open group", number) for number in trajectories)
            errors = np.stack([group.draw_errors(rng) for rng in streams], axis=1)
        singles = _split_open_group(base, group, mortality, errors)
    expected = np.add.reduceat(singles, base.ages.lower, axis=-1)
    people = np.array(np.broadcast_to(expected, (len(trajectories), *expected.shape[1:])))
    for cells, number in zip(people, trajectories, strict=True) if chance else ():
        rng = random_stream(seed, "base", number)
        cells[...] = draw_whole_people(cells, base.ages, base.given_ages, rng)
    return StartingPopulation(people, singles)


def _split_open_group(
    base: BasePopulation, group: OpenGroup, mortality: Factors, errors: Floats | None
) -> Floats:
    closed, oldest = np.split(base.singles, [group.age], axis=-1)

    def split(death_rates: Floats, errors: Floats | None) -> Floats:
        people = oldest.sum(axis=-1, keepdims=True) * group.shares(death_rates, errors)
        return np.concatenate(
            [np.broadcast_to(closed, (*people.shape[:-1], group.age)), people], -1
        )

    death_rates = standards.MORTALITY[None, None, None]
    # Counts of deaths, and rates without ages, say nothing of survival among the old.
    for _ in range(_ROUNDS if mortality.kind == "rate" and "age" in mortality.labels else 0):
        singles = split(death_rates, None)
        schedule = component_schedule("mortality", mortality, base, singles, SINGLE_AGES)
        death_rates = np.mean(schedule(0), axis=0)
    return split(death_rates, errors)
