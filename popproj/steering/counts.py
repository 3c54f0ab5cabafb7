"""Turns a forecast of counts into rates, so that the expected number of events is the count."""

from dataclasses import dataclass, replace

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import standards
from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import ExpectedStep, by_first_age, one_group_older
from popproj.engine.rates import GroupChanges, HalfStepRates, Moves, Rates, split_groups
from popproj.errors import InputError, refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.steering.matching import find_worst_miss, match_counts
from popproj.steering.protocols import StepContext
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.grid import describe_cell, product

# At this rate, nobody is left after half a year.
_HIGHEST_RATE = 100.0
# A level may go far higher, since the ratio of two levels still shares people between two events.
_HIGHEST_LEVEL = 1e100
_SHAPES = {"fertility": np.maximum(standards.FERTILITY, 1e-9), "mortality": standards.MORTALITY}


class ComponentCounts:
    """One component's counts. Within each of their cells, the rate follows a standard shape.

    Counts and their rates' levels are [trajectory, region, end, stratum, age group]. The end is
    the destination or the new group, if there is one, and the strata are those of the counts.
    """

    def __init__(self, component: str, factors: Factors, base: BasePopulation) -> None:
        self.component, self._base = component, base
        is_moves = component == "internal_migration"
        grid = product(factors.migration_factors(base.regions) if is_moves else factors.grids)
        places = ("origin", "destination") if is_moves else ("region", "nowhere")
        places = ("region", "new_subgroup") if component == "subgroup_change" else places
        dimensions = (*places, "subgroup", "sex", "age")
        self.labels = {name: grid.labels[name] for name in dimensions if name in grid.labels}
        counts = grid.along(("trajectory", "year", *dimensions))
        self._counts = counts.reshape(*counts.shape[:4], -1, counts.shape[-1])
        self._strata = base.strata.number(grid.labels)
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
        self._sexes = base.strata.select("female" if component == "fertility" else None)[:, None]

    def in_step(self, step: StepContext) -> Floats:
        """The counts of all the step's years together."""
        years = slice(step.index * self._base.step, (step.index + 1) * self._base.step)
        counts = self._counts[:, years if self._counts.shape[1] > 1 else slice(None)]
        counts = counts.mean(axis=1) * self._base.step
        return np.broadcast_to(counts, (len(step.people), *counts.shape[1:]))

    def at_risk(self, exposure: Floats) -> Floats:
        """The events for each unit of the levels. `exposure` has an axis for the half steps."""
        at_risk = ((exposure * self._sexes) @ self._membership.mT[:, None, None]).sum(axis=0)
        is_member = np.arange(self._counts.shape[4])[:, None] == self._strata
        return np.asarray((is_member @ at_risk)[:, :, None])

    def spread(self, levels: Floats) -> Floats:
        """The rates at these levels, [half, trajectory, region, end, stratum, age]."""
        rates = levels @ self._membership[:, None, None, None]
        return np.asarray(rates.take(self._strata, axis=-2) * self._sexes)

    def set_rates(self, rates: Rates, values: Floats) -> Rates:
        if self.component == "internal_migration":
            ones = np.ones(rates.mortality.shape)
            return replace(rates, moves=Moves(ones, values, ones))
        if self.component == "subgroup_change":
            pairs = np.argwhere(1 - np.eye(rates.groups))
            by_pair = split_groups(values, rates.groups)[:, :, pairs[:, 1], pairs[:, 0]]
            changes = GroupChanges(rates.groups, pairs, np.ascontiguousarray(by_pair))
            return replace(rates, changes=changes)
        return rates.with_rate(self.component, np.ascontiguousarray(values[:, :, 0]))

    def count_events(self, expected: ExpectedStep, levels: Floats) -> Floats:
        """Share the step's events among the cells, in proportion to the rates that each sets."""
        rates = (levels.sum(axis=2) @ self._membership[:, None, None]).take(self._strata, axis=-2)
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
            spread = {component: component.spread(part) for component, part in split(levels)}
            exits = [each for key, each in spread.items() if key.component != "fertility"]
            limits = _limit_exits(exits, step.base.step) if exits else 1
            halves = [rates.early, rates.late]
            for component, values in spread.items():
                is_exit = component.component != "fertility"
                values = values * limits if is_exit else np.minimum(values, _HIGHEST_RATE)
                halves = list(map(component.set_rates, halves, values))
            return HalfStepRates(*halves)

        def count_events(levels: Floats) -> Floats:
            expected = step.project(set_rates(levels))
            return join(
                [component.count_events(expected, part) for component, part in split(levels)]
            )

        people = np.array([step.people, one_group_older(step.people)])
        # Where nobody lives yet, people may be born or arrive.
        exposure, wanted = np.maximum(people, 1) * step.base.step / 2, join(counts)
        at_risk = join([component.at_risk(exposure) for component in self.components])
        levels, found = match_counts(count_events, wanted, ratio(wanted, at_risk), _HIGHEST_LEVEL)
        if miss := find_worst_miss(wanted, found):
            index = int(np.searchsorted(stops, miss[1], side="right"))
            cell = miss[1] - stops[index] + counts[index][0].size
            # The search may have stopped short of the most that the cell can give.
            levels[miss] = _HIGHEST_LEVEL
            most = max(found[miss], count_events(levels)[miss])
            raise self._refuse(self.components[index], cell, wanted[miss], most, step)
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


def _limit_exits(exits: list[Floats], years: float) -> Floats:
    """The multipliers that bound the rates of leaving a cell. Arrays are as `spread` gives.

    A high rate at one age must not take all of a cohort that has events to come at its next age.
    So in the first half, a cohort has only the share of its events that its two rates give it.
    """
    totals = np.asarray(sum(rates.sum(axis=3, keepdims=True) for rates in exits))
    early, late = totals
    both = early + by_first_age(late)
    leaving_early = -np.expm1(-both * years / 2) * ratio(early, both)
    with np.errstate(divide="ignore"):
        limited = np.array([-np.log1p(-leaving_early) * 2 / years, late])
    return ratio(np.minimum(limited, _HIGHEST_RATE), totals)
