"""Errors of closure: the change in the recorded stocks that recorded events do not explain."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
import polars as pl

from popproj.demography.history import GROUP_TABLES, History
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_SIGNS = {"births": 1, "immigration": 1, "internal_in": 1}
_SCHEMA = {
    "region": pl.String,
    "year": pl.Int32,
    "end_year": pl.Int32,
    "population_start": pl.Float64,
    "residual": pl.Float64,
    "residual_share": pl.Float64,
}


def residuals(history: History) -> pl.DataFrame:
    """The error of closure by region: the change in the stock less the net gain from events.

    There is a row for each span between stocks that every table covers. A period that straddles a
    stock date is shared in proportion to time.
    """
    tables = {name: each for name, each in history.tables.items() if name not in GROUP_TABLES}
    population = history.population
    if (
        population is None
        or not {"births", "deaths"} <= tables.keys()
        or "region" not in population.labels
        or any({"region", "origin"}.isdisjoint(events.labels) for events in tables.values())
    ):
        return pl.DataFrame(schema=_SCHEMA)
    totals = population.sum_to(["year", "region"])
    stocks = dict(zip(totals.labels["year"], totals.values, strict=True))
    gains = {name: _net_gain(events) for name, events in tables.items()}
    rows = []
    for year, end in _find_spans(sorted(stocks), tables):
        change = stocks[end] - stocks[year]
        for name, gain in gains.items():
            change = change - _sum_between(
                tables[name], gain, year + history.stock_date, end + history.stock_date
            )
        shares = ratio(change, stocks[year], np.nan)
        rows += [
            (region, year, end, *map(float, figures))
            for region, *figures in zip(history.regions, stocks[year], change, shares, strict=True)
        ]
    return pl.DataFrame(rows, schema=_SCHEMA, orient="row").drop_nans("residual")


def _find_spans(years: list[int], tables: Mapping[str, Events]) -> Iterator[tuple[int, int]]:
    """Find the pairs of years between which stocks are compared.

    These are successive stocks or, if a table has periods of several years, the longest periods.
    """
    longest = max(tables.values(), key=lambda events: events.interval)
    if longest.interval == 1:
        return pairwise(years)
    periods = ((year, year + longest.interval) for year in longest.labels["year"])
    return ((year, end) for year, end in periods if year in years and end in years)


def _net_gain(events: Events) -> Floats:
    """The change in population that a table's events cause, [year, region]."""
    if "origin" in events.labels:
        flows = Grid(events.labels, np.nan_to_num(events.counts))
        return (
            flows.sum_to(["year", "destination"]).values - flows.sum_to(["year", "origin"]).values
        )
    totals = Grid(events.labels, events.counts).sum_to(["year", "region"]).values
    return _SIGNS.get(events.name, -1) * totals


def _sum_between(events: Events, counts: Floats, start: float, end: float) -> Floats:
    """Add up `counts` between two dates. The sum is NaN if the table does not cover them."""
    period_starts = events.times - events.interval / 2
    covered = np.maximum(
        np.minimum(period_starts + events.interval, end) - np.maximum(period_starts, start), 0
    )
    if abs(covered.sum() - (end - start)) > 1e-6:
        return np.full(counts.shape[1:], np.nan)
    return np.tensordot(covered[covered > 0] / events.interval, counts[covered > 0], axes=1)
