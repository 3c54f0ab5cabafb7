"""Takes a chunk of trajectories through every step, under every scenario."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from popproj.components.factors import Factors
from popproj.config.sections import ProjectionSettings
from popproj.demography.balance import cohort_residuals
from popproj.demography.base_population import BasePopulation
from popproj.demography.history import History
from popproj.engine.chance import draw_step
from popproj.engine.cohorts import ExpectedStep, StepAccount, follow_cohorts
from popproj.engine.rates import HalfStepRates
from popproj.engine.rogers import rogers_step
from popproj.errors import refuse
from popproj.forecasting.pooled_fit import PooledFit
from popproj.inputs.loading import Inputs
from popproj.inputs.requirements import check_usable
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.projection.schedules import Schedules, check_possible
from popproj.steering.counts import Counted, with_counts_met
from popproj.steering.loading import Steering
from popproj.steering.national import factors_to_meet, scaled
from popproj.steering.residuals import LASTING_YEARS, ClosureErrorModel
from popproj.steering.scenarios import ResolvedScenario

# Larger counts are no longer exact.
_MOST_PEOPLE = 1e15


@dataclass(frozen=True)
class ProjectionJob:
    settings: ProjectionSettings
    history: History
    base: BasePopulation
    fits: list[PooledFit]
    steering: Steering
    doubt: ClosureErrorModel | None

    @classmethod
    def of(
        cls, inputs: Inputs, base: BasePopulation, fits: list[PooledFit], steering: Steering
    ) -> "ProjectionJob":
        settings, past = inputs.config.projection, None
        # Given assumptions are taken as they are.
        estimated = {own.component for own in fits if own.method}
        if settings.residual_doubt and {"immigration", "emigration"} <= estimated:
            past = cohort_residuals(inputs.history, base.sex_shares)
        doubt = ClosureErrorModel.of(past, base) if past else None
        return cls(settings, inputs.history, base, fits, steering, doubt)

    def forecasts(self, trajectories: range) -> dict[str, Factors]:
        forecasts = {}
        for fitted in self.fits:
            factors = fitted.forecast(trajectories, self.settings.years, self.history.stock_date)
            check_usable(factors, fitted.component, fitted.label)
            forecasts[fitted.component] = factors
        return forecasts


class ScenarioStep(NamedTuple):
    """One step of one scenario. `start` and `step` include any special population, and `expected`
    does not. `nowcast` has the multipliers of each steered component."""

    plan: ResolvedScenario
    number: int
    start: Floats
    expected: ExpectedStep
    step: StepAccount
    held: Floats
    nowcast: dict[str, Floats]


def project_steps(
    job: ProjectionJob, trajectories: range, forecasts: dict[str, Factors]
) -> Iterator[ScenarioStep]:
    """Step by step, and within a step scenario by scenario."""
    base, special = job.base, job.steering.special
    held = np.zeros((len(base.years) + 1, 1, 1, 1)) if special is None else special
    is_counted = [
        name for name, own in forecasts.items() if own.kind == "count" and name != "immigration"
    ]
    counted = [Counted(name, forecasts[name], base) for name in is_counted]
    by_rates = {name: own for name, own in forecasts.items() if name not in is_counted}
    schedules = Schedules(by_rates, base, len(trajectories))
    ordinary = replace(base, people=base.people - held[0])
    if job.settings.chance:
        start = np.array([ordinary.drawn(job.settings.seed, number) for number in trajectories])
    else:
        start = np.repeat(ordinary.people[None].clip(0), len(trajectories), axis=0)
    paths = [_Path(job, plan, trajectories, start, held) for plan in job.steering.plans]
    errors: dict[str, Floats] = {}
    for index in range(len(base.years)):
        elapsed = index * base.step
        rates = schedules.rates(range(elapsed, elapsed + base.step))
        if job.doubt and not elapsed % LASTING_YEARS:
            errors = job.doubt.factors(job.settings.seed, trajectories, elapsed)
        for component, factor in errors.items():
            rates = rates.scaled(component, factor)
        for path in paths:
            yield path.advance(index, with_counts_met(counted, rates, path.people, index, base))


@dataclass
class _Path:
    job: ProjectionJob
    plan: ResolvedScenario
    trajectories: range
    people: Floats
    held: Floats
    nowcast: dict[str, Floats] = field(default_factory=dict)

    def advance(self, index: int, rates: HalfStepRates) -> ScenarioStep:
        settings, base, steering = self.job.settings, self.job.base, self.job.steering
        start, year, rates = self.people, base.years[index], self._steered(index, rates)
        if settings.formula == "rogers":
            expected, step = rogers_step(start, rates, base.sex_shares, base.step)
        else:
            expected = follow_cohorts(start, rates, base.sex_shares, base.step)
            self._check_countable(expected.end, year)
            if settings.chance:
                # Scenarios take up the same random numbers again in each step.
                streams = [
                    random_stream(settings.seed, "chance", own, year) for own in self.trajectories
                ]
                step = draw_step(expected, streams)
            else:
                step = expected.account()
        self.people, (before, after) = step.population, self.held[index : index + 2]
        if steering.population and self.plan.is_controlled:
            self.people = steering.population.imposed(
                self.people,
                np.broadcast_to(after, base.people.shape),
                year + base.step,
                self.trajectories,
                base,
                settings.chance,
            )
        if self.people is not step.population or steering.special is not None:
            change = (self.people - step.population + after - before).sum(axis=-1)
            step = step._replace(
                population=self.people + after, adjustment=step.adjustment + change
            )
            start = start + before
        return ScenarioStep(self.plan, index, start, expected, step, before, self.nowcast)

    def _check_countable(self, people: Floats, year: int) -> None:
        if not people.max() < _MOST_PEOPLE:
            own, region = np.unravel_index(people.argmax(), people.shape)[:2]
            fault = (
                f"in {year}, trajectory {self.trajectories[own]} gives region "
                f"{self.job.base.regions[region]!r} over {_MOST_PEOPLE:.0e} people"
            )
            remedy = "Give rates per person, not in percent; or use the default models"
            raise refuse("[immigration] or [fertility]", fault, remedy)

    def _steered(self, index: int, rates: HalfStepRates) -> HalfStepRates:
        """By drivers, nowcasts, the scenario and totals of events, each on top of the last."""
        base, steering, people = self.job.base, self.job.steering, self.people
        year, given = base.years[index], rates
        for driver in steering.drivers:
            rates = driver.apply(rates, people, self.trajectories, index, base)
        self.nowcast = {
            name: own ** steering.nowcasts[name].fade for name, own in self.nowcast.items()
        }
        totals = {
            name: own.totals[np.array(self.trajectories) - 1, index]
            for name, own in steering.nowcasts.items()
            if index < own.totals.shape[1]
        }
        fading = scaled(
            rates, {name: own for name, own in self.nowcast.items() if name not in totals}
        )
        self.nowcast |= factors_to_meet(totals, fading, people, base, year, "[nowcast]")
        rates = scaled(rates, self.nowcast)
        if self.plan.changes or self.plan.shifts:
            rates = rates.map(lambda own: self.plan.apply(own, people, index, base.sexes))
        controls = {name: own.of(year, self.trajectories) for name, own in steering.events.items()}
        totals = {
            name: own[:, 0, 0]
            for name, own in controls.items()
            if own is not None and self.plan.is_controlled
        }
        rates = scaled(rates, factors_to_meet(totals, rates, people, base, year, "[control]"))
        if rates is not given:
            check_possible(rates, base)
        return rates
