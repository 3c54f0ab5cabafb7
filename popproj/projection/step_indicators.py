"""The indicators of one step. Each is [trajectory, region], with the country as one more region."""

import numpy as np

from popproj.demography import indicators
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled
from popproj.projection.step_cells import TINY_EXPOSURE, StepCells


def step_indicators(step: StepCells) -> dict[str, Floats]:
    """Total fertility, life expectancy, the age structure and total migration rates, by name."""
    base, ages, mortality, fertility = step.base, step.base.ages, step.mortality, step.fertility
    # A single age may have nobody in it, so rates of migration are those of five-year groups.
    groups = ages.coarsened(5)
    by_age, by_group = _sum_events(
        step.exposure,
        (mortality, fertility, step.emigration, step.admission),
        step.arrivals,
        float(base.step),
        np.searchsorted(ages.edges, groups.edges),
    )

    everyone = _append_nation(step.start.sum(axis=2))
    young, old = indicators.dependency_ratios(everyone, ages)
    national_mortality, national_fertility = by_age[1:] / by_age[0]
    pattern = step.pattern
    if pattern.relative is not None:
        national_mortality = pattern.pool_regions(mortality, step.exposure + TINY_EXPOSURE)
    death_rates = (pattern.by_age(mortality), national_mortality)
    expectancy = np.hstack([indicators.life_expectancy(part, pattern.ages) for part in death_rates])
    total_fertility = np.hstack(
        [indicators.total_fertility(part, ages) for part in (fertility, national_fertility)]
    )
    measures = {
        "tfr": total_fertility.sum(axis=2),
        **indicators.by_sex("e0", expectancy, base.sexes),
        "median_age": indicators.median_age(everyone, ages),
        "child_dependency_ratio": young,
        "old_age_dependency_ratio": old,
    }
    person_years, *migrants = map(_append_nation, by_group)
    for name, events in zip(("arrival", "departure"), migrants, strict=True):
        measures |= indicators.total_migration_rates(
            f"total_{name}_rate", events / person_years, groups, base.sexes
        )
    return measures


@compiled
def _sum_events(
    exposure: Floats, rates: tuple[Floats, ...], arrivals: Floats, years: float, edges: Integers
) -> tuple[Floats, Floats]:
    """Add up person-years and events, over regions and over age groups.

    The first result has the nation's person-years, deaths and births by age. The second has each
    region's person-years, arrivals and departures in the age groups between `edges`.
    """
    trajectories, regions, sexes, ages = exposure.shape
    mortality, fertility, emigration, admission = rates
    by_age = np.zeros((3, trajectories, 1, sexes, ages))
    by_group = np.empty((3, trajectories, regions, sexes, len(edges) - 1))
    for trajectory, region, sex in np.ndindex(trajectories, regions, sexes):
        lived, arriving = exposure[trajectory, region, sex], arrivals[trajectory, region, sex]
        death_rate = mortality[trajectory, region, sex]
        birth_rate = fertility[trajectory, region, sex]
        emigration_rate = emigration[trajectory, region, sex]
        admission_rate = admission[trajectory, region, sex]
        for age in range(ages):
            by_age[0, trajectory, 0, sex, age] += lived[age] + TINY_EXPOSURE
            by_age[1, trajectory, 0, sex, age] += (lived[age] + TINY_EXPOSURE) * death_rate[age]
            by_age[2, trajectory, 0, sex, age] += (lived[age] + TINY_EXPOSURE) * birth_rate[age]
        for group in range(len(edges) - 1):
            total = arrived = departed = 0.0
            for age in range(np.uint64(edges[group]), np.uint64(edges[group + 1])):
                total += lived[age] + TINY_EXPOSURE
                arrived += (lived[age] + TINY_EXPOSURE) * admission_rate[age] + arriving[
                    age
                ] * years
                departed += (lived[age] + TINY_EXPOSURE) * emigration_rate[age]
            by_group[0, trajectory, region, sex, group] = total
            by_group[1, trajectory, region, sex, group] = arrived
            by_group[2, trajectory, region, sex, group] = departed
    return by_age, by_group


def _append_nation(cells: Floats) -> Floats:
    return np.concatenate([cells, cells.sum(axis=1, keepdims=True)], axis=1)
