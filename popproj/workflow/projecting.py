"""Projects one chunk of trajectories from the base year to the end year."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from popproj.arrays import Floats
from popproj.demography import indicators
from popproj.demography.history import History
from popproj.engine.chance import draw_step
from popproj.engine.cohorts import Course, Step, follow_cohorts
from popproj.engine.rates import Rates
from popproj.engine.rogers import rogers_step
from popproj.sampling import random_stream
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, key_frame
from popproj.workflow.base import Base
from popproj.workflow.config import Projection
from popproj.workflow.fitted import Fitted
from popproj.workflow.rate_quantiles import MOST_TRAJECTORIES, RateSample, sample_rates
from popproj.workflow.requirements import check_usable
from popproj.workflow.schedules import Schedules

_EVENTS = (
    "births",
    "deaths",
    "internal_in",
    "internal_out",
    "immigration",
    "emigration",
    "adjustment",
)


@dataclass(frozen=True)
class ProjectionJob:
    settings: Projection
    history: History
    base: Base
    fits: list[Fitted]

    @property
    def cell_years(self) -> int:
        regions = len(self.base.people)
        # A long step may hold its rates for every pair of regions.
        cells = self.base.people.size * (regions if self.settings.step > 1 else 1) + regions**2
        return cells * len(self.settings.years)


class Chunk(NamedTuple):
    """The population travels as an array, which is a fraction of the size of its frame."""

    population: Grid
    tables: dict[str, pl.DataFrame]
    rates: list[RateSample]


def population_of(job: ProjectionJob, trajectories: range) -> Grid:
    return project_chunk(job, trajectories, False).population


def project_chunk(job: ProjectionJob, trajectories: range, has_rates: bool = True) -> Chunk:
    settings, history, base = job.settings, job.history, job.base
    forecasts, samples = {}, []
    for fitted in job.fits:
        factors = fitted.forecast(trajectories, settings.years, history.stock_date)
        check_usable(factors, fitted.component, fitted.label)
        forecasts[fitted.component] = factors
        if has_rates and trajectories.start <= MOST_TRAJECTORIES:
            estimates = fitted.fitted(trajectories, replicate=False)
            samples += sample_rates(fitted, estimates, factors, trajectories, settings.years)
    schedules = Schedules(forecasts, base, history, len(trajectories))
    generators = [random_stream(settings.seed, "chance", number) for number in trajectories]

    people = [np.broadcast_to(base.people, (len(trajectories), *base.people.shape))]
    if settings.chance:
        people = [np.array([base.drawn(settings.seed, number) for number in trajectories])]
    steps, measures = [], []
    for start in range(0, len(settings.years), settings.step):
        rates = schedules.rates(slice(start, start + settings.step))
        if settings.formula == "rogers":
            course, step = rogers_step(people[-1], rates, base.sex_shares, settings.step)
        else:
            course = follow_cohorts(people[-1], rates, base.sex_shares, settings.step)
            step = draw_step(course, generators) if settings.chance else course.expected()
        measures.append(_indicators(people[-1], rates, course, base.ages, history.sexes))
        steps.append(step)
        people.append(step.population)

    years = tuple(range(settings.base_year, settings.end_year + 1, settings.step))
    labels = {
        "trajectory": tuple(trajectories),
        "year": years,
        "region": history.regions,
        "sex": history.sexes,
    }
    population = Grid({**labels, "age": base.ages.lower}, np.stack(people, axis=1))
    return Chunk(population, _tables(population, steps, measures), samples)


def _indicators(
    people: Floats, rates: Rates, course: Course, ages: AgeGroups, sexes: tuple[str, ...]
) -> dict[str, Floats]:
    """Each is [trajectory, region], with the whole country as one more region."""

    def with_total(cells: Floats) -> Floats:
        return np.concatenate([cells, cells.sum(axis=1, keepdims=True)], axis=1)

    # Where nobody lives, the regions count equally.
    exposure = course.exposure + 1e-12
    weights = exposure / exposure.sum(axis=1, keepdims=True)

    def with_mean(rate: Floats) -> Floats:
        return np.concatenate([rate, (rate * weights).sum(axis=1, keepdims=True)], axis=1)

    def lifetime_moves(name: str, events: Floats) -> dict[str, Floats]:
        pooled = indicators.pooled_rates(with_total(events), with_total(exposure), ages)
        return indicators.total_migration_rates(name, pooled, ages, sexes)

    everyone = with_total(people.sum(axis=2))
    young, old = indicators.dependency_ratios(everyone, ages)
    return {
        "tfr": indicators.total_fertility(with_mean(rates.fertility).sum(axis=2), ages),
        **indicators.by_sex(
            "e0", indicators.life_expectancy(with_mean(rates.mortality), ages), sexes
        ),
        "median_age": indicators.median_age(everyone, ages),
        "child_dependency_ratio": young,
        "old_age_dependency_ratio": old,
        **lifetime_moves(
            "total_arrival_rate", rates.arrivals * course.years + rates.admission * exposure
        ),
        **lifetime_moves("total_departure_rate", rates.emigration * exposure),
    }


def _tables(
    population: Grid, steps: list[Step], measures: list[dict[str, Floats]]
) -> dict[str, pl.DataFrame]:
    labels = population.labels
    periods, regions = (
        {"trajectory": labels["trajectory"], "year": labels["year"][:-1]},
        labels["region"],
    )

    def stacked(field: str) -> Floats:
        return np.stack([getattr(step, field) for step in steps], axis=1)

    totals = population.values.sum(axis=-1)
    accounts = key_frame({**periods, "region": regions, "sex": labels["sex"]}).with_columns(
        population_start=totals[:, :-1].ravel(),
        **{field: stacked(field).ravel() for field in _EVENTS},
        population_end=totals[:, 1:].ravel(),
    )
    flows = Grid({**periods, "origin": regions, "destination": regions}, stacked("flows"))
    values = np.stack([np.stack(list(own.values()), axis=-1) for own in measures], axis=1)
    names = {"indicator": tuple(measures[0])}
    return {
        "accounts": accounts,
        "flows": flows.to_frame("count").filter(pl.col("origin") != pl.col("destination")),
        "indicators": Grid({**periods, "region": regions, **names}, values[:, :, :-1])
        .to_frame()
        .fill_nan(None),
        "national_indicators": Grid({**periods, **names}, values[:, :, -1])
        .to_frame()
        .fill_nan(None),
    }
