"""The verbs `forecast` and `fit_component`: frames in, and frames out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from popproj.components.contract import Forecaster
from popproj.config.loading import ConfigSource
from popproj.execution.progress import Progress, open_progress
from popproj.trajectories.chunks import draw_frame
from popproj.trajectories.component_fit import ComponentFit, issue_warnings
from popproj.trajectories.configuring import Trajectories, Years, is_configuration
from popproj.trajectories.fitting import FittedComponent, refuse_absent_years
from popproj.trajectories.measures import Ages, Measure, check_choices


def forecast(
    component: str,
    data: ConfigSource,
    *,
    years: Years | None = None,
    trajectories: Trajectories | None = None,
    model: str | Forecaster | None = None,
    ages: Ages = "table",
    measure: Measure | None = None,
    exposure: Any = None,
    chance: bool = False,
    seed: int | None = None,
    base_year: int | None = None,
    stock_date: str | None = None,
    alone: bool | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress | bool | None = None,
) -> pl.DataFrame:
    """Fit one component, and return its trajectories. They are those that a run would use.

    The frame has `trajectory`, `year`, the table's dimensions and `value`, and follows
    `FORECAST_SCHEMA`. No results are written. Each warning is issued as a `ForecastWarning`.

    `years` are those to forecast, such as `range(2025, 2050)`. Each starts on the stock date.
    `trajectories` is how many to draw, by default 1,000, or a range of their numbers. If `data` is
    a whole configuration, both default to its own.

    `ages` is "table" for the age groups that were fitted, or "single" for single ages at the event.
    `measure` is "rate", per person-year; "probability", in a year and by age at its end; or
    "count". The default is what the model gives, which is rates for all but immigration.

    `exposure` is a table of future person-years, with `count` and the forecast's dimensions. It
    turns rates into counts, or counts into rates. `chance` draws whole counts around their means.

    The other arguments are those of `fit_component`.
    """
    settings = collect_overrides(component, model, seed, base_year, stock_date, overrides)
    check_choices(component, ages, measure)
    if years is None and not is_configuration(data) and "end_year" not in settings:
        raise refuse_absent_years()
    with open_progress(progress) as progress:
        fitted = FittedComponent.of(component, data, settings, alone, progress, years, trajectories)
        issue_warnings(fitted.warnings)
        selection = fitted.select(None, None, ages, measure, exposure, chance)
        issue_warnings(selection.warnings)
        return draw_frame(selection, progress)


def fit_component(
    component: str,
    data: ConfigSource,
    *,
    model: str | Forecaster | None = None,
    seed: int | None = None,
    base_year: int | None = None,
    stock_date: str | None = None,
    alone: bool | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress | bool | None = None,
) -> ComponentFit:
    """Fit one component once, and return a `ComponentFit` from which to draw.

    `component` is fertility, mortality, internal_migration, immigration or emigration. With groups,
    it may also be subgroup_change or child_subgroup.

    `data` has tables under the names of `[data]`, as in `{"births": births, "population": people}`.
    Each is a Polars, pandas, Arrow or DuckDB table, a path, or a dictionary of `path` and its
    settings. `data` may instead be a whole configuration, or earlier results.

    `model` is an installed model's name, or a forecaster. `seed`, `base_year` and `stock_date` are
    those of `[projection]`. The base year defaults to that of the last stock, or with no stocks to
    the year after the table. `overrides` changes any setting: `{"sampling.method": "approximate"}`.

    With `alone=True` the model sees its table as recorded, as in `popproj.fit`. With False, the
    tables must suffice for a run, and the forecast is the run's. The default is False if they do
    suffice, except for migration that comes with no other component.

    `progress=True` shows how far the work is. It may also be a function, as for `run`.
    """
    settings = collect_overrides(component, model, seed, base_year, stock_date, overrides)
    with open_progress(progress) as progress:
        fitted = FittedComponent.of(component, data, settings, alone, progress)
    issue_warnings(fitted.warnings)
    return ComponentFit(fitted)


def collect_overrides(
    component: str,
    model: str | Forecaster | None,
    seed: int | None,
    base_year: int | None,
    stock_date: str | None,
    overrides: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """The overrides, with the keys of [projection] bare, and the arguments that stand for some."""
    named = {
        f"{component}.model": model,
        "seed": seed,
        "base_year": base_year,
        "stock_date": stock_date,
    }
    settings = {key.removeprefix("projection."): value for key, value in (overrides or {}).items()}
    settings |= {key: value for key, value in named.items() if value is not None}
    # A year that was taken from a frame is often NumPy's.
    return {
        key: value.item() if isinstance(value, np.integer) else value
        for key, value in settings.items()
    }
