"""Turns a forecast of counts into the rates that give them, for people who must be there."""

from dataclasses import replace

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import standards
from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import follow_cohorts, one_group_older
from popproj.engine.rates import HalfStepRates, Moves, Rates
from popproj.errors import refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.grid import product

_ROUNDS, _TOLERANCE, _HIGHEST_RATE = 100, 1e-8, 100.0
_SHAPES = {"fertility": np.maximum(standards.FERTILITY, 1e-9), "mortality": standards.MORTALITY}


class Counted:
    """One component's counts. Within each of their cells, the rate follows a standard shape."""

    def __init__(self, component: str, factors: Factors, base: BasePopulation) -> None:
        self.component, self._base = component, base
        is_moves = component == "internal_migration"
        grid = product(factors.sides(base.regions) if is_moves else factors.grids)
        places = ("origin", "destination") if is_moves else ("region", "nowhere")
        self._counts = grid.along(("trajectory", "year", *places, "sex", "age"))
        groups = AgeGroups.from_labels(
            grid.labels.get("age", ["10-59" if component == "fertility" else "0+"])
        )
        groups = groups.of_mothers() if component == "fertility" else groups
        edges = [groups.at_event(factors.age_shift)] * 2
        if abs(factors.age_shift) == base.step / 2:
            edges = [groups.older_by(factors.age_shift + own * base.step) for own in (-0.5, 0.5)]
        widths, singles = np.diff(base.ages.edges), overlap(base.ages.edges)
        weights = singles * standards.SURVIVORS
        shape = weights @ _SHAPES.get(component, np.ones(AGE_LIMIT)) / weights.sum(axis=1)
        self._members = np.array([overlap(own) @ singles.T / widths * shape for own in edges])
        is_counted = (
            np.array(base.sexes) == "female"
            if component == "fertility"
            else np.ones(len(base.sexes))
        )
        self._sexes = is_counted[:, None] * 1.0

    def levels(self, exposure: Floats, step: int) -> Floats:
        """From each half's person-years: [trajectory, region, destination or 1, sex or 1, group].

        It is infinite where nobody is there.
        """
        years = slice(step * self._base.step, (step + 1) * self._base.step)
        counts = (
            self._counts[:, years if self._counts.shape[1] > 1 else slice(None)].mean(axis=1)
            * self._base.step
        )
        at_risk = ((exposure * self._sexes) @ self._members.mT[:, None, None]).sum(axis=0)
        at_risk = at_risk.sum(axis=2, keepdims=True) if counts.shape[3] == 1 else at_risk
        return np.where(counts > 0, ratio(counts, at_risk[:, :, None], np.inf), 0)

    def applied(self, rates: HalfStepRates, levels: Floats) -> HalfStepRates:
        def half(own: Rates, members: Floats) -> Rates:
            values = np.minimum(np.minimum(levels, 1e30) @ members * self._sexes, _HIGHEST_RATE)
            if self.component == "internal_migration":
                ones = np.ones(own.mortality.shape)
                return replace(own, moves=Moves(ones, values, ones))
            return own.with_rate(self.component, np.ascontiguousarray(values[:, :, 0]))

        return HalfStepRates(*map(half, (rates.early, rates.late), self._members))


def with_counts_met(
    counted: list[Counted], rates: HalfStepRates, people: Floats, step: int, base: BasePopulation
) -> HalfStepRates:
    """Rates and exposure depend on each other. A trajectory stops changing once they agree."""
    if not counted:
        return rates
    exposure = (np.array([people, one_group_older(people)]) + 1e-3) * base.step / 2
    for _ in range(_ROUNDS):
        levels = [own.levels(exposure, step) for own in counted]
        for own, level in zip(counted, levels, strict=True):
            rates = own.applied(rates, level)
        expected = follow_cohorts(people, rates, base.sex_shares, base.step)
        lived = np.array([expected.early, expected.late])
        has_moved = np.abs(lived - exposure) > _TOLERANCE * (exposure + 1e-3)
        is_open = has_moved.any(axis=(0, 2, 3, 4), keepdims=True)
        if not is_open.any():
            break
        exposure = np.where(is_open, lived, exposure)
    for own, level in zip(counted, levels, strict=True):
        highest = np.maximum(rates.early.of(own.component), rates.late.of(own.component))
        by_region = highest.max(axis=(0, 2, 3))
        by_region[np.isinf(level).any(axis=(0, 2, 3, 4))] = np.inf
        if by_region.max() >= _HIGHEST_RATE or (is_open.any() and own is counted[-1]):
            region = base.regions[by_region.argmax()]
            fault = f"in {base.years[step]}, {region!r} has too few people for the counts"
            remedy = "Give smaller counts, wider age groups, or rates"
            raise refuse(f"[{own.component}]", fault, remedy)
    return rates
