"""The course of one step in expectation: half at a cohort's first age, and half at its next.

Cohort arrays are [trajectory, region, sex, cohort]. Cohort 0 is born in the step, and cohort
a + 1 starts it in age group a. So the last two both end it in the open group.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from popproj.arrays import Floats
from popproj.engine.rates import Rates
from popproj.engine.uniformisation import evolve

Solver = Callable[[Floats, Rates, float], tuple[Floats, Floats]]


class Step(NamedTuple):
    """The population is [trajectory, region, sex, age], `flows` [trajectory, origin, destination]
    and the rest [trajectory, region, sex]."""

    population: Floats
    births: Floats
    deaths: Floats
    internal_in: Floats
    internal_out: Floats
    immigration: Floats
    emigration: Floats
    adjustment: Floats
    flows: Floats


class Half(NamedTuple):
    """Half a step: its rates, and the person-years lived at them, by cohort."""

    rates: Rates
    exposure: Floats


@dataclass(frozen=True)
class Course:
    """`start` and `end` are by cohort, `births` is [trajectory, region, sex]."""

    years: float
    start: Floats
    end: Floats
    births: Floats
    halves: tuple[Half, Half]

    def events(self, rate: Callable[[Rates], Floats]) -> Floats:
        """By cohort."""
        first, second = self.halves
        return rate(first.rates) * first.exposure + rate(second.rates) * second.exposure

    @property
    def immigrants(self) -> Floats:
        """By cohort."""
        arrivals = sum(half.rates.arrivals for half in self.halves) * self.years / 2
        return self.events(lambda rates: rates.admission) + arrivals

    @property
    def exposure(self) -> Floats:
        """By age group."""
        first, second = self.halves
        return first.exposure[..., 1:] + by_final_age(second.exposure)

    def expected(self) -> Step:
        first, second = self.halves
        arriving = first.rates.moves.arriving(first.exposure) + second.rates.moves.arriving(
            second.exposure
        )
        return Step(
            population=by_final_age(self.end),
            births=self.births,
            deaths=self.events(lambda rates: rates.mortality).sum(axis=-1),
            internal_in=arriving.sum(axis=-1),
            internal_out=self.events(lambda rates: rates.moves.leaving).sum(axis=-1),
            immigration=self.immigrants.sum(axis=-1),
            emigration=self.events(lambda rates: rates.emigration).sum(axis=-1),
            adjustment=np.zeros_like(self.births),
            flows=first.rates.moves.flows(first.exposure)
            + second.rates.moves.flows(second.exposure),
        )


def follow_cohorts(
    people: Floats,
    rates: Rates,
    sex_shares: Floats,
    years: float,
    solvers: tuple[Solver, Solver] = (evolve, evolve),
) -> Course:
    """`sex_shares` is each sex's share of births. Children enter at the middle of the step."""
    early, late = rates.by_age(_from_first_age), rates.by_age(_from_next_age)
    # Immigrants of the open age join one of its two cohorts only.
    late = replace(late, arrivals=np.concatenate([rates.arrivals, _none(rates.arrivals)], axis=-1))
    start = _from_first_age(people)
    middle, early_exposure = solvers[0](start, early, years / 2)
    end, late_exposure = solvers[1](middle, late, years / 2)

    children = (early.fertility * early_exposure + late.fertility * late_exposure).sum(axis=(2, 3))
    births = children[:, :, None] * sex_shares
    infants = rates.by_age(lambda cells: np.ascontiguousarray(cells[..., :1]))
    infants = replace(infants, arrivals=_none(infants.arrivals))
    survivors, infant_exposure = solvers[1](births[..., None], infants, years / 2)
    end[..., :1] += survivors
    late_exposure[..., :1] += infant_exposure
    return Course(
        years, start, end, births, (Half(early, early_exposure), Half(late, late_exposure))
    )


def by_final_age(cohorts: Floats) -> Floats:
    ages = cohorts[..., :-1].copy()
    ages[..., -1] += cohorts[..., -1]
    return ages


def _none(cells: Floats) -> Floats:
    return np.zeros((*cells.shape[:-1], 1))


def _from_first_age(cells: Floats) -> Floats:
    return np.concatenate([_none(cells), cells], axis=-1)


def _from_next_age(cells: Floats) -> Floats:
    return np.concatenate([cells, cells[..., -1:]], axis=-1)
