"""Errors of closure: the change in the recorded stocks that recorded events do not explain."""

from collections.abc import Iterator, Mapping
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from popproj.demography.graduation import graduate
from popproj.demography.history import History
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_SIGNS = {"births": 1, "immigration": 1, "internal_in": 1}
# The lengths of span to try, in years. Five is the usual time between censuses.
_SPAN_LENGTHS = (5, 4, 3, 2, 1, 10)
_MAX_SPANS, _OPEN_AGE = 10, 85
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


class CohortResiduals(NamedTuple):
    """Errors of closure by cohort, over spans that are `years` long.

    Arrays are [span, region, sex, age group at the span's end], and NaN where a count is unknown.
    `people` is the stock at the end. `noise` is the variance that arises only from not knowing each
    event's cohort and each child's sex. `migrants` are the immigrants and emigrants together.
    """

    years: int
    ages: AgeGroups
    people: Floats
    residual: Floats
    noise: Floats
    migrants: Floats


def cohort_residuals(history: History, sex_shares: Floats) -> CohortResiduals | None:
    """The errors of closure by cohort in the latest spans that every table covers, if any."""
    stocks, tables = history.population, history.tables
    needed = {"births", "deaths", "immigration", "emigration"}
    if len(history.regions) > 1 and "internal_migration" not in tables:
        needed |= {"internal_in", "internal_out"}
    if stocks is None or not needed <= tables.keys():
        return None
    given_ages, years = AgeGroups.from_labels(stocks.labels["age"]), stocks.labels["year"]
    inner_edges = (age for age in given_ages.coarsened(5).edges[1:-1] if age <= _OPEN_AGE)
    ages = AgeGroups((0, *inner_edges, given_ages.edges[-1]))
    stocks_by_single_age = dict(zip(years, _graduate_known(stocks.values, given_ages), strict=True))
    flows = [
        (events, sign, counts)
        for events in tables.values()
        for sign, counts in _gains_and_losses(events, sex_shares)
    ]

    def balance_span(start: int, length: int) -> Floats:
        """Stack the people, residual, noise and migrants of the span that begins in `start`."""
        people = stocks_by_single_age[start + length] @ overlap(ages.edges).T
        residual = people - stocks_by_single_age[start] @ overlap(ages.older_by(-length)).T
        noise, migrants = np.zeros((2, *people.shape))
        for elapsed in range(length):
            year_start = start + elapsed + history.stock_date
            for events, sign, counts in flows:
                year_counts = _sum_between(events, counts, year_start, year_start + 1)
                shift = -0.5 if events.name == "births" else events.age_shift
                shares = overlap(ages.older_by(elapsed + 0.5 - length - shift)).T
                residual = residual - sign * year_counts @ shares
                noise += year_counts @ (
                    shares / 2 if events.name == "births" else shares * (1 - shares)
                )
                migrants += year_counts @ shares * (events.name in ("immigration", "emigration"))
        return np.array([people, residual, noise, migrants])

    for length in _SPAN_LENGTHS:
        spans = (balance_span(year, length) for year in years[::-1] if year + length in years)
        if known := list(
            islice((span for span in spans if np.isfinite(span[1]).any()), _MAX_SPANS)
        ):
            return CohortResiduals(length, ages, *np.swapaxes(known, 0, 1))
    return None


def _gains_and_losses(events: Events, sex_shares: Floats) -> Iterator[tuple[int, Floats]]:
    """Yield a table's gains (+1) and losses (-1), each as a sign and its counts.

    Counts are [period, region, sex, single age]. A birth has the child's age.
    """
    grid, signs = Grid(events.labels, events.counts), {"region": _SIGNS.get(events.name, -1)}
    if events.name == "births":
        births = grid.sum_to(["year", "region"]).values[..., None] * sex_shares
        yield 1, _graduate_known(births[..., None], AgeGroups((0, 1)))
        return
    if "origin" in events.labels:
        grid, signs = (
            Grid(grid.labels, np.nan_to_num(grid.values)),
            {"origin": -1, "destination": 1},
        )
    for place, sign in signs.items():
        dimensions = ("year", place, "sex", "age")
        counts = grid.sum_to(dimensions).along(dimensions)
        counts = counts if "sex" in grid.labels else counts * sex_shares[:, None]
        yield sign, _graduate_known(counts, events.ages)


def _graduate_known(counts: Floats, groups: AgeGroups) -> Floats:
    """Split counts into single ages. All ages are NaN where any group is unknown."""
    is_known = np.isfinite(counts).all(axis=-1, keepdims=True)
    return np.where(is_known, graduate(np.nan_to_num(counts), groups), np.nan)
