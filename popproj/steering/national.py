"""Scales a component's rates until its national count is a given one."""

import numpy as np

from popproj.engine.cohorts import follow_cohorts
from popproj.engine.rates import HalfStepRates
from popproj.errors import refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.steering.protocols import StepContext

_ROUNDS, _TOLERANCE, _LARGEST_MULTIPLIER = 60, 1e-7, 100.0


def scale_rates(rates: HalfStepRates, multipliers: dict[str, Floats]) -> HalfStepRates:
    """Scale the rates by one multiplier for each component and trajectory."""
    for component, multiplier in multipliers.items():
        rates = rates.scaled(component, multiplier[:, None, None, None])
    return rates


def solve_multipliers(
    totals: dict[str, Floats], rates: HalfStepRates, step: StepContext, source: str
) -> dict[str, Floats]:
    """Find the multipliers at which each component's expected count is its total.

    Components share their people at risk, so they are solved together. A trajectory stops changing
    once it has converged, which keeps it the same in any chunk.
    """
    if not totals:
        return {}
    base, people = step.base, step.people
    multipliers = {component: np.ones(len(people)) for component in totals}
    for _ in range(_ROUNDS):
        scaled = scale_rates(rates, multipliers)
        expected = follow_cohorts(people, scaled, base.sex_shares, base.step)
        counts = {component: expected.events(component).sum(axis=(1, 2)) for component in totals}
        errors = np.array(
            [
                np.abs(counts[component] - total) / (total + 1e-9)
                for component, total in totals.items()
            ]
        )
        is_unmet = (errors > _TOLERANCE).any(axis=0)
        if not is_unmet.any():
            return multipliers
        for component, multiplier in multipliers.items():
            wanted = multiplier * ratio(totals[component], counts[component], 1.0)
            multipliers[component] = np.where(
                is_unmet, np.minimum(wanted, _LARGEST_MULTIPLIER), multiplier
            )
    row, trajectory = np.unravel_index(errors.argmax(), errors.shape)
    component = list(totals)[row]
    fault = (
        f"{component} cannot give {totals[component][trajectory]:,.0f} events in {step.year}: "
        f"{people[trajectory].sum():,.0f} people give {counts[component][trajectory]:,.1f} at "
        f"{multipliers[component][trajectory]:.3g} times the forecast rates"
    )
    raise refuse(source, fault, "Correct the total, or check its units")
