"""Reads a monthly or quarterly series of counts, which may have gaps."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from popproj.errors import ValidationLog, refuse
from popproj.numerics.arrays import Floats
from popproj.reading.checking import read_table
from popproj.tables.schemas import SERIES

_MIN_YEARS = 3
_PERIOD = re.compile(r"(\d{4})(?:-(\d{1,2})|-?Q([1-4]))", re.IGNORECASE)


@dataclass(frozen=True)
class Series:
    """A monthly or quarterly series of counts.

    `frequency` is the number of periods in a year. Periods are numbered from the start of year 0,
    and `first` is the number of the first. A count is NaN where it is unknown.
    """

    source: str
    sha256: str
    frequency: int
    first: int
    counts: Floats
    warnings: tuple[str, ...]

    @classmethod
    def read(cls, data: Any) -> "Series":
        """Read a table of year, month or quarter, and count."""
        if isinstance(data, Series):
            return data
        log = ValidationLog()
        table = read_table(data, "series", SERIES, log)
        units = [name for name in ("month", "quarter") if name in table.frame.columns]
        if len(units) != 1:
            remedy = "Give the columns year, count, and either month or quarter"
            raise refuse(table.source, "its periods are not clear", remedy)
        log.raise_problems()
        frequency = 12 if units == ["month"] else 4
        periods = (table.frame["year"] * frequency + table.frame[units[0]] - 1).to_numpy()
        counts = np.full(np.ptp(periods) + 1, np.nan)
        counts[periods - periods.min()] = table.frame["count"].to_numpy()
        if gaps := int(np.isnan(counts).sum()):
            log.warn(table.source, f"{gaps:,} {units[0]}s are blank or absent, so are unknown")
        if zeros := int((counts == 0).sum()):
            message = f"{zeros:,} {units[0]}s have a count of 0, which is taken as true"
            log.warn(table.source, f"{message}. Leave a count blank if it is unknown")
        warnings = tuple(log.warnings)
        return cls(table.source, table.sha256, frequency, int(periods.min()), counts, warnings)

    @property
    def stop(self) -> int:
        """The first period after the series."""
        return self.first + len(self.counts)

    @property
    def has_zeros(self) -> bool:
        """Whether any count is 0, so that the series is modelled by square roots and not logs."""
        return bool((self.counts == 0).any())

    def period(self, text: str) -> int:
        """Return the number of the period that holds a date such as 2017-03 or 2017Q1."""
        match = _PERIOD.fullmatch(text.strip())
        month = match and (int(match[2]) if match[2] else 3 * int(match[3]))
        if not (match and month and month <= 12):
            raise refuse("the options", f"{text!r} is not a period", "Write 2017-03 or 2017Q1")
        period = int(match[1]) * self.frequency + (month - 1) * self.frequency // 12
        if not self.first <= period < self.stop:
            span = f"{self.label(self.first)} to {self.label(self.stop - 1)}"
            raise refuse(self.source, f"it does not reach {text}", f"Choose one from {span}")
        return period

    def label(self, period: int) -> str:
        """Write a period's number as 2017-03 or 2017Q1."""
        year, period_in_year = divmod(period, self.frequency)
        return (
            f"{year}-{period_in_year + 1:02}"
            if self.frequency == 12
            else f"{year}Q{period_in_year + 1}"
        )

    def before(self, stop: int) -> "Series":
        """Cut the series off before the period `stop`, and refuse it if too little is left."""
        counts = self.counts[: max(stop - self.first, 0)]
        if (known := int(np.isfinite(counts).sum())) < _MIN_YEARS * self.frequency:
            fault = f"it has {known} counts up to {self.label(stop - 1)}"
            raise refuse(self.source, fault, f"Give at least {_MIN_YEARS} years")
        return replace(self, counts=counts)

    def calendar(self, start: int, stop: int) -> pl.DataFrame:
        """List the year and month of each period in a range. A quarter has its first month."""
        year, period_in_year = np.divmod(np.arange(start, stop, dtype=np.int32), self.frequency)
        return pl.DataFrame({"year": year, "month": period_in_year * (12 // self.frequency) + 1})
