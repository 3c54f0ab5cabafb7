"""Collects the tables that `detail` in [results] asks for, step by step."""

from collections.abc import Iterator, Mapping

import numpy as np

from popproj.config.results_section import ResultsSettings
from popproj.engine.cohorts import EVENTS, GROUP_EVENTS, SIGNS, by_cohort, one_group_older
from popproj.numerics.arrays import Floats
from popproj.projection.area_rates import AreaRates, list_life_table_sexes
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import ScenarioStep
from popproj.projection.step_cells import StepCells, sum_ages
from popproj.store.blocks import ResultBlock
from popproj.tables.grid import Labels, shape_of


class DetailRecord:
    """The detail of one scenario, for one chunk of trajectories.

    If `stored.needs_events_by_age`, the steps must have been projected with `by_age`.
    """

    def __init__(self, job: ProjectionJob, stored: ResultsSettings, trajectories: range) -> None:
        self._base, self._stored, self._trajectories = job.base, stored, trajectories
        self._blocks: dict[tuple[str, str | None], ResultBlock] = {}
        if stored.needs_areas:
            areas = job.steering.areas
            assert areas is not None
            self._areas = tuple(areas.names)
            self._weights = areas.weights(self._areas)

    def add(self, step: ScenarioStep) -> None:
        """Keep the detail of the next step."""
        if "components" in self._stored.detail:
            events = {name: halves.sum(axis=0) for name, halves in _list_events(step).items()}
            self._keep_counts(step, "births_by_age", "age_of_mother", births=events.pop("births"))
            lived = step.expected.exposure + step.special_population * self._base.step
            self._keep_counts(step, "events_by_age", "age", **events, person_years=lived)
        if "cohorts" in self._stored.detail:
            self._keep_counts(step, "cohort_accounts", "age_at_end", **_account_for_cohorts(step))
        if self._stored.needs_areas:
            for group in (None, *self._base.groups):
                self._keep_area_tables(step, group)

    def blocks(self) -> Iterator[ResultBlock]:
        """A block for each table, once every step has been added."""
        yield from self._blocks.values()

    def _keep_counts(self, step: ScenarioStep, table: str, age: str, **counts: Floats) -> None:
        """Keep counts in the stored age groups, whose column is named `age`."""
        base = self._base
        groups = base.stored_ages(self._stored.age_width)
        counts = {name: sum_ages(cells, base.ages, groups) for name, cells in counts.items()}
        labels: Labels = {"region": base.regions, **base.strata.labels, age: groups.lower}
        shape = (-1, *shape_of(labels))
        counts = {name: cells.reshape(shape) for name, cells in counts.items()}
        self._keep(step, table, base.years, labels, counts)

    def _keep_area_tables(self, step: ScenarioStep, group: str | None) -> None:
        base, stored = self._base, self._stored
        rates = AreaRates(StepCells.of(step, group), self._weights)
        years = stored.life_table_years(base)
        if "life_tables" in stored.detail and step.context.year in years:
            groups = stored.life_table_ages(base, step.context.mortality_pattern.ages)
            sexes = list_life_table_sexes(base.sexes)
            labels: Labels = {"area": self._areas, "sex": sexes, "age": groups.lower}
            self._keep(step, "life_tables", years, labels, rates.compute_life_tables(groups), group)
        if "area_indicators" in stored.detail:
            measures = rates.compute_indicators()
            labels = {"area": self._areas, "indicator": tuple(measures)}
            values = {"value": np.stack(list(measures.values()), axis=-1)}
            self._keep(step, "area_indicators", base.years, labels, values, group)

    def _keep(
        self,
        step: ScenarioStep,
        table: str,
        years: tuple[int, ...],
        labels: Labels,
        columns: Mapping[str, Floats],
        group: str | None = None,
    ) -> None:
        """Put a step's columns, [trajectory, *labels], into the block of a table of these years.

        Those of one `group` go to the table of the same figures by group.
        """
        if (table, group) not in self._blocks:
            shape = (len(self._trajectories), len(years), *shape_of(labels))
            block = ResultBlock(
                table,
                self._trajectories,
                {"scenario": (step.scenario,), "year": years, **labels},
                {name: np.empty(shape) for name in columns},
            )
            self._blocks[table, group] = block.of_group(group)
        for name, values in columns.items():
            self._blocks[table, group].values[name][:, years.index(step.context.year)] = values


def _list_events(step: ScenarioStep) -> dict[str, Floats]:
    """Each kind of event, by half and age. With groups, changes of group are there even if zero."""
    by_age, names = step.account.by_age, (*EVENTS, *GROUP_EVENTS * bool(step.context.base.groups))
    return {name: by_age[name] if name in by_age else 0 * by_age["deaths"] for name in names}


def _account_for_cohorts(step: ScenarioStep) -> dict[str, Floats]:
    """The columns of `cohort_accounts`, [trajectory, region, sex, age at the end of the step]."""
    account, start = step.account, one_group_older(step.start)
    births = np.zeros(start.shape)
    births[..., 0] = account.births
    events = {
        name: by_cohort(each) for name, each in _list_events(step).items() if name != "births"
    }
    projected = start + births + sum(SIGNS[name] * counts for name, counts in events.items())
    return {
        "population_start": start,
        "births": births,
        **events,
        "adjustment": account.population - projected,
        "population_end": account.population,
    }
