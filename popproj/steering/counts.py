"""Turns a forecast of counts into the rates that give them, for people who must be there."""

from dataclasses import replace

import numpy as np

from popproj.arrays import Floats, ratio
from popproj.components.factors import Factors
from popproj.demography import standards
from popproj.demography.base import Base
from popproj.engine.cohorts import follow_cohorts
from popproj.engine.rates import Moves, Rates
from popproj.errors import refuse
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.grid import product

_ROUNDS, _TOLERANCE, _HIGHEST_RATE = 100, 1e-8, 100.0
_SHAPES = {"fertility": np.maximum(standards.FERTILITY, 1e-9), "mortality": standards.MORTALITY}


class Counted:
    """One component's counts. Within each of their cells, the rate follows a standard shape."""

    def __init__(self, component: str, factors: Factors, base: Base) -> None:
        self.component, self._base = component, base
        is_moves = component == "internal_migration"
        grid = product(factors.sides(base.regions) if is_moves else factors.grids)
        places = ("origin", "destination") if is_moves else ("region", "nowhere")
        self._counts = grid.along(("trajectory", "year", *places, "sex", "age"))
        groups = AgeGroups.from_labels(
            grid.labels.get("age", ["10-59" if component == "fertility" else "0+"])
        )
        edges = (groups.of_mothers() if component == "fertility" else groups).at_event(
            factors.age_shift
        )
        widths, singles = np.diff(base.ages.edges), overlap(base.ages.edges)
        weights = singles * standards.SURVIVORS
        shape = weights @ _SHAPES.get(component, np.ones(AGE_LIMIT)) / weights.sum(axis=1)
        self._members = overlap(edges) @ singles.T / widths * shape
        is_counted = (
            np.array(base.sexes) == "female"
            if component == "fertility"
            else np.ones(len(base.sexes))
        )
        self._sexes = is_counted[:, None] * 1.0

    def levels(self, exposure: Floats, step: int) -> Floats:
        """[trajectory, region, destination or 1, sex or 1, group]: infinite if nobody is there."""
        years = slice(step * self._base.step, (step + 1) * self._base.step)
        counts = (
            self._counts[:, years if self._counts.shape[1] > 1 else slice(None)].mean(axis=1)
            * self._base.step
        )
        at_risk = (exposure * self._sexes) @ self._members.T
        at_risk = at_risk.sum(axis=2, keepdims=True) if counts.shape[3] == 1 else at_risk
        return np.where(counts > 0, ratio(counts, at_risk[:, :, None], np.inf), 0)

    def applied(self, rates: Rates, levels: Floats) -> Rates:
        values = np.minimum(np.minimum(levels, 1e30) @ self._members * self._sexes, _HIGHEST_RATE)
        if self.component == "internal_migration":
            ones = np.ones(rates.mortality.shape)
            return replace(rates, moves=Moves(ones, values, ones))
        return rates.with_rate(self.component, np.ascontiguousarray(values[:, :, 0]))


def with_counts_met(
    counted: list[Counted], rates: Rates, people: Floats, step: int, base: Base
) -> Rates:
    """Rates and exposure depend on each other. A trajectory stops changing once they agree."""
    if not counted:
        return rates
    exposure = (people + 1e-3) * base.step
    for _ in range(_ROUNDS):
        levels = [own.levels(exposure, step) for own in counted]
        for own, level in zip(counted, levels, strict=True):
            rates = own.applied(rates, level)
        lived = follow_cohorts(people, rates, base.sex_shares, base.step).exposure
        is_open = (np.abs(lived - exposure) > _TOLERANCE * (exposure + 1e-3)).any(
            axis=(1, 2, 3), keepdims=True
        )
        if not is_open.any():
            break
        exposure = np.where(is_open, lived, exposure)
    for own, level in zip(counted, levels, strict=True):
        totals = (
            own.applied(rates, level).of(own.component).max(axis=(0, 2, 3))
            + np.isinf(level).any(axis=(0, 2, 3, 4)) * _HIGHEST_RATE
        )
        if totals.max() >= _HIGHEST_RATE or (is_open.any() and own is counted[-1]):
            fault = (
                f"in {base.years[step]}, {base.regions[totals.argmax()]!r} has too few people for "
                f"the counts"
            )
            raise refuse(
                f"[{own.component}]", fault, "Give smaller counts, wider age groups, or rates"
            )
    return rates
