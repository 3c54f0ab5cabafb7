"""The indicators of one step. Each is [trajectory, region], with the country as one more region."""

import numpy as np

from popproj.arrays import Floats
from popproj.demography import indicators
from popproj.demography.base import Base
from popproj.workflow.stepping import Moment


def step_indicators(moment: Moment, base: Base) -> dict[str, Floats]:
    course, rates, ages = moment.course, moment.course.rates, base.ages
    # Where nobody lives, the regions count equally.
    exposure = course.exposure + 1e-12
    national = exposure.sum(axis=1, keepdims=True)

    def with_mean(rate: Floats) -> Floats:
        mean = np.einsum("trsa,trsa->tsa", rate, exposure)[:, None] / national
        return np.concatenate([rate, mean], axis=1)

    # A single age may have nobody in it, so rates of migration are those of five-year groups.
    groups = ages.coarsened(5)
    adding = np.equal.outer(np.array(ages.lower) // 5, range(len(groups))).astype(float)

    def pooled(cells: Floats) -> Floats:
        sums = cells.reshape(len(cells), -1, len(ages)) @ adding
        return _with_total(sums.reshape(*cells.shape[:3], -1))

    arrivals = rates.arrivals * course.years + rates.admission * exposure
    person_years, everyone = pooled(exposure), _with_total(moment.start.sum(axis=2))
    young, old = indicators.dependency_ratios(everyone, ages)
    expectancy = indicators.life_expectancy(with_mean(rates.mortality), ages)
    measures = {
        "tfr": indicators.total_fertility(with_mean(rates.fertility), ages).sum(axis=2),
        **indicators.by_sex("e0", expectancy, base.sexes),
        "median_age": indicators.median_age(everyone, ages),
        "child_dependency_ratio": young,
        "old_age_dependency_ratio": old,
    }
    for name, events in (("arrival", arrivals), ("departure", rates.emigration * exposure)):
        moves = pooled(events) / person_years
        measures |= indicators.total_migration_rates(
            f"total_{name}_rate", moves, groups, base.sexes
        )
    return measures


def _with_total(cells: Floats) -> Floats:
    return np.concatenate([cells, cells.sum(axis=1, keepdims=True)], axis=1)
