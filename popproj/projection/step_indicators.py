"""The indicators of one step. Each is [trajectory, region], with the country as one more region."""

from collections.abc import Callable

import numpy as np

from popproj.demography import indicators
from popproj.demography.base_population import BasePopulation
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled
from popproj.projection.loop import ScenarioStep
from popproj.tables.ages import AgeGroups

# Added to all person-years, so that where nobody lives, the cells count equally.
_NOBODY = 1e-12


def step_indicators(step: ScenarioStep, base: BasePopulation) -> dict[str, Floats]:
    expected, rates, ages = step.expected, step.expected.rates, base.ages
    mortality, fertility = rates.of("mortality"), rates.of("fertility")
    # A single age may have nobody in it, so rates of migration are those of five-year groups.
    groups = ages.coarsened(5)
    by_age, by_group = _sums(
        expected.exposure,
        (mortality, fertility, rates.of("emigration"), rates.of("immigration")),
        rates.mean(lambda own: own.arrivals),
        float(expected.years),
        np.searchsorted(ages.edges, groups.edges),
    )

    def with_nation(
        measure: Callable[[Floats, AgeGroups], Floats], rate: Floats, events: Floats
    ) -> Floats:
        return np.concatenate([measure(rate, ages), measure(events / by_age[0], ages)], axis=1)

    everyone = _with_total(step.start.sum(axis=2))
    young, old = indicators.dependency_ratios(everyone, ages)
    expectancy = with_nation(indicators.life_expectancy, mortality, by_age[1])
    measures = {
        "tfr": with_nation(indicators.total_fertility, fertility, by_age[2]).sum(axis=2),
        **indicators.by_sex("e0", expectancy, base.sexes),
        "median_age": indicators.median_age(everyone, ages),
        "child_dependency_ratio": young,
        "old_age_dependency_ratio": old,
    }
    person_years, *migrants = map(_with_total, by_group)
    for name, events in zip(("arrival", "departure"), migrants, strict=True):
        measures |= indicators.total_migration_rates(
            f"total_{name}_rate", events / person_years, groups, base.sexes
        )
    return measures


@compiled
def _sums(
    exposure: Floats, rates: tuple[Floats, ...], arrivals: Floats, years: float, edges: Integers
) -> tuple[Floats, Floats]:
    """Person-years, deaths and births over regions; person-years, arrivals and departures over
    the ages between `edges`."""
    trajectories, regions, sexes, ages = exposure.shape
    by_age = np.zeros((3, trajectories, 1, sexes, ages))
    by_group = np.empty((3, trajectories, regions, sexes, len(edges) - 1))
    for own, place, sex in np.ndindex(trajectories, regions, sexes):
        lived, arriving = exposure[own, place, sex], arrivals[own, place, sex]
        dying, bearing = rates[0][own, place, sex], rates[1][own, place, sex]
        leaving, admitted = rates[2][own, place, sex], rates[3][own, place, sex]
        for age in range(ages):
            by_age[0, own, 0, sex, age] += lived[age] + _NOBODY
            by_age[1, own, 0, sex, age] += (lived[age] + _NOBODY) * dying[age]
            by_age[2, own, 0, sex, age] += (lived[age] + _NOBODY) * bearing[age]
        for group in range(len(edges) - 1):
            total = came = went = 0.0
            for age in range(np.uint64(edges[group]), np.uint64(edges[group + 1])):
                total += lived[age] + _NOBODY
                came += (lived[age] + _NOBODY) * admitted[age] + arriving[age] * years
                went += (lived[age] + _NOBODY) * leaving[age]
            by_group[0, own, place, sex, group] = total
            by_group[1, own, place, sex, group] = came
            by_group[2, own, place, sex, group] = went
    return by_age, by_group


def _with_total(cells: Floats) -> Floats:
    return np.concatenate([cells, cells.sum(axis=1, keepdims=True)], axis=1)
