"""Adds up a history's tables of migration into each region's yearly net rate."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from popproj.demography.history import ARRIVAL_TABLES, INTERNATIONAL, TABLES_OF, History
from popproj.numerics.arrays import Booleans, Floats, Integers, fill_years, ratio
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_LONGEST_SERIES = 20


class PastRates(NamedTuple):
    """Migration a person-year, [year, region], in the years up to the base date. NaN is unknown.

    `turnover` is arrivals plus departures. `people` are the person-years. The intervals are the
    longest of any table, and of those that cross the border.
    """

    net: Floats
    turnover: Floats
    people: Floats
    interval: int
    international_interval: int


def past_rates(history: History, components: Collection[str]) -> PastRates:
    """The net rates of these components, in the latest years that their tables have in common."""
    tables = [
        history.tables[name]
        for component in components
        for name in TABLES_OF[component]
        if name in history.tables
    ]
    first = max(max(events.breaks, default=0) for events in tables)
    first = max(first, min(events.labels["year"][0] for events in tables) - 1)
    years = np.arange(min(first, history.base_year - 1), history.base_year) + history.stock_date
    gains, sizes = [], []
    for events in tables:
        people = np.nan_to_num(fill_years(_person_years(events)))
        periods = _periods_of(years, events)
        sizes.append(people[periods] / events.interval)
        for sign, totals in _totals_by_region(events):
            rates = ratio(totals, people, np.nan)[periods]
            if events.name in INTERNATIONAL:
                rates[~_covers(years, events, periods)] = np.nan
            gains.append(sign * rates)
    net, turnover = np.sum(gains, axis=0), np.sum(np.abs(gains), axis=0)
    known = np.flatnonzero(np.isfinite(net).any(axis=1))
    start = max(known[0], known[-1] + 1 - _LONGEST_SERIES) if len(known) else -1
    return PastRates(
        net[start:],
        turnover[start:],
        sizes[0][start:],
        max(events.interval for events in tables),
        max((events.interval for events in tables if events.name in INTERNATIONAL), default=1),
    )


def _sum_by_region(events: Events, cells: Floats, place: str = "region") -> Floats:
    """Add up some cells of a table into [period, region]."""
    grid = Grid(events.labels, np.broadcast_to(cells, events.counts.shape))
    return grid.sum_to(["year", place]).values.reshape(len(cells), -1)


def regional_totals(events: Events, place: str = "region") -> Floats:
    """A table's counts, [period, region].

    A total with blank cells is scaled up by their usual share. It is unknown if that is over half.
    """
    is_known = np.isfinite(events.counts)
    counts = np.nan_to_num(events.counts)
    # The small constant lets a region with no events at all have a total of 0.
    usual = ratio(counts.sum(axis=0) + 1e-9, is_known.sum(axis=0))
    seen, whole = (
        _sum_by_region(events, usual * cells, place) for cells in (is_known, counts >= 0)
    )
    totals = _sum_by_region(events, counts, place) * ratio(whole, seen)
    return np.where(seen > whole / 2, totals, np.nan)


def _totals_by_region(events: Events) -> list[tuple[int, Floats]]:
    """A table's arrivals, with the sign 1, and its departures, with -1."""
    if "destination" in events.labels:
        return [
            (1, regional_totals(events, "destination")),
            (-1, regional_totals(events, "origin")),
        ]
    return [(1 if events.name in ARRIVAL_TABLES else -1, regional_totals(events))]


def _person_years(events: Events) -> Floats:
    """The person-years of each period and region, or NaN."""
    assert events.exposure is not None
    labels = events.exposure_labels
    cells = np.nan_to_num(events.exposure).reshape([len(levels) for levels in labels.values()])
    people = Grid(labels, cells).sum_to(["year", "region", "origin"]).values
    return np.where(people > 0, people, np.nan).reshape(len(cells), -1)


def _periods_of(years: Floats, events: Events) -> Integers:
    """The period nearest to each year that starts at these times. A tie goes to the earlier."""
    return np.asarray(np.abs(years[:, None] + 0.49 - events.times).argmin(axis=1))


def _covers(years: Floats, events: Events, periods: Integers) -> Booleans:
    """Whether the middle of each year lies within its nearest period."""
    return np.asarray(np.abs(years + 0.49 - events.times[periods]) <= events.interval / 2)
