"""Scales rates until the expected events are their control totals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from popproj.engine.cohorts import COMPONENT_OF_EVENTS, ExpectedStep, StepAccount
from popproj.engine.rates import HalfStepRates, Rates, split_groups
from popproj.errors import InputError, refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.raking import multiply, rake
from popproj.steering.controls.constraints import Constraints
from popproj.steering.controls.drawn_events import bring_to_totals
from popproj.steering.matching import find_misses, match_counts
from popproj.steering.protocols import StepContext

# Rates are never scaled beyond these, since the engine would stall.
_HIGHEST_RATES = {
    "fertility": 2.9,
    "mortality": 100.0,
    "internal_migration": 100.0,
    "immigration": 2.0,
    "emigration": 100.0,
}
_HIGHEST_LEVEL = 1e9
# A total of more than this many times the forecast is taken for a fault of units.
_LARGEST_MULTIPLIER = 100.0
_MEMORY = "control totals"


@dataclass(frozen=True)
class EventControls:
    """Meets the totals of events. `constraints` go by the names of `EVENTS`.

    The events share their people at risk, so all rates are solved together. With whole people, the
    drawn events are then brought to the totals too.
    """

    constraints: Mapping[str, Constraints]

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        expected = step.project_by_formula(rates)
        uncontrolled = self._count(expected)
        step.memory[_MEMORY] = totals = self._find_totals(uncontrolled, step)
        if not totals:
            return rates
        if step.has_whole_people:
            # A trajectory whose draw already meets every total stays as it is.
            is_met = self._find_met(step.draw(expected, by_age=True), totals)
            totals = {name: np.where(is_met, np.nan, each) for name, each in totals.items()}

        def rake_to_totals(found: Mapping[str, Floats]) -> Floats:
            return np.hstack(
                [rake(found[name], self.constraints[name].sums, totals[name]) for name in totals]
            )

        def scale(levels: Floats) -> HalfStepRates:
            stops = np.cumsum([uncontrolled[name].shape[1] for name in totals])[:-1]
            factors = {
                name: part[:, self.constraints[name].groups]
                for name, part in zip(totals, np.hsplit(levels, stops), strict=True)
            }
            return rates.map(lambda half: _scale_rates(half, factors, step.base.sex_shares))

        def count_events(levels: Floats) -> Floats:
            # Where totals overlap, the count that each group should have moves with the others.
            found = self._count(step.project_by_formula(scale(levels)))
            return wanted * ratio(
                np.hstack([found[name] for name in totals]), rake_to_totals(found), 1.0
            )

        self._check_units(uncontrolled, totals, step)
        wanted, start = (
            rake_to_totals(uncontrolled),
            np.hstack([uncontrolled[name] for name in totals]),
        )
        levels = ratio(wanted, start, 1.0)
        levels, _ = match_counts(count_events, wanted, levels, _HIGHEST_LEVEL)
        # A group with no events, for lack of people, keeps its rates.
        scaled = scale(np.where(start > 0, levels, 1))
        for name, counts in self._count(step.project_by_formula(scaled)).items():
            found = multiply(self.constraints[name].sums, counts)
            given = totals.get(name, found)
            # Whole events are made exact once they are drawn.
            is_far = np.abs(given - found) > 0.5 * step.has_whole_people
            for row, total in np.argwhere(find_misses(given, found) & is_far):
                raise self._refuse(name, row, total, totals[name], found, step)
        return scaled

    def change_events(
        self, account: StepAccount, expected: ExpectedStep, step: StepContext
    ) -> StepAccount:
        totals = step.memory[_MEMORY]
        return bring_to_totals(account, expected, self.constraints, totals, step)

    def _count(self, expected: ExpectedStep) -> dict[str, Floats]:
        return {
            name: constraints.add_up(expected.events_by_age(name).sum(axis=0))
            for name, constraints in self.constraints.items()
        }

    def _find_totals(
        self, uncontrolled: Mapping[str, Floats], step: StepContext
    ) -> dict[str, Floats]:
        """The step's totals, for the events that have any."""
        found, years = {}, range(step.year, step.year + step.base.step)
        for name, constraints in self.constraints.items():
            totals, shares = constraints.find_totals(years, step.trajectories)
            if shares.any():
                # Years without a total have their share of the events that the step would have had.
                found[name] = totals + (1 - shares) * multiply(constraints.sums, uncontrolled[name])
        return found

    def _find_met(self, drawn: StepAccount, totals: Mapping[str, Floats]) -> Floats:
        misses = [
            self.constraints[name].find_misses(
                self.constraints[name].add_up(drawn.by_age[name].sum(axis=0)), wanted
            )
            for name, wanted in totals.items()
        ]
        return np.asarray(~np.hstack(misses).any(axis=1, keepdims=True))

    def _check_units(
        self, uncontrolled: Mapping[str, Floats], totals: Mapping[str, Floats], step: StepContext
    ) -> None:
        for name, wanted in totals.items():
            found = multiply(self.constraints[name].sums, uncontrolled[name])
            given, forecast = (
                np.where(wanted >= 0, each, 0).sum(axis=1) for each in (wanted, found)
            )
            for trajectory in np.flatnonzero(given > _LARGEST_MULTIPLIER * (forecast + 1)):
                total = np.nanargmax(wanted[trajectory])
                raise self._refuse(name, trajectory, total, wanted, found, step)

    def _refuse(
        self,
        name: str,
        trajectory: np.intp,
        total: np.intp,
        totals: Floats,
        found: Floats,
        step: StepContext,
    ) -> InputError:
        constraints = self.constraints[name]
        table, cell = constraints.locate(int(total))
        people = multiply(constraints.sums, constraints.add_up(step.people))
        fault = (
            f"{COMPONENT_OF_EVENTS[name]} cannot give {totals[trajectory, total]:,.10g} events in "
            f"{step.year}: {people[trajectory, total]:,.0f} people give "
            f"{found[trajectory, total]:,.6g}, in {table.describe(cell)} of trajectory "
            f"{step.trajectories[trajectory]}"
        )
        remedy = "Correct the total, check its units, or give wider areas or age groups"
        rows = table.find_rows(range(step.year, step.year + step.base.step), cell)
        return refuse(table.source, fault, remedy, rows)


def _scale_rates(rates: Rates, factors: Mapping[str, Floats], sex_shares: Floats) -> Rates:
    """Multiply the rates of each kind of event, cell by cell."""
    if (factor := factors.get("births")) is not None:
        rates = _scale_births(rates, factor, sex_shares)
    if (factor := factors.get("internal_in")) is not None:
        moves = replace(rates.moves, destination=rates.moves.destination * factor)
        rates = replace(rates, moves=moves)
    for name in ("deaths", "internal_out", "immigration", "emigration"):
        if name in factors:
            rates = rates.scaled(COMPONENT_OF_EVENTS[name], factors[name])
    for component in dict.fromkeys(COMPONENT_OF_EVENTS[name] for name in factors):
        if (found := rates.of(component)).max() > (highest := _HIGHEST_RATES[component]):
            rates = rates.scaled(component, highest / np.maximum(found, highest))
    return rates


def _scale_births(rates: Rates, factor: Floats, sex_shares: Floats) -> Rates:
    """Multiply births, whose cells have the child's group and sex and the mother's age."""
    shares = sex_shares[:, None] if rates.sex_shares is None else rates.sex_shares
    sexes = factor.shape[2] // rates.groups
    weighted, total = (
        split_groups(each, rates.groups).sum(axis=-2) for each in (shares * factor, shares)
    )
    by_mother = by_child = weighted / total
    rates = replace(rates, sex_shares=shares * ratio(factor, by_child.repeat(sexes, axis=2), 1.0))
    if rates.child_groups is not None:
        children = rates.child_groups * by_child[:, :, None]
        by_mother = children.sum(axis=3)
        rates = replace(rates, child_groups=ratio(children, by_mother[:, :, :, None]))
    return rates.scaled("fertility", by_mother.repeat(sexes, axis=2))
