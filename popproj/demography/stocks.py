"""The population at each date on which it was counted, in that date's own age groups."""

from typing import NamedTuple

import numpy as np
import polars as pl

from popproj.demography.recording import move_totals, stocks_by_year
from popproj.numerics.arrays import Floats
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid
from popproj.tables.table import Table


class Stock(NamedTuple):
    """The people at one date, [region, sex, age group], with NaN where a count is unknown.

    `time` is in years, and is a whole number on the projection's stock date.
    """

    time: float
    ages: AgeGroups
    people: Floats


def recorded_stocks(table: Table, last_year: int) -> list[Stock]:
    """The stocks up to `last_year`, in order of time. One with no known count is left out.

    A dimension that the table lacks has length one.
    """
    return [
        Stock(
            table.time_of(year),
            AgeGroups.from_labels(grid.labels.get("age", ["0+"])),
            grid.along(("region", "sex", "age")),
        )
        for year, grid in stocks_by_year(table, last_year).items()
        if np.isfinite(grid.values).any()
    ]


def counted_totals(table: Table, regions: tuple[str, ...]) -> Grid:
    """All totals as counted, [year, region], with NaN where unknown. See `Table.time_of`."""
    labels = {"year": tuple(table.frame["year"].unique().sort()), "region": regions}
    if table.frame.is_empty():
        return Grid(labels, np.empty((0, len(regions))))
    rows = table.frame.filter(pl.col("region").is_in(regions))
    return Grid.from_frame(rows, labels, "count", absent=np.nan)


def recorded_totals(table: Table, regions: tuple[str, ...], last_year: int) -> Grid:
    """The totals up to the stock date of `last_year`, [year, region], with NaN where unknown.

    There may be no year. A total of another day is moved to the stock date, along a line to its
    neighbour.
    """
    totals = counted_totals(table, regions)
    years = [year for year in totals.labels["year"] if max(year, table.time_of(year)) <= last_year]
    totals, times = totals.select("year", years), np.array([table.time_of(year) for year in years])
    return Grid(totals.labels, move_totals(totals.values, times, np.array(years)))
