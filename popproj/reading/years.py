"""Turns the dates and periods of a table into the years that a projection means by them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.periods import Period, parse_periods
from popproj.reading.raw_tables import RawTable
from popproj.reading.relabelling import list_labels, note_changes, replace_labels
from popproj.reading.settings import Dating
from popproj.tables.table import ROW, CountDate

# Days that are at most half a month apart count as the same.
_SAME_DAY_YEARS = 0.05


@dataclass(frozen=True)
class YearTranslator:
    """Reads the `year` column of one table, which may also have the columns in `wanted`.

    `dates` is filled with the days of stocks that are not on the stock date, by year.
    """

    wanted: Collection[str]
    dating: Dating | None
    source: str
    log: ValidationLog
    dates: dict[int, CountDate] = field(default_factory=dict)

    def add_day(self, frame: pl.DataFrame, month: int, day: int) -> pl.DataFrame:
        """Date the stocks whose labels are bare years by the day that the file declares."""
        years = [label for label in list_labels(frame["year"]) if re.fullmatch(r"\d{4}", label)]
        if years and (month, day) != (1, 1):
            self.log.warn(
                self.source, f"the file dates its stocks {month:02}-{day:02} in each year"
            )
            return replace_labels(
                frame, "year", {year: f"{year}-{month:02}-{day:02}" for year in years}
            )
        return frame

    def translate(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Turn periods into years, and move any month or quarter to a separate column."""
        frame = self._keep_new_territory(frame)
        found = parse_periods(list_labels(frame["year"]))
        days = {(period.month, period.day) for period in found.values() if period.day}
        dates = {period for period in found.values() if period.day}
        shares_years = len({date.year + (date.fraction == 1) for date in dates}) < len(dates)
        if (len(days) > 2 or shares_years) and "month" in self.wanted:
            found = {label: period._replace(day=None) for label, period in found.items()}
        for unit in ("month", "quarter"):
            parts = {
                label: str(getattr(period, unit))
                for label, period in found.items()
                if getattr(period, unit) and not period.day
            }
            if parts and unit in self.wanted and unit not in frame.columns:
                frame = frame.with_columns(
                    frame["year"].replace_strict(parts, default=None).alias(unit)
                )
            elif parts:
                found = {label: period for label, period in found.items() if label not in parts}
        standard = {label: str(self._year_of(label, period)) for label, period in found.items()}
        if self.dating and self.dating.varies:
            self._record_dates(frame, found, self.dating)
        note_changes("years", standard, self.source, self.log)
        return replace_labels(frame, "year", standard)

    def _record_dates(
        self, frame: pl.DataFrame, periods: Mapping[str, Period], dating: Dating
    ) -> None:
        """Keep the day of each stock that is not on the stock date. A year may have only one."""
        by_year: dict[int, CountDate] = {}
        for label, period in periods.items():
            year, shift = self._year_of(label, period), period.fraction - dating.fraction
            is_off = period.day and abs(shift - round(shift)) > _SAME_DAY_YEARS
            date = CountDate(label, period.month_and_day, shift if is_off else 0.0)
            if (first := by_year.setdefault(year, date)).offset != date.offset:
                fault = f"{first.label!r} and {label!r} are two stocks of {year}"
                remedy = f'Keep one, as by exclude = {{ year = "{label}" }}'
                rows = frame.filter(pl.col("year") == label)[ROW].unique(maintain_order=True)
                raise refuse(self.source, fault, remedy, rows)
        self.dates.update({year: date for year, date in by_year.items() if date.offset})

    def _keep_new_territory(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Keep only the later figure for a year in which the territory changed.

        The Human Mortality Database gives such a stock twice: 1914- before, and 1914+ after.
        """
        labels = list_labels(frame["year"])
        years = [
            label[:-1] for label in labels if label.endswith("-") and f"{label[:-1]}+" in labels
        ]
        if not years:
            return frame
        message = f"the territory changed in {listing(years)}, and the figures after it are used"
        self.log.warn(self.source, message)
        frame = frame.filter(~pl.col("year").is_in([f"{year}-" for year in years]).fill_null(False))
        return replace_labels(frame, "year", {f"{year}+": year for year in years})

    def _year_of(self, label: str, period: Period) -> int:
        """The year that labels a period. A period that conflicts with `dating` is refused."""
        dating = self.dating
        if (
            dating
            and period.span
            and period.span != (dating.interval if not dating.is_stock else None)
        ):
            if not dating.is_stock and period.span + 1 == dating.interval:
                return period.year
            remedy = (
                "Give the day of the stock" if dating.is_stock else f"Set interval = {period.span}"
            )
            raise refuse(self.source, f"year {label!r} is a period of {period.span} years", remedy)
        if not period.day:
            return period.year
        if dating is None:
            return period.year + (period.fraction == 1)
        shift = period.fraction - dating.fraction
        if abs(shift - round(shift)) > _SAME_DAY_YEARS:
            if dating.varies:
                return period.year
            setting = "stock_date" if dating.is_stock else "year_starts"
            remedy = f'Set {setting} = "{period.month:02}-{period.day:02}"'
            raise refuse(self.source, f"{label!r} is not on the day that {setting} gives", remedy)
        # Events are dated by the first or by the last day of their period.
        is_end = not dating.is_stock and period.day > 27
        return period.year + round(shift) - is_end * dating.interval

    def check_stock_date(self, cells: RawTable, names: Mapping[str, str]) -> None:
        """Warn if undated stocks seem to be of the year's end, but `stock_date` is earlier."""
        if not (self.dating and self.dating.is_stock and self.dating.fraction < 1):
            return
        years = [
            label
            for column, standard in names.items()
            if standard == "year"
            for label in list_labels(cells.frame[column])
        ]
        is_dated = cells.day or any(period.day for period in parse_periods(years).values())
        if not is_dated and words.YEAR_END.search(
            words.normalise(" ".join([cells.caption, *names]))
        ):
            message = (
                'the stocks seem to be of the end of each year. If so, set stock_date = "12-31"'
            )
            self.log.warn(self.source, message)
