"""Collects what one scenario stores of its steps, for one chunk of trajectories."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from popproj.config.results_section import ResultsSettings
from popproj.engine.cohorts import EVENTS, GROUP_EVENTS
from popproj.numerics.arrays import Floats
from popproj.numerics.sparse_matrices import list_all_pairs
from popproj.projection.detail import DetailRecord
from popproj.projection.flow_outputs import FlowRecord
from popproj.projection.housing_outputs import HousingRecord
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import ScenarioStep
from popproj.projection.step_cells import StepCells, sum_ages
from popproj.projection.step_indicators import compute_step_indicators
from popproj.store.blocks import ResultBlock
from popproj.tables.grid import GROUPS, Labels


@dataclass
class ScenarioRecord:
    """One scenario's stocks, accounts, indicators, flows, detail and housing.

    `changes` has each step's changes of group, and `multipliers` its `reported_multipliers`.
    """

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
            self.indicators.setdefault(group, []).append(
                compute_step_indicators(StepCells.of(step, group))
            )
        if any(fit.component == "subgroup_change" for fit in self.job.fits):
            self.changes.append(account.changes[:, :, ~np.eye(len(base.groups), dtype=bool)])
        self.multipliers.append(step.context.reported_multipliers)
        self._detail.add(step)
        self._housing.add(step)
        if self.stored.flows:
            self.flows.add(step)

    def _keep_stocks(self, year: int, people: Floats) -> None:
        if year in self._years:
            people = sum_ages(people, self.job.base.ages, self._ages)
            self._stocks[:, :, self._years.index(year)] = people

    def blocks(self, scenario: str) -> Iterator[ResultBlock]:
        base = self.job.base

        def block(table: str, labels: Labels, **values: Floats) -> ResultBlock:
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
