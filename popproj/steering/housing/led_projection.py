"""Makes each planned region's population follow its dwellings, step by step.

A region is led if it has a plan. The trend is a second projection that ignores the dwellings.
"""

from dataclasses import dataclass, replace

import numpy as np

from popproj.config.housing_section import HousingSettings
from popproj.engine.cohorts import ExpectedStep
from popproj.engine.rates import HalfStepRates
from popproj.errors import refuse
from popproj.numerics.arrays import Floats, Integers, ratio
from popproj.steering.housing.migration import HousingTargets, MigrationSolution, solve_migration
from popproj.steering.housing.occupancy import Occupancy, OccupancyModel
from popproj.steering.housing.plans import DwellingPlans, draw_delivery
from popproj.steering.protocols import StepContext, Stocks

# The other regions supply all of the led ones' gain, unless those are over this many times larger.
_MOST_LED_PER_OTHER = 2.0
# A miss of more people than this, and of more than this share of them, stops the run.
_LARGEST_MISS, _LARGEST_RELATIVE_MISS = 0.5, 1e-4
_MEMORY = "housing"


@dataclass
class _HousingState:
    """What one scenario's chunk of trajectories carries from step to step.

    `start`, `trend` and `expected` are people by cell: at the base date, and after the latest step
    without and with housing, in expectation. `projected` has each region's people before any totals
    were imposed, and `adjusted` is the factor by which those have moved it so far. `errors` and
    `delivery` are the draws for occupancy and building. `logs` are the last step's solution.
    """

    start: Floats
    trend: Floats
    expected: Floats
    projected: Floats
    errors: Floats
    delivery: Floats
    adjusted: Floats
    logs: Floats
    occupancy: Occupancy
    # The people that the plan gave and those of the trend, after its latest step.
    last_housed: Floats
    last_trend: Floats

    def follow_trend(self, people: Floats) -> Floats:
        """The trend's people, with the chance events and adjustments that the real ones had."""
        share = ratio(_add_up(self.trend), _add_up(self.expected), 1.0).clip(0, 1)
        trend = self.trend + (people - self.expected) * share[..., None, None]
        # A cell cannot lose more than it has, so the rest of its region does.
        kept = np.maximum(trend, 0)
        scales = ratio(np.maximum(_add_up(trend), 0), _add_up(kept))
        return np.asarray(kept * scales[..., None, None])


@dataclass(frozen=True)
class HousingSteering:
    """Changes migration until each planned region has its dwellings times their occupancy.

    `change_stocks` only records each region's people. It must come before any control totals, so
    that their effect can be measured. `has_headship` says whether the user gave headship rates.
    """

    settings: HousingSettings
    model: OccupancyModel
    has_headship: bool

    @property
    def plans(self) -> DwellingPlans:
        return self.model.plans

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        if not step.index:
            step.memory[_MEMORY] = self._start(step)
        state: _HousingState = step.memory[_MEMORY]
        indices, is_led = self.plans.indices, self.plans.is_led
        state.adjusted *= ratio(_add_up(step.people), state.projected, 1.0)[:, indices]
        trend = replace(step, people=state.follow_trend(step.people)).project(rates)
        housed = self._house_people(state, trend, step)
        state.trend = state.expected = trend.end
        if not is_led.any():
            return rates
        targets = self._share_national_total(housed[:, is_led], trend, state.start)
        solution = solve_migration(targets, indices[is_led], trend, state.logs, step)
        self._check_met(targets, solution, step)
        state.expected, state.logs = solution.expected.end, solution.logs
        return solution.rates

    def change_stocks(self, stocks: Stocks, step: StepContext) -> Stocks:
        if step.index >= 0:
            step.memory[_MEMORY].projected = _add_up(stocks.ordinary)
        return stocks

    def measure(self, people: Floats, date: int, step: StepContext) -> dict[str, Floats]:
        """The columns of the table `housing`, [trajectory, region], with NaN for null.

        `people` are the ordinary ones after `date` steps, which is 0 or the end of this step.
        """
        state: _HousingState = step.memory[_MEMORY]
        plans, totals = self.plans, _add_up(people)[:, self.plans.indices]
        dwellings = needed = np.broadcast_to(plans.opening, totals.shape)
        trend = totals
        if date:
            delivered = plans.deliver(step.index, state.delivery)
            dwellings = np.where(plans.covered[step.index] == 1, delivered, np.nan)
            trend = _add_up(state.follow_trend(people))[:, plans.indices]
            needed = ratio(trend, state.occupancy.by_age)
        return {
            "dwellings": dwellings,
            "people": totals,
            "people_per_dwelling": ratio(totals, dwellings, np.nan),
            "households": np.where(self.has_headship, self.model.count_heads(people, date), np.nan),
            "trend_people": trend,
            "dwellings_needed": needed,
        }

    def _start(self, step: StepContext) -> _HousingState:
        plans, people = self.plans, _add_up(step.people)
        delivery = draw_delivery(self.settings, people.shape[1], step.trajectories, step.seed)
        listed = people[:, plans.indices]
        occupancy = ratio(listed, plans.opening)
        return _HousingState(
            start=step.people,
            trend=step.people,
            expected=step.people,
            projected=people,
            errors=self.model.draw_errors(step),
            delivery=delivery[:, plans.indices],
            adjusted=np.ones(listed.shape),
            logs=np.zeros((len(people), 1 + len(plans.led_indices))),
            occupancy=Occupancy(occupancy, occupancy),
            last_housed=listed,
            last_trend=listed,
        )

    def _house_people(
        self, state: _HousingState, step_trend: ExpectedStep, step: StepContext
    ) -> Floats:
        """The people that the dwellings hold after the step, [trajectory, region of the table]."""
        plans, covered = self.plans, self.plans.covered[step.index]
        before, errors = state.occupancy.blended, state.errors[step.index]
        state.occupancy = self.model.forecast(
            state.start, step_trend.end, errors, state.adjusted, step
        )
        opening, closing = (
            _add_up(people)[:, plans.indices] for people in (step_trend.start, step_trend.end)
        )
        # A plan may end within the step. A new region has no occupancy at the step's start.
        after = state.occupancy.blended
        occupancy = after + (1 - covered) * (before > 0) * (before - after)
        housed = plans.deliver(step.index, state.delivery) * occupancy
        state.last_housed = np.where(covered > 0, housed, state.last_housed)
        state.last_trend = np.where(
            covered > 0, closing + (1 - covered) * (opening - closing), state.last_trend
        )
        # After its plan, a region keeps the people that it gained, or the share that it lost.
        gained = state.last_housed - state.last_trend
        kept = closing * ratio(state.last_housed, state.last_trend)
        return np.asarray(np.where(gained >= 0, closing + gained, kept))

    def _share_national_total(
        self, housed: Floats, trend: ExpectedStep, start: Floats
    ) -> HousingTargets:
        """Decide where the led regions' gain comes from.

        If the national total is free, it comes from abroad. Otherwise it comes from the other
        regions, and if those are too small, the led regions' targets are scaled down too.
        """
        people = _add_up(trend.end)
        nation, led = people.sum(axis=1), self.plans.led_indices
        gain = housed.sum(axis=1) - people[:, led].sum(axis=1)
        if not self.settings.keep_national_total:
            return HousingTargets(housed, nation + gain, None, np.zeros(len(nation)))
        led_share = find_led_share(_add_up(start), led)
        housed = housed * (1 - ratio(led_share * gain, housed.sum(axis=1)))[:, None]
        border = (trend.events("immigration") - trend.events("emigration")).sum(axis=(1, 2))
        return HousingTargets(housed, nation, border, led_share)

    def _check_met(
        self, targets: HousingTargets, solution: MigrationSolution, step: StepContext
    ) -> None:
        wanted = np.column_stack([targets.led, targets.nation])
        misses = np.abs(solution.gaps) / np.maximum(_LARGEST_MISS, _LARGEST_RELATIVE_MISS * wanted)
        if misses.max() <= 1:
            return
        row, column = np.unravel_index(misses.argmax(), misses.shape)
        led = self.plans.led_indices
        names = [*(repr(step.base.regions[index]) for index in led), "the country"]
        gap = solution.gaps[row, column]
        fault = (
            f"{names[column]} should have {wanted[row, column]:,.0f} people in "
            f"{step.year + step.base.step}, but migration can only take it to "
            f"{wanted[row, column] - gap:z,.0f} (trajectory {step.trajectories[row]})"
        )
        remedy = "Check the dwellings, and that people of every age can move out"
        if gap > 0:
            remedy = "Check the dwellings, and that it has in-migrants" + (
                "; or set keep_national_total = false" * self.settings.keep_national_total
            )
        raise refuse(self.plans.source, fault, remedy)


def find_led_share(people: Floats, led: Integers) -> Floats:
    """The share of their gain that the led regions give up. `people` is the base, [..., region]."""
    others, inside = np.delete(people, led, axis=-1).sum(axis=-1), people[..., led].sum(axis=-1)
    return np.asarray(1 - ratio(_MOST_LED_PER_OTHER * others, inside, 1.0).clip(0, 1))


def _add_up(people: Floats) -> Floats:
    """Add up over sex and age."""
    return np.asarray(people.sum(axis=3).sum(axis=2))
