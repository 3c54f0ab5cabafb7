"""Scales a component's rates until its national count is a given one."""

import numpy as np

from popproj.engine.rates import HalfStepRates
from popproj.errors import refuse
from popproj.numerics.arrays import Floats
from popproj.steering.matching import find_worst_miss, match_counts
from popproj.steering.protocols import StepContext

_LARGEST_MULTIPLIER = 100.0


def scale_rates(rates: HalfStepRates, multipliers: dict[str, Floats]) -> HalfStepRates:
    """Scale the rates by one multiplier for each component and trajectory."""
    for component, multiplier in multipliers.items():
        rates = rates.scaled(component, multiplier[:, None, None, None])
    return rates


def solve_multipliers(
    totals: dict[str, Floats], rates: HalfStepRates, step: StepContext, source: str
) -> dict[str, Floats]:
    """Find the multipliers at which each component's expected count is its total.

    Components share their people at risk, so they are solved together.
    """
    if not totals:
        return {}

    def count_events(multipliers: Floats) -> Floats:
        expected = step.project(scale_rates(rates, dict(zip(totals, multipliers.T, strict=True))))
        return np.column_stack([expected.events(name).sum(axis=(1, 2)) for name in totals])

    wanted = np.column_stack(list(totals.values()))
    multipliers, found = match_counts(
        count_events, wanted, np.ones(wanted.shape), _LARGEST_MULTIPLIER
    )
    if miss := find_worst_miss(wanted, found):
        fault = (
            f"{list(totals)[miss[1]]} cannot give {wanted[miss]:,.0f} events in {step.year}: "
            f"{step.people[miss[0]].sum():,.0f} people give {found[miss]:,.1f} at "
            f"{multipliers[miss]:.3g} times the forecast rates"
        )
        raise refuse(source, fault, "Correct the total, or check its units")
    return dict(zip(totals, multipliers.T, strict=True))
