"""Runs a backtest: fits every model from every origin, and scores it on the held-out years."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from popproj.config.loading import ConfigSource, load_config
from popproj.config.sections import Config, ProjectionSettings
from popproj.demography.history import GROUP_TABLES
from popproj.errors import ValidationLog, refuse
from popproj.evaluation.cases import (
    CONFIGURED,
    Models,
    check_rivals,
    choose_dates,
    list_cases,
    resolve_models,
    select_held_out_years,
)
from popproj.evaluation.point_forecasts import (
    PointForecast,
    list_point_forecasts,
    warn_of_unequal_years,
)
from popproj.evaluation.rivals import read_rivals
from popproj.evaluation.scorer import BacktestCase, Scorer
from popproj.evaluation.summary import write_summary
from popproj.evaluation.targets import (
    BacktestTarget,
    build_observed_targets,
)
from popproj.execution.progress import Progress, open_progress
from popproj.execution.workers import start_workers
from popproj.inputs.loading import Inputs, load_inputs, obstacle_to_projection
from popproj.inputs.reconciling import lacking_dimensions
from popproj.store.jobs import finish_job, open_writer
from popproj.store.layout import SUMMARY_NAME
from popproj.store.results import Results
from popproj.store.temporary_folder import choose_folder
from popproj.store.views.of_backtests import SCORE_VIEWS
from popproj.tables.ages import AgeGroups
from popproj.tables.schemas import ALL_COMPONENTS, GROUP_COMPONENTS
from popproj.workflow.provenance import Provenance, history_frames

_LAST_YEAR = 2998
_MAX_DEFAULT_HORIZON = 10
_COMPANIONS = (SUMMARY_NAME,)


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
    if horizon is None:
        horizon = min(settings.end_year - settings.base_year, _MAX_DEFAULT_HORIZON)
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
    targets = _build_targets(all_inputs, settings if is_projection else None)
    variants = resolve_models(models, list(ALL_COMPONENTS if is_projection else all_inputs.specs))
    log = ValidationLog()
    rival_tables = read_rivals(rivals or {}, origins, all_inputs.config, log)
    check_rivals(rival_tables, variants.keys(), is_projection)
    cases: list[BacktestCase] = []
    points: list[PointForecast] = []
    for origin in sorted(set(origins)):
        years = select_held_out_years(targets, origin, horizon, settings.step)
        dates = choose_dates(targets, years, origin, settings.step)
        inputs = {
            label: load_inputs(
                load_config(config, {**(overrides or {}), **changes, **dates}),
                project=is_projection,
                only=component,
            )
            for label, changes in variants.items()
        }
        origin_cases = list_cases(inputs, years, log)
        cases += origin_cases
        points += list_point_forecasts(origin_cases[0], rival_tables, variants.keys(), log)
    warn_of_unequal_years([case for case in cases if case.label == CONFIGURED], points, log)
    warnings = list(dict.fromkeys([*cases[-1].inputs.warnings, *log.warnings]))
    warnings += _warn_of_unused_inputs(loaded, all_inputs)
    record: dict[str, Any] = {
        "origins": sorted(set(origins)),
        "horizon": horizon,
        "component": component,
    }
    if rival_tables:
        record["rivals"] = [
            [rival.label, rival.origin, rival.table.sha256] for rival in rival_tables
        ]
    provenance = Provenance.of(
        replace(all_inputs, config=loaded),
        "backtest",
        ValidationLog(warnings=warnings),
        backtest=record | {"models": variants},
    ).including(case.inputs for case in cases)
    folder = Path(out)
    if not (resume and finish_job(folder, overwrite, provenance.job, _COMPANIONS)):
        with (
            open_progress(progress) as progress,
            open_writer(
                folder,
                ("held_out", "history", "run"),
                overwrite,
                has_groups=bool(all_inputs.history.groups),
                job=provenance.job,
                resume=resume,
                companions=_COMPANIONS,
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


def _build_targets(
    inputs: Inputs, settings: ProjectionSettings | None
) -> dict[str, BacktestTarget]:
    """The targets to score. The population is one only if a projection's `settings` are given."""
    history = inputs.history
    ages = AgeGroups.regular(settings.step, settings.max_age) if settings else None
    lacking = {
        name: lacking_dimensions(name, inputs.tables, history)
        for name in history.tables.keys() - GROUP_TABLES
    }
    return build_observed_targets(history, ages, lacking)


def _warn_of_unused_inputs(config: Config, inputs: Inputs) -> Iterator[str]:
    if config.scenarios or config.steered_sections:
        yield (
            "Scenarios, nowcasts, drivers, national rates, housing and controls may know the "
            "future, so are left out."
        )
    if totals := inputs.tables.get("population_totals"):
        yield f"{totals.source}: the totals after each origin are left out."
