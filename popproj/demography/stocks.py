"""The population at each date on which it was counted, in that date's own age groups."""

from typing import NamedTuple

import numpy as np

from popproj.demography.recording import stock_grid
from popproj.numerics.arrays import Floats
from popproj.tables.ages import AgeGroups
from popproj.tables.table import Table


class Stock(NamedTuple):
    """The people at one date, [region, sex, age group], with NaN where a count is unknown.

    `time` is in years, and is a whole number on the projection's stock date.
    """

    time: float
    ages: AgeGroups
    people: Floats


def recorded_stocks(table: Table, last_year: int) -> list[Stock]:
    """The stocks up to `last_year`, in order of time. One with no known count is left out."""
    grid = stock_grid(table, last_year)
    ages = AgeGroups.from_labels(grid.labels["age"])
    return [
        Stock(year, ages, people)
        for year, people in zip(grid.labels["year"], grid.values, strict=True)
        if np.isfinite(people).any()
    ]
