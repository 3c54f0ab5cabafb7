"""Runs a backtest: fits every model from every origin, and scores it on the held-out years."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from popproj.components.discovery import model_names
from popproj.config.loading import ConfigSource, load_config
from popproj.config.sections import Config
from popproj.demography.history import TABLES_OF, History
from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.evaluation.baselines import LastRates, hamilton_perry
from popproj.evaluation.rows import score_target
from popproj.evaluation.summary import write_summary
from popproj.evaluation.targets import (
    BacktestTarget,
    DrawingJob,
    build_observed_targets,
    build_population_target,
    draw_targets,
    to_five_year_groups,
)
from popproj.execution.progress import Progress, quiet
from popproj.execution.workers import Workers, start_workers
from popproj.forecasting.fit_components import fit_components, fit_warnings
from popproj.inputs.jump_off import build_base_population
from popproj.inputs.loading import Inputs, ModelSpec, load_inputs, obstacle_to_projection
from popproj.inputs.reconciling import lacking_dimensions
from popproj.numerics.sampling import random_stream
from popproj.projection.job import ProjectionJob
from popproj.projection.resources import cell_years, split_into_chunks
from popproj.steering.loading import Steering
from popproj.store.layout import SUMMARY_NAME
from popproj.store.results import Results
from popproj.store.score_views import SCORE_VIEWS
from popproj.store.writing import finish_job, open_writer
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, shape_of
from popproj.tables.schemas import COMPONENTS
from popproj.workflow.provenance import Provenance, history_frames

CONFIGURED, LAST_RATES, HAMILTON_PERRY = "configured", "last_rates", "hamilton_perry"
_LAST_YEAR = 2998
_MAX_DEFAULT_HORIZON = 10

Models = Sequence[str] | Mapping[str, Mapping[str, Any]]


def backtest(
    config: ConfigSource,
    origins: Sequence[int],
    out: str | PathLike[str],
    *,
    component: str | None = None,
    horizon: int | None = None,
    models: Models = (),
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    resume: bool = False,
) -> Results:
    """Forecast from each origin as the base year, and score up to `horizon` years after it.

    `models` are compared with the configured model and the baselines. Each is either a model's
    name, which applies to every component that has such a model, or `COMPONENT=NAME`. `models` may
    instead map labels to overrides of the configuration. `resume` takes up a stopped backtest.
    """
    progress = progress or quiet
    loaded = load_config(config, overrides)
    settings = loaded.projection
    horizon = (
        min(settings.end_year - settings.base_year, _MAX_DEFAULT_HORIZON)
        if horizon is None
        else horizon
    )
    if not origins or horizon < 1:
        raise refuse("the command", "no year is held out", "Give an origin and a positive horizon")
    is_projection = not component and not obstacle_to_projection(loaded)
    all_inputs = load_inputs(
        _keep_all_years(loaded),
        project=False,
        only=component,
        check_models=False,
        needs="scoring" if is_projection else "fit",
    )
    ages = AgeGroups.regular(settings.step, settings.max_age) if is_projection else None
    targets = build_observed_targets(
        all_inputs.history,
        ages,
        {
            name: lacking_dimensions(name, all_inputs.tables, all_inputs.history)
            for name in all_inputs.history.tables
        },
    )
    variants = {
        CONFIGURED: {},
        **_resolve_variants(models, list(COMPONENTS if is_projection else all_inputs.specs)),
    }
    cases = []
    for origin in sorted(set(origins)):
        years = _select_held_out_years(targets, origin, horizon, settings.step)
        span = (
            max(
                targets[name].horizon(target_years[-1], origin)
                for name, target_years in years.items()
            )
            + 1
        )
        dates = {"base_year": origin, "end_year": origin + span + -span % settings.step}
        for label, changes in variants.items():
            case_config = load_config(config, {**(overrides or {}), **changes, **dates})
            cases.append(
                _BacktestCase(
                    label, load_inputs(case_config, project=is_projection, only=component), years
                )
            )
        cases.append(
            _BacktestCase(LAST_RATES, _substitute_last_rates(cases[-len(variants)].inputs), years)
        )
    warnings = list(cases[-1].inputs.warnings)
    if (
        loaded.scenarios
        or loaded.nowcasts
        or any(
            setting is not None
            for setting in (*vars(loaded.control).values(), *vars(loaded.drivers).values())
        )
    ):
        warnings.append(
            "Scenarios, nowcasts, drivers and controls may know the future, so are left out."
        )
    if totals := all_inputs.tables.get("population_totals"):
        warnings.append(f"{totals.source}: the totals after each origin are left out.")
    record = {"origins": sorted(set(origins)), "horizon": horizon, "component": component}
    provenance = Provenance.of(
        replace(all_inputs, config=loaded),
        "backtest",
        ValidationLog(warnings=warnings),
        backtest=record | {"models": variants},
    ).including(case.inputs for case in cases)
    folder, job, companions = Path(out), provenance.job, (SUMMARY_NAME,)
    if not (resume and finish_job(folder, overwrite, job, companions)):
        tables = ("held_out", "history", "run")
        with open_writer(
            folder, tables, overwrite, job=job, resume=resume, companions=companions
        ) as writer:
            with start_workers(settings.workers, writer.scratch) as workers:
                scorer = _Scorer(all_inputs.history, targets, workers, writer.scratch, warnings)
                for done, case in enumerate(cases):
                    progress("Backtesting", done, len(cases))
                    for frame in scorer.score_case(case):
                        writer.append("held_out", frame)
            for frame in history_frames(all_inputs):
                writer.append("history", frame)
            writer.append("run", provenance.row())
            writer.add_views(SCORE_VIEWS)
        progress("Backtesting", len(cases), len(cases))
    results = Results(out)
    write_summary(results, overwrite)
    return results


def _keep_all_years(config: Config) -> Config:
    """Move the base year far into the future, so that no year of the tables is cut off."""
    dates = replace(config.projection, base_year=_LAST_YEAR, end_year=_LAST_YEAR + 1, step=1)
    return replace(config, projection=dates)


def _resolve_variants(models: Models, components: list[str]) -> dict[str, Mapping[str, Any]]:
    """Map the label of each model to compare to its overrides of the configuration."""
    if not isinstance(models, Mapping):
        models = {text: _parse_model_option(text, components) for text in models}
    if taken := sorted(models.keys() & {CONFIGURED, LAST_RATES, HAMILTON_PERRY}):
        raise refuse("the models", f"the label {taken[0]!r} is taken", "Choose another")
    return dict(models)


def _parse_model_option(text: str, components: list[str]) -> dict[str, Any]:
    """Turn `NAME` or `COMPONENT=NAME` into overrides that select that model."""
    component, _, name = text.rpartition("=")
    if component and component not in components:
        raise refuse("--model", f"{component!r} is not scored", suggestion(component, components))
    installed = {
        candidate: model_names(candidate)
        for candidate in ([component] if component else components)
    }
    if not (matching := [candidate for candidate, names in installed.items() if name in names]):
        remedy = suggestion(name, {known for names in installed.values() for known in names})
        raise refuse("--model", f"no model of {listing(list(installed))} is {name!r}", remedy)
    # The whole section is replaced, since the configured model's options are not this one's.
    return {candidate: {"model": name} for candidate in matching}


def _select_held_out_years(
    targets: Mapping[str, BacktestTarget], origin: int, horizon: int, step: int
) -> dict[str, tuple[int, ...]]:
    """Select the years to score from one origin, for each target that has any.

    A population is scored only at the end of a projection step.
    """
    years = {
        name: tuple(
            year
            for year in target.held_out_years(origin, horizon)
            if not target.is_stock or (year - origin) % step == 0
        )
        for name, target in targets.items()
    }
    if not any(years.values()):
        fault = f"the tables have no year to score within {horizon} years of {origin}"
        raise refuse("--origin", fault, "Choose an earlier origin, or a longer --horizon")
    return {name: target_years for name, target_years in years.items() if target_years}


def _substitute_last_rates(inputs: Inputs) -> Inputs:
    """Replace each model by the last-rates baseline. A component with no table keeps its model."""
    specs = {
        component: ModelSpec(LastRates(), "the last rates")
        if inputs.history.tables.keys() & TABLES_OF[component]
        else spec
        for component, spec in inputs.specs.items()
    }
    return replace(inputs, specs=specs, incomplete={})


@dataclass(frozen=True)
class _BacktestCase:
    """One model from one origin, and the years of each target that it is scored on."""

    label: str
    inputs: Inputs
    years: dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class _Scorer:
    """Fits, forecasts and scores the cases of a backtest.

    `truth` is the history of all years. The warnings of each case are added to `warnings`.
    """

    truth: History
    targets: Mapping[str, BacktestTarget]
    workers: Workers
    scratch: Path
    warnings: list[str]

    def score_case(self, case: _BacktestCase) -> Iterator[pl.DataFrame]:
        """Yield a case's rows of `held_out`. The last-rates case adds Hamilton-Perry's too."""
        settings = case.inputs.config.projection
        targets = {**self.targets, **self._observe_population(case)}
        drawn = self._draw_forecasts(case, targets.get("population"))
        forecasts = [(case.label, name, draws) for name, draws in drawn.items()]
        if case.label == LAST_RATES and "population" in case.years:
            forecasts += self._forecast_hamilton_perry(case, targets["population"])
        for label, name, draws in forecasts:
            rng = random_stream(settings.seed, "ties", name, settings.base_year)
            target, years = targets[name], case.years[name]
            for frame in score_target(target, draws, settings.base_year, years, rng):
                yield frame.with_columns(model=pl.lit(label), target=pl.lit(name))

    def _observe_population(self, case: _BacktestCase) -> dict[str, BacktestTarget]:
        """The population as a target, on the origin's stock date. Empty if it is not scored."""
        settings, past = case.inputs.config.projection, case.inputs.history.population
        if past is None or not (years := case.years.get("population")):
            return {}
        table = case.inputs.tables["population"]
        if moved := [repr(table.dates[year].label) for year in years if year in table.dates]:
            warning = (
                f"{table.source}: to be scored from {settings.base_year}, the stocks of "
                f"{listing(moved)} are moved along their cohorts to its stock date."
            )
            self.warnings.extend({warning} - set(self.warnings))
        ages = AgeGroups.regular(settings.step, settings.max_age)
        return {"population": build_population_target(table, past, years, ages)}

    def _draw_forecasts(
        self, case: _BacktestCase, stocks: BacktestTarget | None
    ) -> dict[str, Grid]:
        """Fit a case's models, and draw every trajectory of each target that is scored."""
        inputs, settings = case.inputs, case.inputs.config.projection
        self._check_same_cells(inputs.recorded)
        fits = fit_components(inputs, self.workers, self.scratch, quiet)
        for warning in (text for fit in fits for text in fit_warnings(fit)):
            if warning.startswith("NOT CONVERGED"):
                warning += f" This is model {case.label!r} from {settings.base_year}."
            self.warnings.extend({warning} - set(self.warnings))
        tables = {
            name: events.in_years(years)
            for name, events in self.truth.tables.items()
            if (years := case.years.get(name.replace("internal_migration", "internal_out")))
        }
        projection = None
        if "population" in case.years:
            projection = ProjectionJob.of(
                inputs, build_base_population(inputs)[0], fits, Steering()
            )
        job = DrawingJob(fits, tables, projection, stocks)
        cells = sum(events.counts[0].size for events in tables.values()) * len(settings.years)
        chunks = split_into_chunks(
            inputs.config,
            max(cells, cell_years(inputs.config, projection.base) if projection else 1),
        )
        parts = list(self.workers.map_with(draw_targets, self.workers.share(job), chunks))
        trajectories = {"trajectory": tuple(range(1, settings.trajectories + 1))}
        return {
            name: Grid(
                {**first.labels, **trajectories},
                np.concatenate([part[name].values for part in parts]),
            ).sum_to(["trajectory", *self.targets[name].observed.labels])
            for name, first in parts[0].items()
            if name in case.years
        }

    def _check_same_cells(self, history: History) -> None:
        """Refuse a table in which a region or a sex first occurs after the origin."""
        for name, events in history.tables.items():
            for dimension, levels in self.truth.tables[name].labels.items():
                if dimension not in ("year", "age") and levels != events.labels.get(
                    dimension, levels
                ):
                    new = [repr(level) for level in levels if level not in events.labels[dimension]]
                    fault = f"{dimension} {listing(new)} first occurs after {history.base_year}"
                    raise refuse(f"[data] {name}", fault, "Give every year the same ones")

    def _forecast_hamilton_perry(
        self, case: _BacktestCase, target: BacktestTarget
    ) -> list[tuple[str, str, Grid]]:
        """Return Hamilton-Perry's (label, target, forecast), or warn and return an empty list."""
        settings, past = case.inputs.config.projection, case.inputs.history.population
        assert past is not None
        origin, ages = settings.base_year, AgeGroups.regular(settings.step, settings.max_age)
        past = to_five_year_groups(past, ages.edges)
        if forecast := hamilton_perry(past, origin, case.years["population"]):
            scored = AgeGroups.from_labels(target.observed.labels["age"])
            forecast = to_five_year_groups(forecast, scored.edges)
            labels = {"trajectory": (1,), **forecast.labels}
            grid = Grid(labels, forecast.values.reshape(shape_of(labels)))
            return [(HAMILTON_PERRY, "population", grid)]
        self.warnings.append(
            f"Hamilton-Perry is not scored from {origin}: it needs the population of "
            f"{origin - 5}, in five-year groups. Compare it by base_year only."
        )
        return []
