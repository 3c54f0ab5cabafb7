"""Errors of closure: the change in the recorded stocks that recorded events do not explain."""

from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise

import numpy as np
import polars as pl

from popproj.demography.history import GROUP_TABLES, History
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_SIGNS = {"births": 1, "immigration": 1, "internal_in": 1}
# The largest mean yearly residual, as a share of the people, that each word stands for.
_AGREEMENT = ((0.0005, "closely"), (0.003, "fairly well"), (float("inf"), "badly"))
_DISCREPANCIES_SHOWN = 5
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


def judge_balance(balance: pl.DataFrame, bases: Collection[str]) -> str:
    """Say in a sentence or two how well the recorded events explain the stocks.

    `balance` is from `residuals`, and `bases` are what the components rest on.
    """
    if balance.is_empty():
        if "inferred" in bases:
            return "Events are inferred from the stocks, so there is nothing to check them against."
        return "The tables share no span between two stocks, so their balance is not known."
    lived = (pl.col("population_start") * (pl.col("end_year") - pl.col("year"))).sum()
    size, net, first, last = balance.select(
        size=pl.col("residual").abs().sum() / lived,
        net=pl.col("residual").sum() / lived,
        first=pl.col("year").min(),
        last=pl.col("end_year").max(),
    ).row(0)
    verdict = (
        f"From {first} to {last}, the recorded events leave {size:.2%} of a region's population a "
        f"year unexplained on average, and {net:+.2%} of the country's."
    )
    if "inferred" in bases:
        return f"{verdict} That is taken for the migration that has no table."
    word = next(word for limit, word in _AGREEMENT if not size > limit)
    return f"Stocks and events agree {word}. {verdict}"


def list_discrepancies(balance: pl.DataFrame) -> pl.DataFrame:
    """The largest residual of each of the few regions that balance worst."""
    share = (100 * pl.col("residual_share").fill_nan(None)).alias("% of population")
    return (
        balance.sort(share.abs(), descending=True, nulls_last=True)
        .unique("region", keep="first", maintain_order=True)
        .head(_DISCREPANCIES_SHOWN)
        .select("region", "year", "end_year", pl.col("residual").round(), share.round(2))
    )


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
