"""Scales a component's rates until its national count is a given one."""

import numpy as np

from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import follow_cohorts
from popproj.engine.rates import HalfStepRates
from popproj.errors import refuse
from popproj.numerics.arrays import Floats, ratio

_ROUNDS, _TOLERANCE, _LARGEST_FACTOR = 60, 1e-7, 100.0


def scaled(rates: HalfStepRates, factors: dict[str, Floats]) -> HalfStepRates:
    """By one factor for each component and trajectory."""
    for component, factor in factors.items():
        rates = rates.scaled(component, factor[:, None, None, None])
    return rates


def factors_to_meet(
    totals: dict[str, Floats],
    rates: HalfStepRates,
    people: Floats,
    base: BasePopulation,
    year: int,
    source: str,
) -> dict[str, Floats]:
    """Components share their people at risk, so they are solved together.

    A trajectory stops changing once it is met, which keeps it the same in any chunk.
    """
    factors = {component: np.ones(len(people)) for component in totals}
    for _ in range(_ROUNDS if totals else 0):
        expected = follow_cohorts(people, scaled(rates, factors), base.sex_shares, base.step)
        counts = {own: expected.events(own).sum(axis=(1, 2)) for own in totals}
        misses = np.array(
            [np.abs(counts[own] - totals[own]) / (totals[own] + 1e-9) for own in totals]
        )
        is_open = (misses > _TOLERANCE).any(axis=0)
        if not is_open.any():
            break
        for component, factor in factors.items():
            wanted = factor * ratio(totals[component], counts[component], 1.0)
            factors[component] = np.where(is_open, np.minimum(wanted, _LARGEST_FACTOR), factor)
    else:
        if totals:
            place, own = np.unravel_index(misses.argmax(), misses.shape)
            component = list(totals)[place]
            fault = (
                f"{component} cannot give {totals[component][own]:,.0f} events in {year}: "
                f"{people[own].sum():,.0f} people give {counts[component][own]:,.1f} at "
                f"{factors[component][own]:.3g} times the forecast rates"
            )
            raise refuse(source, fault, "Correct the total, or check its units")
    return factors
