"""Runs each check for which the tables suffice, and warns of what it finds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from popproj.config.sections import Config
from popproj.demography.history import History
from popproj.demography.recording import stock_grid
from popproj.errors import ValidationLog
from popproj.inputs.plausibility.comparison import Comparison
from popproj.inputs.plausibility.double_counting import judge_regions
from popproj.inputs.plausibility.exchanged_sexes import (
    describe_exchange,
    find_exchanged_deaths,
    find_exchanged_stocks,
    undo_exchange,
)
from popproj.inputs.plausibility.period_lengths import (
    describe_excess,
    find_excess_births,
    find_excess_deaths,
)
from popproj.inputs.plausibility.stock_counts import STOCK_AXES, find_rounding, is_lifelike
from popproj.inputs.plausibility.units import judge_units
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid
from popproj.tables.table import Table


def warn_of_suspect_tables(
    tables: Mapping[str, Table], config: Config, history: History, log: ValidationLog
) -> None:
    """Warn of tables that look wrong in the years up to the base date."""
    stocks = {"population": history.population} if history.population else {}
    if "exposure" in tables:
        recorded = tables["exposure"]
        frame = recorded.frame.filter(pl.col("year") < history.base_year)
        if not frame.is_empty():
            stocks["exposure"] = stock_grid(replace(recorded, frame=frame))
    if not stocks:
        return
    findings = judge_units(stocks, history)
    # Counts in the wrong units would fail every comparison with another table.
    misscaled = {name for name, _ in findings}
    lifelike = {name: stock for name, stock in stocks.items() if is_lifelike(stock)}
    if not lifelike:
        for name, message in findings:
            log.warn(tables[name].source, message)
        return

    for name, stock in lifelike.items():
        scale = 1000.0 if name in misscaled else 1.0
        rounding = find_rounding(stock.values)
        # Every table has the same regions, so one stock is enough.
        if name == next(iter(lifelike)) and (doubled := judge_regions(tables[name], stock)):
            findings.append((name, doubled))
        exchange = find_exchanged_stocks(Grid(stock.labels, stock.values * scale), rounding * scale)
        if exchange:
            findings.append((name, describe_exchange(exchange)))
            lifelike[name] = undo_exchange(stock, exchange)

    name, stock = next(iter(lifelike.items()))
    if name not in misscaled:
        date = history.stock_date if name == "population" else 0.5
        for table in sorted(history.tables.keys() & {"births", "deaths"} - misscaled):
            messages = _judge_events(history.tables[table], stock, date, config)
            findings += [(table, message) for message in messages]
    for name, message in findings:
        log.warn(f"SUSPECT: {tables[name].source}", message)


def _judge_events(events: Events, stock: Grid, stock_date: float, config: Config) -> list[str]:
    """Give a message for each way in which births or deaths do not fit the stocks."""
    if not events.labels.keys() - {"age"} <= stock.labels.keys():
        return []
    # Rounding wipes out the children and the old of the smallest places.
    if (rounding := find_rounding(stock.along(STOCK_AXES)[-1])) > 1 and (
        np.nanmean(stock.values) < 1.5 * rounding
    ):
        return []
    if (comparison := Comparison.of(events, stock, stock_date)) is None:
        return []
    entry = config.events_entry(events.name)
    exceptional = {*config.projection.exceptional_years, *entry.exceptional_years}
    messages = []
    if events.name == "births":
        excess = find_excess_births(events, comparison, exceptional)
    else:
        open_age = AgeGroups.from_labels(stock.labels["age"]).lower[-1]
        excess = find_excess_deaths(events, comparison, open_age, exceptional)
        if exchange := find_exchanged_deaths(events, comparison):
            messages.append(describe_exchange(exchange))
    return [*messages, describe_excess(events, excess)] if excess else messages
