"""Turns a forecast of counts into rates, so that the expected number of events is the count."""

from dataclasses import dataclass, replace

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import standards
from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import ExpectedStep, one_group_older
from popproj.engine.rates import HalfStepRates, Moves, Rates
from popproj.errors import InputError, refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.steering.matching import find_worst_miss, match_counts
from popproj.steering.protocols import StepContext
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.grid import describe_cell, product

# At this rate, nobody is left after half a year.
_HIGHEST_RATE = 100.0
_SHAPES = {"fertility": np.maximum(standards.FERTILITY, 1e-9), "mortality": standards.MORTALITY}


class ComponentCounts:
    """One component's counts. Within each of their cells, the rate follows a standard shape.

    Counts and their rates' levels are [trajectory, region, destination or 1, sex or 1, group].
    """

    def __init__(self, component: str, factors: Factors, base: BasePopulation) -> None:
        self.component, self._base = component, base
        is_moves = component == "internal_migration"
        grid = product(factors.migration_factors(base.regions) if is_moves else factors.grids)
        places = ("origin", "destination") if is_moves else ("region", "nowhere")
        dimensions = (*places, "sex", "age")
        self.labels = {name: grid.labels[name] for name in dimensions if name in grid.labels}
        self._counts = grid.along(("trajectory", "year", *dimensions))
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
        lowest = np.where(self._membership > 0, self._membership, 1).min(axis=(0, 2))
        self.highest_levels = _HIGHEST_RATE / lowest
        is_counted = (
            np.array(base.sexes) == "female"
            if component == "fertility"
            else np.ones(len(base.sexes))
        )
        self._sexes = is_counted[:, None] * 1.0

    def in_step(self, step: StepContext) -> Floats:
        """The counts of all the step's years together."""
        years = slice(step.index * self._base.step, (step.index + 1) * self._base.step)
        counts = self._counts[:, years if self._counts.shape[1] > 1 else slice(None)]
        counts = counts.mean(axis=1) * self._base.step
        return np.broadcast_to(counts, (len(step.people), *counts.shape[1:]))

    def at_risk(self, exposure: Floats) -> Floats:
        """The events for each unit of the levels. `exposure` has an axis for the half steps."""
        at_risk = ((exposure * self._sexes) @ self._membership.mT[:, None, None]).sum(axis=0)
        at_risk = at_risk.sum(axis=2, keepdims=True) if self._counts.shape[4] == 1 else at_risk
        return np.asarray(at_risk[:, :, None])

    def set_rates(self, rates: HalfStepRates, levels: Floats) -> HalfStepRates:
        """Replace the component's rates by the standard shape at these levels."""

        def set_half(half_rates: Rates, membership: Floats) -> Rates:
            values = levels @ membership * self._sexes
            total = values.sum(axis=2, keepdims=True)
            values *= _HIGHEST_RATE / np.maximum(total, _HIGHEST_RATE)
            if self.component == "internal_migration":
                ones = np.ones(half_rates.mortality.shape)
                return replace(half_rates, moves=Moves(ones, values, ones))
            return half_rates.with_rate(self.component, np.ascontiguousarray(values[:, :, 0]))

        return HalfStepRates(*map(set_half, (rates.early, rates.late), self._membership))

    def count_events(self, expected: ExpectedStep, levels: Floats) -> Floats:
        """Share the step's events among the cells, in proportion to the rates that each sets."""
        rates = levels.sum(axis=2) @ self._membership[:, None, None]
        return levels * self.at_risk(ratio(expected.events_by_half(self.component), rates))


@dataclass(frozen=True)
class GivenCounts:
    """Sets the rates of all components whose forecasts are counts.

    They share their people at risk, so they are solved together. If a cell has too few people for
    its events, the run stops and names it.
    """

    components: tuple[ComponentCounts, ...]

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        counts = [component.in_step(step) for component in self.components]
        stops = np.cumsum([cells[0].size for cells in counts])

        def join(parts: list[Floats]) -> Floats:
            whole = map(np.broadcast_to, parts, (cells.shape for cells in counts))
            return np.hstack([part.reshape(len(part), -1) for part in whole])

        def split(levels: Floats) -> list[tuple[ComponentCounts, Floats]]:
            parts = map(
                np.reshape, np.hsplit(levels, stops[:-1]), (cells.shape for cells in counts)
            )
            return list(zip(self.components, parts, strict=True))

        def set_rates(levels: Floats) -> HalfStepRates:
            changed = rates
            for component, part in split(levels):
                changed = component.set_rates(changed, part)
            return changed

        def count_events(levels: Floats) -> Floats:
            expected = step.project(set_rates(levels))
            return join(
                [component.count_events(expected, part) for component, part in split(levels)]
            )

        people = np.array([step.people, one_group_older(step.people)])
        # Where nobody lives yet, people may be born or arrive.
        exposure, wanted = np.maximum(people, 1) * step.base.step / 2, join(counts)
        at_risk = join([component.at_risk(exposure) for component in self.components])
        highest = join([component.highest_levels for component in self.components])
        levels, found = match_counts(count_events, wanted, ratio(wanted, at_risk), highest)
        if miss := find_worst_miss(wanted, found):
            index = int(np.searchsorted(stops, miss[1], side="right"))
            cell = miss[1] - stops[index] + counts[index][0].size
            raise self._refuse(self.components[index], cell, wanted[miss], found[miss], step)
        return set_rates(levels)

    def _refuse(
        self, counts: ComponentCounts, cell: int, wanted: float, found: float, step: StepContext
    ) -> InputError:
        fault = (
            f"in {step.year}, {describe_cell(counts.labels, cell)} has too few people for a count "
            f"of {wanted:,.6g}: they give at most {found:,.6g}"
        )
        if len(self.components) > 1:
            fault += ", beside the other given counts"
        remedy = "Give smaller counts, wider age groups, or rates"
        return refuse(f"[{counts.component}]", fault, remedy)
