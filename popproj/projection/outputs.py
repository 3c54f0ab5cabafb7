"""Projects one chunk of trajectories, and lays out what is to be stored of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from popproj.components.factors import Factors
from popproj.config.results_section import ResultsSettings
from popproj.config.steering_sections import BASELINE
from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import EVENTS, GROUP_EVENTS, ExpectedStep
from popproj.engine.rates import Rates
from popproj.forecasting.rate_quantiles import PROFILES, RateSample, sample_rates, select_sampled
from popproj.numerics.arrays import Floats
from popproj.numerics.sparse_matrices import SparseMatrices, list_all_pairs
from popproj.projection.detail import DetailRecord
from popproj.projection.flow_outputs import FlowRecord
from popproj.projection.housing_outputs import HousingRecord
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import ScenarioStep, project_steps
from popproj.projection.step_cells import StepCells
from popproj.projection.step_indicators import step_indicators
from popproj.store.writing import ResultBlock
from popproj.tables.ages import AgeGroups, midpoints
from popproj.tables.grid import GROUPS, Grid, shape_of

_PROFILED_REGIONS = 8


class ProjectedChunk(NamedTuple):
    """What is stored of a chunk of trajectories."""

    blocks: list[ResultBlock]
    frames: list[tuple[str, pl.DataFrame]]
    rates: list[RateSample]


def project_population(job: ProjectionJob, trajectories: range) -> Grid:
    """Project the baseline, and give its population at the end of each step."""
    steps = project_steps(job, trajectories, job.draw_forecasts(trajectories))
    populations = [step.account.population for step in steps]
    base = job.base
    labels: dict[str, tuple[Any, ...]] = {
        "trajectory": tuple(trajectories),
        "year": tuple(year + base.step for year in base.years),
    }
    labels |= {"region": base.regions, **base.strata.labels, "age": base.ages.labels}
    return Grid(labels, np.stack(populations, axis=1).reshape(shape_of(labels)))


def project_chunk(
    shared: tuple[ProjectionJob, ResultsSettings], trajectories: range
) -> ProjectedChunk:
    """Project every scenario for these trajectories."""
    job, stored = shared
    forecasts = job.draw_forecasts(trajectories)
    records = {
        scenario.name: _ScenarioRecord(job, stored, trajectories)
        for scenario in job.steering.scenarios
    }
    for step in project_steps(job, trajectories, forecasts, stored.needs_events_by_age):
        records[step.scenario].add(step)
        if step.scenario == BASELINE:
            last = step
    blocks = [block for name, record in records.items() for block in record.blocks(name)]
    frames = [frame for record in records.values() for frame in record.flows.frames]
    if BASELINE not in records:
        return ProjectedChunk(blocks, frames, [])
    samples, sampled = [], select_sampled(trajectories, job.history, len(job.settings.years))
    if "internal_migration" in forecasts and sampled:
        samples.append(_flow_profiles(last.expected, job.base, sampled))
    for fit in job.fits if sampled else ():
        factors = forecasts[fit.component]
        for reports in zip(*records[BASELINE].multipliers, strict=True):
            if reports[0][0] == fit.component:
                by_step = np.stack([multipliers for _, multipliers in reports], axis=1)
                factors = factors.times(_as_factor(by_step, factors, job, trajectories))
        estimates = fit.fitted(trajectories, replicate=False)
        samples += sample_rates(fit, estimates, factors, trajectories, job.settings.years)
    return ProjectedChunk(blocks, frames, samples)


def _as_factor(
    multipliers: Floats, forecast: Factors, job: ProjectionJob, trajectories: range
) -> Grid:
    """Turn multipliers, [trajectory, step, region, sex, age], into a factor of a forecast.

    An age group takes the multiplier of its middle.
    """
    base = job.base
    labels: dict[str, tuple[Any, ...]] = {
        "trajectory": tuple(trajectories),
        "year": job.settings.years,
    }
    if multipliers.shape[2] > 1:
        labels["origin" if {"origin", "destination"} & {*forecast.labels} else "region"] = (
            base.regions
        )
    if multipliers.shape[3] > 1:
        labels |= base.strata.labels
    middles = np.zeros(1)
    if "age" in forecast.labels and multipliers.shape[4] > 1:
        labels["age"] = forecast.labels["age"]
        middles = midpoints(AgeGroups.from_labels(labels["age"]).at_event(forecast.age_shift))
    by_age = multipliers[..., np.searchsorted(base.ages.lower, middles, side="right") - 1]
    return Grid(labels, by_age.repeat(base.step, axis=1).reshape(shape_of(labels)))


def _flow_profiles(expected: ExpectedStep, base: BasePopulation, trajectories: range) -> RateSample:
    """Expected moves a year in the last step, by age group, between the largest regions."""
    kept = np.sort(np.argsort(-base.people.sum(axis=(1, 2)), kind="stable")[:_PROFILED_REGIONS])
    groups = AgeGroups.regular(5, min(base.max_age // 5 * 5, 85))

    def between_kept(rates: Rates, lived: Floats) -> Floats:
        every = rates.moves.pair
        pair = (
            every.between(kept) if isinstance(every, SparseMatrices) else every[:, kept][:, :, kept]
        )
        pair = pair if pair.ndim > 3 else pair[..., None, None]
        senders = (rates.moves.origin * lived / base.step)[:, kept, None]
        return np.asarray((senders * pair * rates.moves.destination[:, None, kept]).sum(axis=3))

    flows = expected.sum_over_halves(between_kept)
    flows = np.add.reduceat(flows, [base.ages.lower.index(age) for age in groups.lower], axis=-1)
    places = dict.fromkeys(
        ("origin", "destination"), tuple(base.regions[region] for region in kept)
    )
    labels = {"year": base.years[-1:], **places, "age": groups.labels}
    values = flows[: len(trajectories)].astype(np.float32)
    return RateSample("internal_migration", PROFILES, "count", labels, trajectories, values)


@dataclass
class _ScenarioRecord:
    """Collects what one scenario stores of its steps."""

    job: ProjectionJob
    stored: ResultsSettings
    trajectories: range
    accounts: dict[str, list[Floats]] = field(default_factory=dict)
    indicators: dict[str | None, list[dict[str, Floats]]] = field(default_factory=dict)
    changes: list[Floats] = field(default_factory=list)
    multipliers: list[list[tuple[str, Floats]]] = field(default_factory=list)

    def __post_init__(self) -> None:
        base, count = self.job.base, len(self.trajectories)
        self._years = self.stored.years(base)
        self._ages = base.stored_ages(self.stored.age_width)
        self._detail = DetailRecord(self.job, self.stored, self.trajectories)
        self._housing = HousingRecord(self.job, self.trajectories)
        self.flows = FlowRecord(base, self.trajectories)
        # With a region's rows together, a query about it skips most of the file.
        shape = (count, len(base.regions), len(self._years), len(base.strata), len(self._ages))
        self._stocks = np.empty(shape)

    def add(self, step: ScenarioStep) -> None:
        base, account = self.job.base, step.account
        year = step.context.year
        if not step.context.index:
            self._keep_stocks(year, step.start)
        self._keep_stocks(year + base.step, account.population)
        ends = self.accounts.get("population_end")
        columns = {
            "population_start": ends[-1] if ends else step.start.sum(axis=-1),
            **{
                name: getattr(account, name)
                for name in (*EVENTS, "adjustment", *GROUP_EVENTS * bool(base.groups))
            },
            "population_end": account.population.sum(axis=-1),
            "person_years": step.expected.exposure.sum(axis=-1)
            + step.special_population.sum(axis=-1) * base.step,
        }
        for name, value in columns.items():
            self.accounts.setdefault(name, []).append(value)
        for group in (None, *base.groups):
            self.indicators.setdefault(group, []).append(step_indicators(StepCells.of(step, group)))
        if any(fit.component == "subgroup_change" for fit in self.job.fits):
            self.changes.append(account.changes[:, :, ~np.eye(len(base.groups), dtype=bool)])
        self.multipliers.append(step.context.reported_multipliers)
        self._detail.add(step)
        self._housing.add(step)
        if self.stored.flows:
            self.flows.add(step)

    def _keep_stocks(self, year: int, people: Floats) -> None:
        if year in self._years:
            engine_ages = self.job.base.ages
            if self._ages != engine_ages:
                people = np.add.reduceat(
                    people, [engine_ages.lower.index(age) for age in self._ages.lower], axis=-1
                )
            self._stocks[:, :, self._years.index(year)] = people

    def blocks(self, scenario: str) -> Iterator[ResultBlock]:
        base = self.job.base

        def block(table: str, labels: dict[str, tuple[Any, ...]], **values: Floats) -> ResultBlock:
            return ResultBlock(
                table,
                self.trajectories,
                {"scenario": (scenario,), "year": base.years, **labels},
                values,
            )

        places = {"region": base.regions, **base.strata.labels}
        cells = {"scenario": (scenario,), "region": base.regions, "year": self._years}
        cells |= {**base.strata.labels, "age": self._ages.lower}
        yield ResultBlock("population", self.trajectories, cells, {"count": self._stocks})
        yield block(
            "accounts",
            places,
            **{name: np.stack(steps, axis=1) for name, steps in self.accounts.items()},
        )
        yield from self.flows.blocks(scenario)
        if self.changes:
            cells = {
                "region": base.regions,
                **dict.fromkeys(GROUPS, base.groups),
                "sex": base.sexes,
            }
            changes = block("subgroup_changes", cells, count=np.stack(self.changes, axis=1))
            yield changes._replace(pairs=list_all_pairs(len(base.groups)))
        for group, steps in self.indicators.items():
            values = np.array([[*measures.values()] for measures in steps]).transpose(2, 0, 3, 1)
            names = {"indicator": tuple(steps[0])}
            regional = block(
                "indicators", {"region": base.regions, **names}, value=values[:, :, :-1]
            )
            yield regional.of_group(group)
            yield block("national_indicators", names, value=values[:, :, -1]).of_group(group)
        yield from self._detail.blocks()
        yield from self._housing.blocks(scenario)
