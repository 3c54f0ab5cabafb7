"""The three protocols of steering. The projection loop imports no other part of it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from popproj.demography.base_population import BasePopulation
from popproj.demography.life_table import MortalityPattern
from popproj.engine.chance import draw_step
from popproj.engine.cohorts import ExpectedStep, Solver, StepAccount, follow_cohorts
from popproj.engine.linear import follow_linearly
from popproj.engine.rates import HalfStepRates
from popproj.engine.rogers import rogers_step
from popproj.engine.uniformisation import evolve
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_key


class Stocks(NamedTuple):
    """The population at one date, in two parts.

    `ordinary`, [trajectory, region, sex, age], goes through the engine. `special` is kept out of
    it, and broadcasts to [region, sex, age].
    """

    ordinary: Floats
    special: Floats


@dataclass(frozen=True)
class StepContext:
    """What a change may know of the step, for one scenario and one chunk of trajectories.

    `index` counts steps from 0. `people` is the ordinary population at the start of the step.
    `special_at_risk` are the special people who bear children or die, by component.

    A change is shared by all scenarios and chunks, so it holds no state itself. What it needs in
    later steps goes in `memory`, under a key that is its alone. To have the table `rates` show its
    effect, it adds the component's name and the multipliers to `reported_multipliers`, in every
    step. They have the axes of `people`, of which some may have length one.
    """

    base: BasePopulation
    trajectories: range
    seed: int
    has_whole_people: bool
    index: int
    people: Floats
    mortality_pattern: MortalityPattern
    special_at_risk: dict[str, Floats]
    memory: dict[str, Any]
    reported_multipliers: list[tuple[str, Floats]] = field(default_factory=list)
    formula: str = "exponential"

    @property
    def year(self) -> int:
        """The year in which the step starts."""
        return self.base.years[0] + self.index * self.base.step

    def project(self, rates: HalfStepRates, solver: Solver = evolve) -> ExpectedStep:
        """Project the people through the step at these rates, in expectation."""
        dying_at_birth: Floats | float = 0.0
        if self.mortality_pattern.infants_die_early:
            dying_at_birth, steady = self.mortality_pattern.split_first_group(rates.of("mortality"))
            rates = rates.map(lambda half: half.with_first_group_mortality(steady))
        if self.formula == "linear":
            shares, years = self.base.sex_shares, self.base.step
            return follow_linearly(self.people, rates, shares, years, dying_at_birth=dying_at_birth)
        return follow_cohorts(
            self.people,
            rates,
            self.base.sex_shares,
            self.base.step,
            (solver, solver),
            dying_at_birth=dying_at_birth,
            held=self.special_at_risk,
        )

    def project_by_formula(self, rates: HalfStepRates) -> ExpectedStep:
        """As `project`, but by Rogers's formula if the run uses it, so events match exactly."""
        if self.formula == "rogers":
            return rogers_step(self.people, rates, self.base.sex_shares, self.base.step)[0]
        return self.project(rates)

    def draw(self, expected: ExpectedStep, *, by_age: bool, attempt: int = 0) -> StepAccount:
        """Draw the step in whole people. Every scenario takes the same random numbers."""
        purpose = (self.year, attempt) if attempt else (self.year,)
        keys = [random_key(self.seed, "chance", each, *purpose) for each in self.trajectories]
        return draw_step(expected, np.array(keys), by_age)


class RateChange(Protocol):
    """A change to the rates of a step."""

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        """Return new rates, or `rates` itself if nothing changes. Never write to its arrays."""


class EventChange(Protocol):
    """A change to the events that chance has drawn. A run without chance has no use for it."""

    def change_events(
        self, account: StepAccount, expected: ExpectedStep, step: StepContext
    ) -> StepAccount:
        """Return an account that balances. Never write to `account`, which has events by age."""


class StockChange(Protocol):
    """A change to the population at the end of a step. The accounts show it as `adjustment`.

    It is also offered the population of the base date, as the end of a step with the index -1.
    """

    def change_stocks(self, stocks: Stocks, step: StepContext) -> Stocks:
        """Return new stocks, or `stocks` itself if nothing changes. Never write to its arrays."""


class ScenarioChanges(NamedTuple):
    """All the changes of one scenario, in the order in which they apply."""

    name: str
    rate_changes: tuple[RateChange, ...]
    event_changes: tuple[EventChange, ...]
    stock_changes: tuple[StockChange, ...]
