"""The people and rates of one step by sex, for everyone or for one group."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popproj.demography.base_population import BasePopulation
from popproj.demography.life_table import MortalityPattern
from popproj.numerics.arrays import Floats, ratio
from popproj.projection.loop import ScenarioStep
from popproj.tables.ages import AgeGroups

# Added to all person-years, so that where nobody lives, the cells count equally.
TINY_EXPOSURE = 1e-12


class StepCells(NamedTuple):
    """One step's people and rates, [trajectory, region, sex, age]. Ages are those at the event."""

    base: BasePopulation
    pattern: MortalityPattern
    start: Floats
    exposure: Floats
    arrivals: Floats
    mortality: Floats
    fertility: Floats
    emigration: Floats
    admission: Floats

    @classmethod
    def of(cls, step: ScenarioStep, group: str | None = None) -> "StepCells":
        """Take one group's cells, or else pool the groups' rates by their exposure."""
        base, pattern = step.context.base, step.context.mortality_pattern
        strata = base.strata
        counts = step.start, step.expected.exposure, step.rates.mean(lambda half: half.arrivals)
        rates = [*map(step.rates.of, ("mortality", "fertility", "emigration", "immigration"))]
        if not base.groups:
            return cls(base, pattern, *counts, *rates)
        if group is not None:

            def select(cells: Floats) -> Floats:
                return np.ascontiguousarray(strata.split(cells)[:, :, base.groups.index(group)])

            if pattern.relative is not None:
                pattern = replace(pattern, relative=select(pattern.relative))
            return cls(base, pattern, *map(select, (*counts, *rates)))
        weights = step.expected.exposure + TINY_EXPOSURE
        pooled = [strata.pool_groups(cells, weights) for cells in rates]
        if pattern.relative is not None:
            ages = pattern.groups.containing(pattern.ages)
            finer = strata.pool_groups(pattern.by_age(rates[0]), weights[..., ages])
            pattern = replace(pattern, relative=ratio(finer, pooled[0][..., ages], 1.0))
        return cls(base, pattern, *map(strata.sum_groups, counts), *pooled)


def sum_ages(cells: Floats, ages: AgeGroups, groups: AgeGroups) -> Floats:
    """Add the last axis, which has these `ages`, up to the wider `groups`."""
    if groups == ages:
        return cells
    return np.add.reduceat(cells, [ages.lower.index(age) for age in groups.lower], axis=-1)
