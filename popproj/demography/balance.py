"""How far the recorded events are from explaining the change in the recorded stocks."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
import polars as pl

from popproj.arrays import Floats, ratio
from popproj.demography.history import History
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
    """Stock change less net events, by region, for each span that every table covers.

    A period that straddles a stock date is shared in proportion to time.
    """
    tables, population = history.tables, history.population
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
    if "internal_out" in gains:
        gains.pop("internal_migration", None)
    rows = []
    for year, end in _spans(sorted(stocks), tables):
        change = stocks[end] - stocks[year]
        for name, gain in gains.items():
            change = change - _within(
                tables[name], gain, year + history.stock_date, end + history.stock_date
            )
        shares = ratio(change, stocks[year], np.nan)
        rows += [
            (region, year, end, *map(float, figures))
            for region, *figures in zip(history.regions, stocks[year], change, shares, strict=True)
        ]
    return pl.DataFrame(rows, schema=_SCHEMA, orient="row").drop_nans("residual")


def _spans(years: list[int], tables: Mapping[str, Events]) -> Iterator[tuple[int, int]]:
    """Neighbouring stocks, or the periods of the longest interval if there is one."""
    longest = max(tables.values(), key=lambda events: events.interval)
    if longest.interval == 1:
        return pairwise(years)
    periods = ((year, year + longest.interval) for year in longest.labels["year"])
    return ((year, end) for year, end in periods if year in years and end in years)


def _net_gain(events: Events) -> Floats:
    """[year, region]."""
    if "origin" in events.labels:
        flows = Grid(events.labels, np.nan_to_num(events.counts))
        return (
            flows.sum_to(["year", "destination"]).values - flows.sum_to(["year", "origin"]).values
        )
    totals = Grid(events.labels, events.counts).sum_to(["year", "region"]).values
    return _SIGNS.get(events.name, -1) * totals


def _within(events: Events, gain: Floats, start: float, end: float) -> Floats:
    """The gain between two dates, or NaN if the table does not cover them."""
    opens = events.times - events.interval / 2
    covered = np.maximum(np.minimum(opens + events.interval, end) - np.maximum(opens, start), 0)
    if abs(covered.sum() - (end - start)) > 1e-6:
        return np.full(gain.shape[1], np.nan)
    return np.asarray(covered[covered > 0] @ gain[covered > 0] / events.interval)
