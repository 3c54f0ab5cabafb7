"""Runs a backtest: fits every model from every origin, and scores it on the held-out years."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from popproj.components.discovery import model_names
from popproj.config.loading import ConfigSource, load_config
from popproj.config.sections import Config
from popproj.demography.history import GROUP_TABLES, TABLES_OF
from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.evaluation.baselines import LastRates
from popproj.evaluation.point_forecasts import (
    HAMILTON_PERRY,
    PointForecast,
    list_point_forecasts,
    warn_of_unequal_years,
)
from popproj.evaluation.rivals import Rival, read_rivals
from popproj.evaluation.scorer import BacktestCase, Scorer
from popproj.evaluation.summary import write_summary
from popproj.evaluation.targets import (
    BacktestTarget,
    build_observed_targets,
    build_population_target,
)
from popproj.execution.progress import Progress, open_progress
from popproj.execution.workers import start_workers
from popproj.inputs.loading import Inputs, ModelSpec, load_inputs, obstacle_to_projection
from popproj.inputs.reconciling import lacking_dimensions
from popproj.store.layout import SUMMARY_NAME
from popproj.store.results import Results
from popproj.store.score_views import SCORE_VIEWS
from popproj.store.temporary_folder import choose_folder
from popproj.store.writing import finish_job, open_writer
from popproj.tables.ages import AgeGroups
from popproj.tables.schemas import ALL_COMPONENTS, GROUP_COMPONENTS
from popproj.workflow.provenance import Provenance, history_frames

CONFIGURED = "configured"
# The years over which each pools its rates.
_CONSTANT_RATES = {"last_rates": 1, "pooled_rates": 5}
# The user's own model may replace any other baseline, since those names were once free.
_RESERVED = {CONFIGURED, "last_rates", "hamilton_perry"}
_LAST_YEAR = 2998
_MAX_DEFAULT_HORIZON = 10

Models = Sequence[str] | Mapping[str, Mapping[str, Any]]


def backtest(
    config: ConfigSource,
    origins: Sequence[int],
    out: str | PathLike[str] | None = None,
    *,
    component: str | None = None,
    horizon: int | None = None,
    models: Models = (),
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
    resume: bool = False,
    rivals: Mapping[str, Any] | None = None,
) -> Results:
    """Forecast from earlier base years, and score the forecasts against what happened next.

    Each origin is a base year, and the models see no data after it. The configured models, which
    have the label `configured`, are compared with simple baselines. `last_rates` keeps the latest
    year's rates, and `pooled_rates` those of the last five years. `hamilton_perry` and
    `constrained_hamilton_perry` project the population by cohort change ratios. Scenarios,
    nowcasts, drivers, national rates, housing and control totals may rest on later knowledge, so
    they are left out.

    Parameters
    ----------
    config
        The configuration, as for `run`: a TOML file, a dictionary like one, or earlier results.
    origins
        The base years to forecast from, such as `[2015, 2020]`. The tables must have data before
        and after each. Every model is fitted again for each origin.
    out
        The folder for `results.duckdb` and `summary.md`, which has the scores for reading. Without
        it, the results are temporary, and their method `save` keeps them.
    component
        The one component to score, such as `"fertility"`. By default all are scored, and so is the
        projected population if the tables are enough for a projection.
    horizon
        How many years after each origin are scored. The default is the length of the configured
        projection, but at most 10.
    models
        Further models to compare. A name in a list applies to every component that has a model of
        that name, and `"mortality=lee_carter"` to one component. A dictionary instead gives each
        model a label and the settings that it changes, written as in `overrides`.
    overrides
        Settings that replace those of the configuration for all models, such as
        `{"trajectories": 100}`.
    overwrite
        Whether earlier results in `out` may be replaced.
    progress
        `True` shows how far the work is. It may also be a function, as for `run`. By default
        nothing is shown.
    resume
        Whether to take up a backtest that was stopped in `out`.
    rivals
        Projected populations that were made elsewhere, by label: `{"office": "official.csv"}`.
        Each is a file or a frame laid out like the table `population`, or a dictionary of `path`
        and the file's settings. A table's first year is taken as its origin. If it starts later,
        write `{"office": {2015: table}}`. A label may have a list of tables, one for each origin.

    Returns
    -------
    Results
        The table `held_out` has every forecast figure beside the observed one. The view `scores`
        has each model's errors, CRPS and coverage, and so have `scores_by_base_year`,
        `scores_by_horizon`, `scores_by_region` and `scores_by_age`.

    Raises
    ------
    InputError
        If a table or a setting is not valid, or an origin has no later year to score.

    Examples
    --------
    Score three years of births from 2022, with the approximate method for a quick look:

    >>> import popproj
    >>> results = popproj.backtest(
    ...     "popproj-demo/projection.toml",
    ...     origins=[2022],
    ...     component="fertility",
    ...     horizon=3,
    ...     overrides={"trajectories": 50, "sampling.method": "approximate"},
    ... )
    >>> scores = results.sql(
    ...     "SELECT model, mape, crps, coverage_80 FROM scores WHERE level = 'cell' ORDER BY model"
    ... )
    >>> scores["model"].to_list()
    ['configured', 'last_rates', 'pooled_rates']
    """
    out = choose_folder(out, resume)
    loaded = load_config(config, overrides)
    settings = loaded.projection
    horizon = (
        min(settings.end_year - settings.base_year, _MAX_DEFAULT_HORIZON)
        if horizon is None
        else horizon
    )
    if not origins or horizon < 1:
        raise refuse("the command", "no year is held out", "Give an origin and a positive horizon")
    if component in GROUP_COMPONENTS:
        fault = f"a backtest scores everyone's figures, and {component} has none"
        raise refuse("--component", fault, "Leave it out")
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
            for name in all_inputs.history.tables.keys() - GROUP_TABLES
        },
    )
    variants = {
        CONFIGURED: {},
        **_resolve_variants(models, list(ALL_COMPONENTS if is_projection else all_inputs.specs)),
    }
    log = ValidationLog()
    tables = read_rivals(rivals or {}, origins, all_inputs.config, log)
    _check_rivals(tables, variants.keys(), is_projection)
    cases: list[BacktestCase] = []
    points: list[PointForecast] = []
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
        inputs = {
            label: load_inputs(
                load_config(config, {**(overrides or {}), **changes, **dates}),
                project=is_projection,
                only=component,
            )
            for label, changes in variants.items()
        }
        for label, pooled in _CONSTANT_RATES.items():
            inputs.setdefault(label, _with_constant_rates(inputs[CONFIGURED], pooled))
        cases += [
            BacktestCase(label, each, years, _observe_population(each, years, log))
            for label, each in inputs.items()
        ]
        points += list_point_forecasts(cases[-len(inputs)], tables, variants.keys(), log)
    warn_of_unequal_years([case for case in cases if case.label == CONFIGURED], points, log)
    warnings = list(dict.fromkeys([*cases[-1].inputs.warnings, *log.warnings]))
    if loaded.scenarios or loaded.steered_sections:
        warnings.append(
            "Scenarios, nowcasts, drivers, national rates, housing and controls may know the "
            "future, so are left out."
        )
    if totals := all_inputs.tables.get("population_totals"):
        warnings.append(f"{totals.source}: the totals after each origin are left out.")
    record: dict[str, Any] = {
        "origins": sorted(set(origins)),
        "horizon": horizon,
        "component": component,
    }
    if tables:
        record["rivals"] = [[rival.label, rival.origin, rival.table.sha256] for rival in tables]
    provenance = Provenance.of(
        replace(all_inputs, config=loaded),
        "backtest",
        ValidationLog(warnings=warnings),
        backtest=record | {"models": variants},
    ).including(case.inputs for case in cases)
    folder, job, companions = Path(out), provenance.job, (SUMMARY_NAME,)
    if not (resume and finish_job(folder, overwrite, job, companions)):
        stored = ("held_out", "history", "run")
        with (
            open_progress(progress) as progress,
            open_writer(
                folder,
                stored,
                overwrite,
                has_groups=bool(all_inputs.history.groups),
                job=job,
                resume=resume,
                companions=companions,
            ) as writer,
        ):
            with start_workers(settings.workers, writer.scratch) as workers:
                scorer = Scorer(all_inputs.history, targets, workers, writer.scratch, warnings)
                for done, case in enumerate(cases):
                    progress("Backtesting", done, len(cases))
                    for frame in scorer.score_case(case):
                        writer.append("held_out", frame)
            for point in points:
                for frame in point.score():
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
    if taken := sorted(models.keys() & _RESERVED):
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


def _with_constant_rates(inputs: Inputs, years: int) -> Inputs:
    """Hold the rates of the last so many years. A component with no table keeps its model."""
    specs = {
        component: ModelSpec(LastRates(years), "the last rates")
        if inputs.history.tables.keys() & TABLES_OF[component]
        else spec
        for component, spec in inputs.specs.items()
    }
    return replace(inputs, specs=specs, incomplete={})


def _check_rivals(rivals: list[Rival], models: Collection[str], is_projection: bool) -> None:
    if rivals and not is_projection:
        remedy = "Remove --component, and give the tables that a projection needs"
        raise refuse("--rival", "this backtest projects no population to compare it with", remedy)
    if taken := sorted(
        {rival.label for rival in rivals} & {*models, *_CONSTANT_RATES, *HAMILTON_PERRY}
    ):
        raise refuse("--rival", f"the label {taken[0]!r} is taken", "Choose another")


def _observe_population(
    inputs: Inputs, years: Mapping[str, tuple[int, ...]], log: ValidationLog
) -> BacktestTarget | None:
    """The population as a target, on the origin's stock date. None if it is not scored."""
    settings, past = inputs.config.projection, inputs.history.population
    if past is None or not (scored := years.get("population")):
        return None
    table = inputs.tables["population"]
    if moved := [repr(table.dates[year].label) for year in scored if year in table.dates]:
        message = (
            f"to be scored from {settings.base_year}, the stocks of {listing(moved)} are moved "
            "along their cohorts to its stock date"
        )
        log.warn(table.source, message)
    ages = AgeGroups.regular(settings.step, settings.max_age)
    return build_population_target(table, past, scored, ages)
