"""Turns a forecast of counts into rates, so that the expected number of events is the count."""

from dataclasses import dataclass, replace

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import standards
from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import follow_cohorts, one_group_older
from popproj.engine.rates import HalfStepRates, Moves, Rates
from popproj.errors import refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.steering.protocols import StepContext
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.grid import product

_ROUNDS, _TOLERANCE, _HIGHEST_RATE = 100, 1e-8, 100.0
_SHAPES = {"fertility": np.maximum(standards.FERTILITY, 1e-9), "mortality": standards.MORTALITY}


class ComponentCounts:
    """One component's counts. Within each of their cells, the rate follows a standard shape."""

    def __init__(self, component: str, factors: Factors, base: BasePopulation) -> None:
        self.component, self._base = component, base
        is_moves = component == "internal_migration"
        grid = product(factors.migration_factors(base.regions) if is_moves else factors.grids)
        places = ("origin", "destination") if is_moves else ("region", "nowhere")
        self._counts = grid.along(("trajectory", "year", *places, "sex", "age"))
        groups = AgeGroups.from_labels(
            grid.labels.get("age", ["10-59" if component == "fertility" else "0+"])
        )
        groups = groups.of_mothers() if component == "fertility" else groups
        edges = [groups.at_event(factors.age_shift)] * 2
        if abs(factors.age_shift) == base.step / 2:
            edges = [groups.older_by(factors.age_shift + side * base.step) for side in (-0.5, 0.5)]
        widths, singles = np.diff(base.ages.edges), overlap(base.ages.edges)
        weights = singles * standards.SURVIVORS
        shape = weights @ _SHAPES.get(component, np.ones(AGE_LIMIT)) / weights.sum(axis=1)
        self._membership = np.array([overlap(half) @ singles.T / widths * shape for half in edges])
        is_counted = (
            np.array(base.sexes) == "female"
            if component == "fertility"
            else np.ones(len(base.sexes))
        )
        self._sexes = is_counted[:, None] * 1.0

    def levels(self, exposure: Floats, step: int) -> Floats:
        """The level of the rates that gives the counts at this exposure, which has each half step.

        The result is [trajectory, region, destination or 1, sex or 1, group]. It is infinite where
        there are events and nobody is at risk.
        """
        years = slice(step * self._base.step, (step + 1) * self._base.step)
        counts = (
            self._counts[:, years if self._counts.shape[1] > 1 else slice(None)].mean(axis=1)
            * self._base.step
        )
        at_risk = ((exposure * self._sexes) @ self._membership.mT[:, None, None]).sum(axis=0)
        at_risk = at_risk.sum(axis=2, keepdims=True) if counts.shape[3] == 1 else at_risk
        return np.where(counts > 0, ratio(counts, at_risk[:, :, None], np.inf), 0)

    def set_rates(self, rates: HalfStepRates, levels: Floats) -> HalfStepRates:
        """Replace the component's rates by the standard shape at these levels."""

        def set_half(half_rates: Rates, membership: Floats) -> Rates:
            values = np.minimum(np.minimum(levels, 1e30) @ membership * self._sexes, _HIGHEST_RATE)
            if self.component == "internal_migration":
                ones = np.ones(half_rates.mortality.shape)
                return replace(half_rates, moves=Moves(ones, values, ones))
            return half_rates.with_rate(self.component, np.ascontiguousarray(values[:, :, 0]))

        return HalfStepRates(*map(set_half, (rates.early, rates.late), self._membership))


@dataclass(frozen=True)
class GivenCounts:
    """Sets the rates of all components whose forecasts are counts.

    Rates and exposure depend on each other, so they are iterated. A trajectory stops changing once
    they agree. If a region has too few people for its events, the run stops and names it.
    """

    components: tuple[ComponentCounts, ...]

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        base, people = step.base, step.people
        exposure = (np.array([people, one_group_older(people)]) + 1e-3) * base.step / 2
        for _ in range(_ROUNDS):
            levels = [counts.levels(exposure, step.index) for counts in self.components]
            for counts, level in zip(self.components, levels, strict=True):
                rates = counts.set_rates(rates, level)
            expected = follow_cohorts(people, rates, base.sex_shares, base.step)
            lived = np.array([expected.early, expected.late])
            has_changed = np.abs(lived - exposure) > _TOLERANCE * (exposure + 1e-3)
            is_unmet = has_changed.any(axis=(0, 2, 3, 4), keepdims=True)
            if not is_unmet.any():
                break
            exposure = np.where(is_unmet, lived, exposure)
        for counts, level in zip(self.components, levels, strict=True):
            highest = np.maximum(rates.early.of(counts.component), rates.late.of(counts.component))
            by_region = highest.max(axis=(0, 2, 3))
            by_region[np.isinf(level).any(axis=(0, 2, 3, 4))] = np.inf
            is_last = counts is self.components[-1]
            if by_region.max() >= _HIGHEST_RATE or (is_unmet.any() and is_last):
                region = base.regions[by_region.argmax()]
                fault = f"in {step.year}, {region!r} has too few people for the counts"
                remedy = "Give smaller counts, wider age groups, or rates"
                raise refuse(f"[{counts.component}]", fault, remedy)
        return rates
