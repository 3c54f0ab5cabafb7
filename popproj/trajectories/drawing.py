"""Draws one component's forecast for a chunk of trajectories, as a run would use it."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from popproj.components.factors import Factors
from popproj.config.sections import ProjectionSettings
from popproj.demography.base_population import MIN_OPEN_AGE, BasePopulation
from popproj.demography.graduation import graduate
from popproj.demography.recording import stock_grid
from popproj.demography.subgroups import stack_stocks
from popproj.forecasting.pooled_fit import PooledFit
from popproj.inputs.loading import Inputs
from popproj.inputs.requirements import check_usable
from popproj.numerics.arrays import Floats
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import project_steps
from popproj.tables.ages import AGE_LIMIT, AgeGroups
from popproj.tables.grid import DIMENSIONS, Grid, Labels
from popproj.tables.strata import Strata
from popproj.trajectories.ages import SingleAges
from popproj.trajectories.multipliers import StepMultipliers


@dataclass(frozen=True)
class Drawing:
    """All that a worker needs to draw one component in some `years`.

    `job` is the run that the component is part of, or None if it is alone. If `is_projected`, the
    run changes the rates as it goes, so its steps are taken too.
    """

    fit: PooledFit
    settings: ProjectionSettings
    base: BasePopulation
    years: tuple[int, ...]
    job: ProjectionJob | None
    is_projected: bool

    def draw_sample(self, trajectory: int) -> tuple[Factors, Labels]:
        """One trajectory as its model gives it, and the cells that it stands for."""
        forecast, _ = self._draw(range(trajectory, trajectory + 1))
        return forecast, self._list_cells(forecast, range(trajectory, trajectory + 1))

    def draw_in_groups(self, trajectories: range) -> tuple[Grid, ...]:
        """The forecast's factors, in the model's age groups."""
        forecast, all_forecasts = self._draw(trajectories)
        cells = self._list_cells(forecast, trajectories)
        multipliers = StepMultipliers(
            self.fit.component, forecast.kind, cells, self.find_edges(forecast)
        )
        return (*forecast.grids, *self._project(multipliers, all_forecasts, trajectories))

    def draw_in_single_ages(self, trajectories: range) -> SingleAges:
        """The forecast in single ages, up to the engine's open group."""
        forecast, all_forecasts = self._draw(trajectories)
        people = self.base.singles[None]
        if self.job and "mortality" in all_forecasts:
            people = self.job.draw_start(all_forecasts, trajectories).singles
        annual = replace(self.base, ages=AgeGroups.regular(1, self.base.ages.lower[-1]), step=1)
        cells = {**self._list_cells(forecast, trajectories), "age": annual.ages.labels}
        edges = np.array(annual.ages.edges, dtype=float)
        multipliers = StepMultipliers(self.fit.component, forecast.kind, cells, edges)
        return SingleAges.of(self.fit.component, forecast, annual, people, cells).times(
            self._project(multipliers, all_forecasts, trajectories)
        )

    def find_edges(self, forecast: Factors) -> Floats | None:
        """The edges of a forecast's age groups at the event, if it has any."""
        if "age" not in forecast.labels:
            return None
        groups = AgeGroups.from_labels(forecast.labels["age"])
        groups = groups.of_mothers() if self.fit.component == "fertility" else groups
        return groups.at_event(forecast.age_shift)

    def _draw(self, trajectories: range) -> tuple[Factors, dict[str, Factors]]:
        """The forecast of the wanted years, and any that the run draws for all its years."""
        fit, all_forecasts = self.fit, {}
        if self.job:
            all_forecasts = self.job.draw_forecasts(trajectories)
            forecast = all_forecasts[fit.component]
        else:
            span = tuple(range(self.years[0], self.years[-1] + 1))
            forecast = fit.forecast(trajectories, span, fit.history.stock_date)
        grids = tuple(
            grid.select("year", self.years) if "year" in grid.labels else grid
            for grid in forecast.grids
        )
        if fit.component == "internal_migration":
            if forecast.kind == "count":
                check_usable(forecast, fit.component, fit.label)
            grids = replace(forecast, grids=grids).migration_factors(fit.history.regions)
        return replace(forecast, grids=grids), all_forecasts

    def _list_cells(self, forecast: Factors, trajectories: range) -> Labels:
        """The forecast's dimensions. A rate is repeated for the regions and sexes that it lacks."""
        component, history = self.fit.component, self.fit.history
        labels = {**forecast.labels, "trajectory": tuple(trajectories), "year": self.years}
        table = self.fit.events.labels if self.fit.events else {}
        if forecast.kind == "rate":
            if component != "internal_migration" and (self.job or "region" in table):
                labels["region"] = history.regions
            if component not in ("fertility", "child_subgroup") and (self.job or "sex" in table):
                labels["sex"] = history.sexes
            if self.job and history.groups:
                labels["subgroup"] = history.groups
        return {name: labels[name] for name in DIMENSIONS if name in labels}

    def _project(
        self, multipliers: StepMultipliers, forecasts: dict[str, Factors], trajectories: range
    ) -> list[Grid]:
        """Take the run's steps up to the last year, and give the factors that they applied."""
        if not (self.job and self.is_projected):
            return []
        indices = [(year - self.base.years[0]) // self.base.step for year in self.years]
        for step in islice(project_steps(self.job, trajectories, forecasts), indices[-1] + 1):
            multipliers.add(step)
        return multipliers.list_grids(indices)


def build_base_for_ages(inputs: Inputs) -> BasePopulation:
    """The people among whom a lone component's age groups are spread.

    They are the latest stock or exposure. If neither has all ages, the spreading falls back on a
    standard population.
    """
    settings, history = inputs.config.projection, inputs.history
    stocks = stack_stocks(history) if history.groups else history.population
    if stocks is None and "exposure" in inputs.tables:
        stocks = stock_grid(inputs.tables["exposure"])
    strata = Strata(history.groups, history.sexes)
    singles = np.zeros((max(len(history.regions), 1), len(strata), AGE_LIMIT))
    groups = AgeGroups.from_labels(stocks.labels.get("age", ["0+"]) if stocks else ["0+"])
    if stocks and len(groups) > 1 and groups.lower[0] == 0:
        earlier = [year for year in stocks.labels["year"] if year <= settings.base_year]
        latest = stocks.select("year", [max(earlier, default=stocks.labels["year"][0])])
        people = np.nan_to_num(strata.lay_out(latest, ("year", "region"))[0])
        singles += graduate(people, groups)
    return BasePopulation(
        history.regions,
        history.sexes,
        AgeGroups.regular(1, max(settings.max_age, MIN_OPEN_AGE)),
        settings.max_age,
        settings.years,
        1,
        singles,
        np.tile([inputs.girls_share, 1 - inputs.girls_share], strata.group_count),
        groups,
        None,
        history.groups,
        history.group_column,
    )
