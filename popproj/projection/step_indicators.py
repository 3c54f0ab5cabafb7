"""The indicators of one step. Each is [trajectory, region], with the country as one more region."""

import numpy as np

from popproj.demography import indicators
from popproj.numerics.arrays import Floats
from popproj.projection.step_cells import TINY_EXPOSURE, StepCells


def compute_step_indicators(step: StepCells) -> dict[str, Floats]:
    """Total fertility, life expectancy, the age structure and total migration rates, by name."""
    base, ages, mortality, fertility = step.base, step.base.ages, step.mortality, step.fertility
    # A single age may have nobody in it, so rates of migration are those of five-year groups.
    groups = ages.coarsened(5)
    lived = step.exposure + TINY_EXPOSURE
    members = (groups.containing(ages)[:, None] == np.arange(len(groups))).astype(float)
    by_group = (
        (cells.reshape(len(lived), -1, len(ages)) @ members).reshape(*lived.shape[:3], -1)
        for cells in (
            lived,
            lived * step.admission + step.arrivals * base.step,
            lived * step.emigration,
        )
    )

    everyone = _append_nation(step.start.sum(axis=2))
    young, old = indicators.dependency_ratios(everyone, ages)
    national_mortality, national_fertility = (
        np.einsum("trsa,trsa->tsa", lived, rates)[:, None] / lived.sum(axis=1, keepdims=True)
        for rates in (mortality, fertility)
    )
    pattern = step.pattern
    if pattern.relative is not None:
        national_mortality = pattern.pool_regions(mortality, lived)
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


def _append_nation(cells: Floats) -> Floats:
    return np.concatenate([cells, cells.sum(axis=1, keepdims=True)], axis=1)
