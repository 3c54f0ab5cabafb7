"""The projection loop: takes a chunk of trajectories through every step of every scenario."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from popproj.components.factors import Factors
from popproj.engine.cohorts import ExpectedStep, StepAccount
from popproj.engine.rates import HalfStepRates
from popproj.engine.rogers import rogers_step
from popproj.errors import refuse
from popproj.numerics.arrays import Floats
from popproj.projection.job import ProjectionJob
from popproj.projection.schedules import Schedules, check_leaving_shares, check_possible
from popproj.steering.protocols import EventChange, RateChange, StepContext, StockChange, Stocks

# Larger counts are no longer exact.
_MAX_PEOPLE = 1e15


class ScenarioStep(NamedTuple):
    """One step of one scenario.

    `start` and `account` include the special population, and `expected` does not.
    `special_population` is that at the start, and `context` is what the steering saw.

    The rates come in three stages. `scheduled` are the forecasts' own. `unsteered` also have net
    migration, the account's errors and any given counts. `rates` are those after all steering.
    """

    scenario: str
    context: StepContext
    start: Floats
    rates: HalfStepRates
    expected: ExpectedStep
    account: StepAccount
    special_population: Floats
    scheduled: HalfStepRates
    unsteered: HalfStepRates


def project_steps(
    job: ProjectionJob, trajectories: range, forecasts: dict[str, Factors], by_age: bool = False
) -> Iterator[ScenarioStep]:
    """Project step by step, and within a step scenario by scenario.

    With `by_age`, each account has its events by age too.
    """
    base, settings, scenarios = job.base, job.settings, job.steering.by_scenario()
    start = job.draw_start(forecasts, trajectories)
    schedules = Schedules(forecasts, base, start.singles, len(trajectories))
    common_changes, counts = job.list_rate_changes(forecasts)
    stocks = {scenario.name: Stocks(start.people, np.zeros((1, 1, 1))) for scenario in scenarios}
    memories: dict[str, dict[str, Any]] = {scenario.name: {} for scenario in scenarios}
    common_memory: dict[str, Any] = {}
    for index in range(len(base.years)):
        years = range(index * base.step, (index + 1) * base.step)
        scheduled = schedules.rates(years)
        if settings.formula == "linear":
            check_leaving_shares(scheduled, base, base.years[index])
        pattern = schedules.mortality_pattern(years, scheduled)
        common = StepContext(
            base,
            trajectories,
            settings.seed,
            settings.chance,
            index,
            start.people,
            pattern,
            special_at_risk={},
            memory=common_memory,
            formula=settings.formula,
        )
        common_rates = _change_rates(scheduled, common_changes, common)
        for name, rate_changes, event_changes, stock_changes in scenarios:
            context = partial(replace, common, memory=memories[name])
            opening = stocks[name]
            if not index:
                opening = _change_stocks(opening, stock_changes, context(index=-1))
            step = context(
                people=opening.ordinary,
                special_at_risk=dict.fromkeys(job.steering.special_components, opening.special),
                reported_multipliers=list(common.reported_multipliers),
            )

            unsteered = _change_rates(common_rates, counts, step)
            rates = _change_rates(unsteered, rate_changes, step)
            if rates is not unsteered:
                check_possible(rates, base)
                if settings.formula == "linear":
                    check_leaving_shares(rates, base, step.year)

            expected, account = _run_engine(rates, event_changes, step, by_age)

            projected = opening._replace(ordinary=account.population)
            stocks[name] = closing = _change_stocks(projected, stock_changes, step)
            everyone = opening.ordinary
            if closing is not projected or opening.special.any():
                everyone = opening.ordinary + opening.special
                account = _record_adjustment(account, projected, closing)
            yield ScenarioStep(
                name,
                step,
                everyone,
                rates,
                expected,
                account,
                opening.special,
                scheduled,
                unsteered,
            )


def _change_stocks(stocks: Stocks, changes: Iterable[StockChange], step: StepContext) -> Stocks:
    for change in changes:
        stocks = change.change_stocks(stocks, step)
    return stocks


def _change_rates(
    rates: HalfStepRates, changes: Iterable[RateChange], step: StepContext
) -> HalfStepRates:
    for change in changes:
        rates = change.change_rates(rates, step)
    return rates


def _run_engine(
    rates: HalfStepRates, changes: tuple[EventChange, ...], step: StepContext, by_age: bool
) -> tuple[ExpectedStep, StepAccount]:
    base = step.base
    if step.formula == "rogers":
        return rogers_step(step.people, rates, base.sex_shares, base.step, by_age)
    expected = step.project(rates)
    _check_countable(expected.end, step)
    if not step.has_whole_people:
        return expected, expected.account(by_age)
    account = step.draw(expected, by_age=by_age or bool(changes))
    for change in changes:
        account = change.change_events(account, expected, step)
    return expected, account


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
