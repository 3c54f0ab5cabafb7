"""Settles the stock date, and reports the stocks that have other dates or age groups."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from popproj.config.sections import Config, EventsEntry
from popproj.demography.assembly import STOCKS
from popproj.demography.recording import latest_stock, stocks_by_year
from popproj.errors import InputError, ValidationLog, listing
from popproj.inputs.boundary_changes import drop_sum_of_regions
from popproj.inputs.data_entries import read_entry
from popproj.tables.table import Table


def settle_stocks(
    config: Config, tables: Mapping[str, Table], log: ValidationLog
) -> tuple[Config, dict[str, Table]]:
    """Return the configuration with its final stock date, and the tables as read with that date.

    A national row that only the totals have is set aside.

    Call it once the tables are read, and before anything else uses their regions or dates.
    """
    tables, base_year = dict(tables), config.projection.base_year
    population = tables.get("population")
    if population is None or any(problem.source == population.source for problem in log.problems):
        return config, tables
    if (date := population.dates.get(base_year)) and config.has_stock_date:
        fault = f"{date.label!r} is not on the day that stock_date gives"
        remedy = f'Set stock_date = "{date.day}", or remove it to take the base year\'s own date'
        log.problem(
            population.source, fault, remedy, population.rows_where(pl.col("year") == base_year)
        )
    elif date:
        config = _take_stock_date(config, population, log)
        for name in (name for name in STOCKS if name in tables):
            with log.catching():
                # Its warnings would only repeat those of the first reading.
                again = ValidationLog(problems=log.problems)
                tables[name] = read_entry(name, config.data[name], config, again)
    _warn_of_converted_stocks(tables["population"], base_year, log)
    if (totals := tables.get("population_totals")) and "region" in population.frame.columns:
        regions = population.frame["region"].unique().to_list()
        tables["population_totals"] = drop_sum_of_regions(totals, regions, log)
        if dates := [repr(date.label) for _, date in sorted(totals.dates.items())]:
            log.warn(totals.source, f"the totals of {listing(dates)} are moved to the stock date")
    return config, tables


def _take_stock_date(config: Config, population: Table, log: ValidationLog) -> Config:
    """Make the base stock's day the stock date. Years of events start where they did before."""
    settings = config.projection
    date = population.dates[settings.base_year]
    # The day of a census says nothing about how births and deaths are tabulated.
    pinned = {
        name: replace(entry, year_starts=settings.stock_date)
        for name, entry in config.data.items()
        if isinstance(entry, EventsEntry) and entry.year_starts is None
    }
    message = (
        f'stock_date is taken to be "{date.day}", from {date.label!r}. The results, and any stock '
        "with no date, are of that day"
    )
    if pinned:
        message += f". {listing(list(pinned))} are of calendar years: if not, set year_starts"
    log.warn(population.source, message)
    return replace(
        config,
        projection=replace(settings, stock_date=date.day),
        data=config.data | pinned,
        has_stock_date=True,
    )


def _warn_of_converted_stocks(table: Table, base_year: int, log: ValidationLog) -> None:
    """Warn of the past stocks that `stock_grid` moves in time or puts in other age groups."""
    if moved := [
        repr(date.label) for year, date in sorted(table.dates.items()) if year < base_year
    ]:
        message = f"the stocks of {listing(moved)} are moved along their cohorts to the stock date"
        log.warn(table.source, message)
    try:
        grids = stocks_by_year(table, base_year)
    except InputError:
        return  # Building the history reports it.
    ages = latest_stock(grids).labels.get("age")
    if regrouped := [year for year, grid in grids.items() if grid.labels.get("age") != ages]:
        message = f"the stocks of {listing(regrouped)} are put in the latest stock's age groups"
        log.warn(table.source, f"{message}, by graduation where theirs are wider")
