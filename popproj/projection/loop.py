"""The projection loop: takes a chunk of trajectories through every step of every scenario."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from popproj.components.factors import Factors
from popproj.config.sections import ProjectionSettings
from popproj.engine.chance import draw_step
from popproj.engine.cohorts import ExpectedStep, StepAccount, follow_cohorts
from popproj.engine.rates import HalfStepRates
from popproj.engine.rogers import rogers_step
from popproj.errors import refuse
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.projection.job import ProjectionJob
from popproj.projection.schedules import check_possible
from popproj.steering.protocols import RateChange, StepContext, Stocks

# Larger counts are no longer exact.
_MAX_PEOPLE = 1e15


class ScenarioStep(NamedTuple):
    """One step of one scenario.

    `start` and `account` include the special population, and `expected` does not.
    `special_population` is that at the start. `reported_multipliers` are the step context's.
    """

    scenario: str
    step_index: int
    start: Floats
    expected: ExpectedStep
    account: StepAccount
    special_population: Floats
    reported_multipliers: dict[str, Floats]


def project_steps(
    job: ProjectionJob, trajectories: range, forecasts: dict[str, Factors]
) -> Iterator[ScenarioStep]:
    """Project step by step, and within a step scenario by scenario."""
    base, settings, scenarios = job.base, job.settings, job.steering.by_scenario()
    schedules, forecast_changes = job.prepare_rates(forecasts, trajectories)
    stocks = dict.fromkeys((scenario.name for scenario in scenarios), _jump_off(job, trajectories))
    memories: dict[str, dict[str, Any]] = {scenario.name: {} for scenario in scenarios}
    for index in range(len(base.years)):
        scheduled = schedules.rates(range(index * base.step, (index + 1) * base.step))
        for name, rate_changes, stock_changes in scenarios:
            opening = stocks[name]
            step = StepContext(
                base,
                trajectories,
                settings.seed,
                settings.chance,
                index,
                opening.ordinary,
                memories[name],
            )

            forecast_rates = _change_rates(scheduled, forecast_changes, step)
            rates = _change_rates(forecast_rates, rate_changes, step)
            if rates is not forecast_rates:
                check_possible(rates, base)

            expected, account = _run_engine(rates, step, settings)

            closing = projected = opening._replace(ordinary=account.population)
            for change in stock_changes:
                closing = change.change_stocks(closing, step)
            stocks[name], start = closing, opening.ordinary
            if closing is not projected or opening.special.any():
                start = opening.ordinary + opening.special
                account = _record_adjustment(account, projected, closing)
            yield ScenarioStep(
                name, index, start, expected, account, opening.special, step.reported_multipliers
            )


def _jump_off(job: ProjectionJob, trajectories: range) -> Stocks:
    """The stocks of the base date. With chance, each trajectory draws its own whole people."""
    special = job.steering.base_special
    ordinary = replace(job.base, people=job.base.people - special)
    if job.settings.chance:
        people = np.array(
            [ordinary.draw_people(job.settings.seed, number) for number in trajectories]
        )
    else:
        people = np.repeat(ordinary.people[None].clip(0), len(trajectories), axis=0)
    return Stocks(people, special)


def _change_rates(
    rates: HalfStepRates, changes: Iterable[RateChange], step: StepContext
) -> HalfStepRates:
    for change in changes:
        rates = change.change_rates(rates, step)
    return rates


def _run_engine(
    rates: HalfStepRates, step: StepContext, settings: ProjectionSettings
) -> tuple[ExpectedStep, StepAccount]:
    base = step.base
    if settings.formula == "rogers":
        return rogers_step(step.people, rates, base.sex_shares, base.step)
    expected = follow_cohorts(step.people, rates, base.sex_shares, base.step)
    _check_countable(expected.end, step)
    if not settings.chance:
        return expected, expected.account()
    # Every scenario takes up the same random numbers again in each step.
    streams = [
        random_stream(step.seed, "chance", number, step.year) for number in step.trajectories
    ]
    return expected, draw_step(expected, streams)


def _record_adjustment(account: StepAccount, projected: Stocks, closing: Stocks) -> StepAccount:
    """Close the account on everyone, with the change to the stocks as its adjustment."""
    change = closing.ordinary - projected.ordinary + closing.special - projected.special
    return account._replace(
        population=closing.ordinary + closing.special,
        adjustment=account.adjustment + change.sum(axis=-1),
    )


def _check_countable(people: Floats, step: StepContext) -> None:
    if not people.max() < _MAX_PEOPLE:
        trajectory, region = np.unravel_index(people.argmax(), people.shape)[:2]
        fault = (
            f"in {step.year}, trajectory {step.trajectories[trajectory]} gives region "
            f"{step.base.regions[region]!r} over {_MAX_PEOPLE:.0e} people"
        )
        remedy = "Give rates per person, not in percent; or use the default models"
        raise refuse("[immigration] or [fertility]", fault, remedy)
