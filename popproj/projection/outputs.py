"""Projects one chunk of trajectories, and lays out what is to be stored of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from popproj.config.sections import ResultsSettings
from popproj.config.steering_sections import BASELINE
from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import ExpectedStep
from popproj.engine.rates import Rates
from popproj.forecasting.rate_quantiles import MOST_TRAJECTORIES, PROFILES, RateSample, sample_rates
from popproj.numerics.arrays import Floats
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import ScenarioStep, project_steps
from popproj.projection.step_indicators import step_indicators
from popproj.store.writing import ResultBlock
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid

_EVENTS = (
    "births",
    "deaths",
    "internal_in",
    "internal_out",
    "immigration",
    "emigration",
    "adjustment",
)
_PROFILED_REGIONS = 8


class Chunk(NamedTuple):
    cells: list[ResultBlock]
    rates: list[RateSample]


def population_of(job: ProjectionJob, trajectories: range) -> Grid:
    """The baseline at the end of each step."""
    steps = project_steps(job, trajectories, job.draw_forecasts(trajectories))
    populations = [step.account.population for step in steps]
    base = job.base
    labels: dict[str, tuple[Any, ...]] = {
        "trajectory": tuple(trajectories),
        "year": tuple(own + base.step for own in base.years),
    }
    labels |= {"region": base.regions, "sex": base.sexes, "age": base.ages.labels}
    return Grid(labels, np.stack(populations, axis=1))


def project_chunk(shared: tuple[ProjectionJob, ResultsSettings], trajectories: range) -> Chunk:
    job, detail = shared
    forecasts = job.draw_forecasts(trajectories)
    records = {
        scenario.name: _ScenarioRecord(job, detail, trajectories)
        for scenario in job.steering.scenarios
    }
    for step in project_steps(job, trajectories, forecasts):
        records[step.scenario].add(step)
        if step.scenario == BASELINE:
            last = step
    samples = []
    if "internal_migration" in forecasts and trajectories.start <= MOST_TRAJECTORIES:
        samples.append(_flow_profiles(last.expected, job.base, trajectories))
    for fitted in job.fits if trajectories.start <= MOST_TRAJECTORIES else ():
        factors = forecasts[fitted.component]
        if multipliers := records[BASELINE].multipliers.get(fitted.component):
            labels = {"trajectory": tuple(trajectories), "year": job.base.years}
            factors = factors.times(Grid(labels, np.stack(multipliers, axis=1)))
        estimates = fitted.fitted(trajectories, replicate=False)
        samples += sample_rates(fitted, estimates, factors, trajectories, job.settings.years)
    return Chunk([cells for name, own in records.items() for cells in own.cells(name)], samples)


def _flow_profiles(expected: ExpectedStep, base: BasePopulation, trajectories: range) -> RateSample:
    """Expected moves a year in the last step, by age group, between the largest regions."""
    kept = np.sort(np.argsort(-base.people.sum(axis=(1, 2)), kind="stable")[:_PROFILED_REGIONS])
    groups = AgeGroups.regular(5, min(base.ages.lower[-1] // 5 * 5, 85))

    def between_kept(rates: Rates, lived: Floats) -> Floats:
        pair = rates.moves.pair[:, kept][:, :, kept]
        pair = pair if pair.ndim > 3 else pair[..., None, None]
        senders = (rates.moves.origin * lived / base.step)[:, kept, None]
        return np.asarray((senders * pair * rates.moves.destination[:, None, kept]).sum(axis=3))

    flows = expected.sum_over_halves(between_kept)
    flows = np.add.reduceat(flows, [base.ages.lower.index(age) for age in groups.lower], axis=-1)
    places = dict.fromkeys(("origin", "destination"), tuple(base.regions[own] for own in kept))
    labels = {"year": base.years[-1:], **places, "age": groups.labels}
    values = flows[: MOST_TRAJECTORIES + 1 - trajectories.start].astype(np.float32)
    return RateSample("internal_migration", PROFILES, "count", labels, trajectories, values)


@dataclass
class _ScenarioRecord:
    """What one scenario keeps of its steps."""

    job: ProjectionJob
    detail: ResultsSettings
    trajectories: range
    accounts: dict[str, list[Floats]] = field(default_factory=dict)
    indicators: dict[str, list[Floats]] = field(default_factory=dict)
    multipliers: dict[str, list[Floats]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        base, count = self.job.base, len(self.trajectories)
        self._years = self.detail.years(base)
        self._ages = base.ages.coarsened(self.detail.age_width)
        regions = len(base.regions)
        self._stocks = np.empty(
            (count, len(self._years), regions, len(base.sexes), len(self._ages))
        )
        self._flows = np.empty(
            (count, len(base.years), regions * (regions - 1) * self.detail.flows)
        )

    def add(self, step: ScenarioStep) -> None:
        base, account = self.job.base, step.account
        year = base.years[step.step_index]
        if not step.step_index:
            self._keep(year, step.start)
        self._keep(year + base.step, account.population)
        ends = self.accounts.get("population_end")
        columns = {
            "population_start": ends[-1] if ends else step.start.sum(axis=-1),
            **{name: getattr(account, name) for name in _EVENTS},
            "population_end": account.population.sum(axis=-1),
            "person_years": step.expected.exposure.sum(axis=-1)
            + step.special_population.sum(axis=-1) * base.step,
        }
        for lists, values in (
            (self.accounts, columns),
            (self.indicators, step_indicators(step, base)),
            (self.multipliers, step.reported_multipliers),
        ):
            for name, own in values.items():
                lists.setdefault(name, []).append(own)
        if self.detail.flows:
            self._flows[:, step.step_index] = account.flows[
                :, ~np.eye(len(base.regions), dtype=bool)
            ]

    def _keep(self, year: int, people: Floats) -> None:
        if year in self._years:
            own = self.job.base.ages
            if self._ages != own:
                people = np.add.reduceat(
                    people, [own.lower.index(age) for age in self._ages.lower], axis=-1
                )
            self._stocks[:, self._years.index(year)] = people

    def cells(self, scenario: str) -> Iterator[ResultBlock]:
        base = self.job.base

        def cells(table: str, labels: dict[str, tuple[Any, ...]], **values: Floats) -> ResultBlock:
            return ResultBlock(
                table,
                self.trajectories,
                {"scenario": (scenario,), "year": base.years, **labels},
                values,
            )

        places = {"region": base.regions, "sex": base.sexes}
        yield cells(
            "population",
            {"year": self._years, **places, "age": self._ages.lower},
            count=self._stocks,
        )
        yield cells(
            "accounts",
            places,
            **{name: np.stack(own, axis=1) for name, own in self.accounts.items()},
        )
        if self._flows.size:
            yield cells(
                "flows", dict.fromkeys(("origin", "destination"), base.regions), count=self._flows
            )
        values = np.array(list(self.indicators.values())).transpose(2, 1, 3, 0)
        names = {"indicator": tuple(self.indicators)}
        yield cells("indicators", {"region": base.regions, **names}, value=values[:, :, :-1])
        yield cells("national_indicators", names, value=values[:, :, -1])
