"""A long table that remembers where its rows came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

ROW = "__row__"
"""The column that holds each row's number in its source, for messages."""
SUPPRESSION_VARIANCE = "__suppression_variance__"
"""The variance of a count that is only known to lie in a range. The count is its midpoint."""
AMOUNTS = ("count", "value", "at_least", "at_most", SUPPRESSION_VARIANCE)


class CountDate(NamedTuple):
    """When a stock was counted: as written, as MM-DD, and in years after its year's stock date."""

    label: str
    day: str
    offset: float


@dataclass(frozen=True)
class Table:
    """A frame with a ROW column, the name by which the user knows it, and its SHA-256.

    `dates` has, by year, the date of each stock that was not counted on the stock date.
    `areas` are the regions that were set aside as totals, each with the places that make it up.
    """

    source: str
    frame: pl.DataFrame
    sha256: str
    dates: Mapping[int, CountDate] = field(default_factory=dict, kw_only=True)
    areas: Mapping[str, tuple[str, ...]] = field(default_factory=dict, kw_only=True)

    def time_of(self, year: int) -> float:
        """The time of a year's stock, which is a whole number on the stock date."""
        return year + (self.dates[year].offset if year in self.dates else 0.0)

    def rows_where(self, condition: pl.Expr) -> list[int]:
        """The source's row numbers for the rows that meet a condition."""
        return self.frame.filter(condition)[ROW].unique(maintain_order=True).to_list()


def keys_of(frame: pl.DataFrame, *besides: str) -> list[str]:
    """The columns that identify a row: all but ROW, the amounts and those in `besides`."""
    return [name for name in frame.columns if name not in (ROW, *AMOUNTS, *besides)]


def sum_counts(frame: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """Add up the counts, and any suppression variances, of the rows that have the same keys.

    A sum with an unknown part is unknown. Each sum takes the lowest row number of its parts.
    """
    total = pl.when(~pl.col("count").has_nulls()).then(pl.col("count").sum())
    variance = [pl.col(SUPPRESSION_VARIANCE).sum()] if SUPPRESSION_VARIANCE in frame.columns else []
    sums = frame.group_by(keys, maintain_order=True).agg(pl.col(ROW).min(), total, *variance)
    return sums.select(ROW, pl.exclude(ROW))
