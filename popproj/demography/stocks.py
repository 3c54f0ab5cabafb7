"""The population at each date on which it was counted, in that date's own age groups."""

from typing import NamedTuple

import numpy as np

from popproj.demography.recording import stocks_by_year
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
