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
    """Fit one component, and return its future trajectories as a frame.

    Use it when another program does the projection. It needs no configuration and writes no
    results. With the same tables, settings and seed, the rates are those that `run` uses for its
    baseline. Warnings about the tables and the sampling are issued as `ForecastWarning`. To draw
    more than once from one fit, use `fit_component`.

    Parameters
    ----------
    component
        `"fertility"`, `"mortality"`, `"internal_migration"`, `"immigration"` or `"emigration"`.
        With groups, it may also be `"subgroup_change"` or `"child_subgroup"`.
    data
        The input tables, under the names that `[data]` has in a configuration, as in
        `{"births": births, "population": population}`. Each is a Polars, pandas, Arrow or DuckDB
        table, a path, or a dictionary of `path` and the table's settings. `data` may instead be a
        whole configuration, or earlier results.
    years
        The years to forecast, such as `range(2025, 2050)`, which ends with 2049. Each starts on the
        stock date. They must be given unless `data` is a configuration, which has its own.
    trajectories
        How many trajectories to draw, or their numbers, as in `range(101, 201)`. The default is the
        configuration's number, or else 1,000.
    model
        The name of an installed model, or a forecaster of your own. The default is the
        configuration's model, or else the component's default one.
    ages
        `"table"` keeps the age groups of the table that was fitted. `"single"` spreads them over
        single years of age at the event, as a run does.
    measure
        `"rate"` is events per person-year, and for fertility per woman. `"count"` is the number of
        events. `"probability"` is the share of a cohort that dies or leaves in the year if no other
        component acts, by its age at the end of the year. The default is counts if `exposure` or
        `chance` is given, and otherwise what the model gives: rates, except that immigration is
        usually counts.
    exposure
        Future person-years, which turn rates into counts or counts into rates. It is a table with
        `count` by region, sex and age, and optionally by year and trajectory.
    chance
        Whether to draw whole counts from Poisson distributions. By default counts are expected
        values.
    seed
        The seed of the random numbers. The default is the configuration's, or else 1.
    base_year
        The first year that can be forecast. The model sees no events from then on. The default is
        the configuration's, or else the year of the last population. With no population, it is the
        year after the table ends. If `years` start earlier, it is the first of them.
    stock_date
        The day of each year to which the population refers, such as `"07-01"`. The default is the
        configuration's, or the date that the population table gives, or else 1 January.
    alone
        `False` fits the component as a run does, so the tables must be enough for a run. `True`
        fits it to its own table as recorded, as `fit` does. The two differ most for migration,
        which a run reconciles with the population and scales to a forecast of net migration. The
        default is `False` if the tables are enough, except for migration that comes with no other
        component.
    overrides
        Any other settings of a configuration, such as `{"sampling.method": "approximate"}`.
    progress
        `True` shows how far the work is. It may also be a function, as for `run`. By default
        nothing is shown.

    Returns
    -------
    polars.DataFrame
        A row for each trajectory, year and cell, as `FORECAST_SCHEMA` describes. The columns are
        `trajectory`, `year`, the dimensions of the table, and `value`.

    Raises
    ------
    InputError
        If a table or an argument is not valid, or the frame would not fit in memory.

    Examples
    --------
    Forecast fertility from two tables, with the approximate method for a quick look:

    >>> import polars as pl
    >>> import popproj
    >>> births = pl.read_csv("popproj-demo/births.csv")
    >>> population = pl.read_csv("popproj-demo/population.csv")
    >>> rates = popproj.forecast(
    ...     "fertility",
    ...     {"births": births, "population": population},
    ...     years=range(2025, 2030),
    ...     trajectories=20,
    ...     overrides={"sampling.method": "approximate"},
    ... )
    >>> rates.columns
    ['trajectory', 'year', 'region', 'age', 'value']
    >>> rates.row(0)
    (1, 2025, 'Capital', '15-19', 0.0...)

    Take a configuration's tables, and ask for probabilities of dying by single age:

    >>> dying = popproj.forecast(
    ...     "mortality",
    ...     "popproj-demo/projection.toml",
    ...     years=[2030],
    ...     trajectories=10,
    ...     ages="single",
    ...     measure="probability",
    ... )
    >>> dying["age"].head(3).to_list()
    ['0', '1', '2']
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
    """Fit one component, and return a fit that can be inspected and drawn from many times.

    `forecast` fits and draws in one call. Use this function to look at the priors and the
    convergence first, or to draw a large forecast in parts. No results are written. Warnings about
    the tables and the sampling are issued as `ForecastWarning`, and the fit keeps them too.

    Parameters
    ----------
    component
        `"fertility"`, `"mortality"`, `"internal_migration"`, `"immigration"` or `"emigration"`.
        With groups, it may also be `"subgroup_change"` or `"child_subgroup"`.
    data
        The input tables, under the names that `[data]` has in a configuration, as in
        `{"births": births, "population": population}`. Each is a Polars, pandas, Arrow or DuckDB
        table, a path, or a dictionary of `path` and the table's settings. `data` may instead be a
        whole configuration, or earlier results.
    model
        The name of an installed model, or a forecaster of your own. The default is the
        configuration's model, or else the component's default one.
    seed
        The seed of the random numbers. The default is the configuration's, or else 1.
    base_year
        The first year that can be forecast. The model sees no events from then on. The default is
        the configuration's, or else the year of the last population. With no population, it is the
        year after the table ends.
    stock_date
        The day of each year to which the population refers, such as `"07-01"`. The default is the
        configuration's, or the date that the population table gives, or else 1 January.
    alone
        `False` fits the component as a run does, so the tables must be enough for a run. `True`
        fits it to its own table as recorded, as `fit` does. The two differ most for migration,
        which a run reconciles with the population and scales to a forecast of net migration. The
        default is `False` if the tables are enough, except for migration that comes with no other
        component.
    overrides
        Any other settings of a configuration, such as `{"sampling.method": "approximate"}`.
    progress
        `True` shows how far the work is. It may also be a function, as for `run`. By default
        nothing is shown.

    Returns
    -------
    ComponentFit
        The fitted model. Print it for a summary, and call its `forecast` for trajectories.

    Raises
    ------
    InputError
        If a table or an argument is not valid.

    Examples
    --------
    >>> import popproj
    >>> fit = popproj.fit_component("fertility", "popproj-demo/projection.toml")
    >>> fit.base_year
    2025
    >>> rates = fit.forecast(years=range(2025, 2030), trajectories=20)
    >>> rates.columns
    ['trajectory', 'year', 'region', 'age', 'value']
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
