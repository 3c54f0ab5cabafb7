"""The linear bookkeeping of many offices, in which exits are shares of the opening cohort.

With N the opening cohort and M its net migration, the closing cohort is N + M - q (N + M / 2).
Nobody leaves or changes group in the year of arrival. Births are the rate times the mean of the
opening and closing women. For the newborn, N is the births and M has the weight 2/3.

A rate of leaving, times the years that a cohort has it, is the share that leaves. The same product
for mortality is the hazard of q, so life tables see the same rates as under any formula.
"""

from dataclasses import replace

import numpy as np

from popproj.engine.cohorts import (
    ExpectedStep,
    by_cohort,
    by_first_age,
    count_births,
    one_group_older,
)
from popproj.engine.rates import HalfStepRates, Rates
from popproj.numerics.arrays import Floats, ratio


def follow_linearly(
    people: Floats,
    rates: HalfStepRates,
    sex_shares: Floats,
    years: float,
    *,
    dying_at_birth: Floats | float = 0.0,
) -> ExpectedStep:
    """Project `people` through one step. The arguments are those of `follow_cohorts`.

    The step that is returned has the rates per person-year that give the formula's events. Where
    more than everyone would leave, everyone does: see `find_leaving_shares`.
    """
    opening = one_group_older(people)
    # The open group is two cohorts in the first half of the step.
    parts = ratio(people, by_first_age(opening), 1.0)
    parts[..., -1] *= opening[..., -1] > 0
    hazard = _sum_halves(parts, rates.early.mortality, rates.late.mortality) * years
    dying = -np.expm1(-hazard)
    dying[..., 0] += dying_at_birth * (1 - dying[..., 0])
    limits = 1 / np.maximum(find_leaving_shares(rates, years, parts), 1)

    def close(opening: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The closing cohorts, their deaths, and their person-years in each half."""
        halves = (
            (rates.early, parts * by_first_age(opening * limits)),
            (rates.late, opening * limits),
        )
        net = by_cohort(np.array([_gain(half, at_risk) for half, at_risk in halves])) * years / 2
        remaining = np.maximum(opening + net, 0)
        # The formula has half of those who left at risk, so could kill more than remain.
        deaths = np.minimum(dying * (opening + weigh_migrants(net.shape[-1]) * net), remaining)
        lived = (opening + remaining - deaths) * years / 4
        return remaining - deaths, deaths, parts * by_first_age(lived), lived

    births = count_births(rates, *close(opening)[2:], sex_shares, {}, years)
    opening[..., 0] = births
    end, deaths, early, late = close(opening)
    exits = ratio(opening * limits * years / 2, late)
    mortality = ratio(deaths, one_group_older(early) + late)
    effective = HalfStepRates(
        _per_person_year(rates.early, by_first_age(exits), by_first_age(mortality)),
        _per_person_year(rates.late, exits, mortality),
    )
    return ExpectedStep(years, effective, people, end, births, early, late)


def weigh_migrants(ages: int) -> Floats:
    """The share of the year for which each cohort's migrants are at risk of dying."""
    return np.where(np.arange(ages) == 0, 2 / 3, 1 / 2)


def find_leaving_shares(rates: HalfStepRates, years: float, parts: Floats | None = None) -> Floats:
    """The share of each cohort that emigrates, moves or changes group, by its age at the end.

    `parts` is each opening age's share of its cohort. By default the open group's two are equal.
    """
    if parts is None:
        parts = np.ones(rates.early.mortality.shape[-1])
        parts[-2:] = 1 / 2
    early, late = (half.exits - half.mortality for half in (rates.early, rates.late))
    return _sum_halves(parts, early, late) * years


def _sum_halves(parts: Floats, early: Floats, late: Floats) -> Floats:
    """A rate's mean over the step, by cohort. The newborn have none in the first half."""
    return np.asarray((one_group_older(parts * early) + late) / 2)


def _gain(rates: Rates, people: Floats) -> Floats:
    """Net migration and changes of group a year, if these people were at risk."""
    gain = rates.arrivals + rates.moves.arriving(people)
    gain += (rates.admission - rates.emigration - rates.moves.leaving) * people
    if changes := rates.changes:
        gain += changes.arriving(people)
        gain -= changes.leaving * people
    return gain


def _per_person_year(rates: Rates, exits: Floats, mortality: Floats) -> Rates:
    """Scale the rates of leaving and of admission by `exits`, and replace the death rates."""
    for component in ("emigration", "internal_migration", "subgroup_change"):
        rates = rates.scaled(component, exits)
    return replace(rates, admission=rates.admission * exits, mortality=mortality)
