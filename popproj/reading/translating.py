"""Translates a file's column names and labels to the standard ones. The cells stay text."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.reading import vocabulary as words
from popproj.reading.age_labels import is_open_ended, parse_age_labels
from popproj.reading.headers import check_distinct, dimension_of
from popproj.reading.numbers import normalise_numbers
from popproj.reading.periods import Period, month_number, parse_periods
from popproj.reading.settings import Dating, File
from popproj.reading.sources import RawTable
from popproj.tables.table import ROW, CountDate

TOTAL, UNKNOWN = "total", "unknown"
SUMMED = "__summed__"
_PLACE_PREFIXES = {"origin": words.ORIGIN_PREFIX, "destination": words.DESTINATION_PREFIX}
_MAX_LABELS = 5000
# Days that are at most half a month apart count as the same.
_SAME_DAY_YEARS = 0.05


@dataclass(frozen=True)
class Translator:
    """Gives one table the standard names for its columns and labels.

    `wanted` are the standard columns that the table may have, and `numeric` those of them that hold
    amounts. `dates` is filled with the days of stocks that are not on the stock date, by year.
    """

    file: File
    wanted: Collection[str]
    numeric: Collection[str]
    dating: Dating | None
    source: str
    log: ValidationLog
    dates: dict[int, CountDate] = field(default_factory=dict)

    def translate(self, cells: RawTable) -> pl.DataFrame:
        """Apply the file's settings, and standardise its column names, labels and numbers."""
        names = self._match_columns(cells.frame)
        frame = self._apply_settings(cells.frame, names)
        kept = {original: standard for original, standard in names.items() if standard != "drop"}
        check_distinct(list(kept.values()), self.source)
        frame = frame.select(
            ROW, *(frame[original].alias(standard) for original, standard in kept.items())
        )
        frame = frame.with_columns(
            **{name: pl.lit(str(value)) for name, value in self.file.constants.items()}
        )
        for name, translate in (
            ("age", self._translate_ages),
            ("sex", self._translate_sexes),
            ("year", self._translate_years),
            ("month", self._translate_months),
        ):
            if name in frame.columns and name in self.wanted:
                frame = translate(frame)
        for name, prefix in _PLACE_PREFIXES.items():
            labels = _distinct_labels(frame[name]) if name in frame.columns else []
            if labels and all(
                prefix.match(label) or words.is_total(label, name) for label in labels
            ):
                frame = _replace_labels(
                    frame, name, {label: prefix.sub("", label, 1) for label in labels}
                )
        for name in (column for column in self.numeric if column in frame.columns):
            frame = normalise_numbers(
                frame, name, self.file, cells.trusts_point, self.source, self.log
            )
        self._check_units(frame, cells.caption)
        self._check_stock_date(cells, names)
        return frame

    def _match_columns(self, frame: pl.DataFrame) -> dict[str, str]:
        """Map each of the file's column names to a standard name, or else to its lower case.

        The `columns` setting comes first, then names that are already standard, then known words in
        a name, and last the labels in the column.
        """
        file_columns = frame.columns[1:]
        names = {
            self._find_column(key, file_columns, "columns"): target
            for key, target in self.file.columns.items()
        }
        names = {
            key: f"{SUMMED}{key}" if target == "sum" else target for key, target in names.items()
        }
        for column in file_columns:
            if (
                column not in names
                and (standard := column.lower()) in self.wanted
                and standard not in names.values()
            ):
                names[column] = standard

        def unassigned() -> set[str]:
            return set(self.wanted) - {*names.values(), *self.file.constants}

        def unmatched() -> list[str]:
            return [column for column in file_columns if column not in names]

        for amount in unassigned() & {"count", "value"}:
            found = [column for column in unmatched() if words.normalise(column) in words.AMOUNTS]
            found = [column for column in found if "value" in words.normalise(column)] or found
            if len(found) == 1:
                names[found[0]] = amount
        guesses = {
            column: guess
            for column in unmatched()
            if (guess := words.match_column(column, self.wanted))
        }
        if "region" in self.wanted:
            named = (
                column for column in unmatched() if words.NAME.fullmatch(words.normalise(column))
            )
            guesses |= {
                column: ("region", False) for column in named if frame[column].n_unique() > 1
            }
        # A label beats a code, and a column that varies beats one that does not.
        for column in sorted(
            guesses,
            key=lambda column: (
                frame[column].n_unique() < 2,
                not guesses[column][1],
                _is_code(column, frame[column]),
            ),
        ):
            standard = guesses[column][0]
            if standard in unassigned() and (
                guesses[column][1] or self._is_plausible(frame[column], standard)
            ):
                names[column] = standard
        for column in unmatched():
            labels = _distinct_labels(frame[column])
            is_bare = all(label.isdecimal() and len(label) != 4 for label in labels)
            kind = (
                None
                if is_bare
                or len(labels) > _MAX_LABELS
                or (len(labels) < 2 and not column.startswith("("))
                else dimension_of(labels)
            )
            place_dimension = "region" if "region" in self.wanted else "origin"
            if (
                standard := kind or place_dimension * (column.startswith("(") and not is_bare)
            ) in unassigned():
                names[column] = standard
        if {"origin", "destination"} & {*names.values()} and "region" in names.values():
            for other in unassigned() & {"origin", "destination"}:
                names |= {
                    column: other for column, standard in names.items() if standard == "region"
                }
        if renamed := [
            f"{column!r} is {standard}"
            for column, standard in names.items()
            if column.lower() != standard and not standard.startswith(SUMMED)
        ]:
            self.log.note(self.source, ", ".join(renamed))
        return {column: names.get(column, column.lower()) for column in file_columns}

    def _is_plausible(self, column: pl.Series, standard: str) -> bool:
        """Whether a column may be `standard`, when only a part of its name says so.

        A word inside a name can mislead, as in `country of birth` or `time format`.
        """
        if standard in ("year", "sex", "age"):
            return dimension_of(_distinct_labels(column)[:_MAX_LABELS]) == standard
        return not {"birth", "citizenship", "nationality"} & {*words.normalise(column.name).split()}

    def _find_column(self, key: str, names: Collection[str], setting: str) -> str:
        """Find the column that a setting names, whatever its case, or refuse the setting."""
        for name in names:
            if name.casefold() == key.strip().casefold():
                return name
        raise refuse(
            self.source, f"{setting} names {key!r}, which is no column", suggestion(key, names)
        )

    def _apply_settings(self, frame: pl.DataFrame, names: Mapping[str, str]) -> pl.DataFrame:
        """Apply the `filter`, `exclude` and `labels` settings."""
        file_name_of = {standard: original for original, standard in names.items()} | {
            name: name for name in names
        }
        for setting, choices in (("filter", self.file.filter), ("exclude", self.file.exclude)):
            for key, chosen in choices.items():
                column = file_name_of[self._find_column(key, file_name_of, setting)]
                labels = {label.casefold(): label for label in _distinct_labels(frame[column])}
                texts = [
                    str(choice) for choice in (chosen if isinstance(chosen, list) else [chosen])
                ]
                for text in (text for text in texts if text.casefold() not in labels):
                    fault = f"{setting} names {text!r}, which {column} never is"
                    raise refuse(self.source, fault, suggestion(text, labels.values()))
                is_chosen = (
                    frame[column]
                    .str.to_lowercase()
                    .is_in([text.lower() for text in texts])
                    .fill_null(False)
                )
                before, frame = frame.height, frame.filter(is_chosen == (setting == "filter"))
                self.log.note(
                    self.source, f"{setting} on {column} leaves out {before - frame.height:,} rows"
                )
        for key, replacements in self.file.labels.items():
            column = file_name_of[self._find_column(key, file_name_of, "labels")]
            frame = _replace_labels(
                frame, column, {old: str(new) or None for old, new in replacements.items()}
            )
        return frame

    def _translate_ages(self, frame: pl.DataFrame) -> pl.DataFrame:
        labels = _distinct_labels(frame["age"])
        if summaries := [label for label in labels if words.SUMMARY.search(words.normalise(label))]:
            self.log.warn(
                self.source, f"{listing([*map(repr, summaries)])} is no age group, and is set aside"
            )
            frame = frame.filter(~pl.col("age").is_in(summaries).fill_null(False))
        standard = parse_age_labels(labels)
        for label in filter(is_open_ended, standard):
            last = [
                other
                for other, age in standard.items()
                if age == str(int(standard[label][:-1]) - 1)
            ]
            amounts = frame.filter(pl.col("age").is_in(last)).get_column(
                "count", default=pl.Series([""])
            )
            if amounts.str.starts_with(":").any():
                fault = f"{label!r} starts at different ages, since some of {last[0]!r} are missing"
                raise refuse(
                    self.source, fault, "Keep years and places that agree, and map it by labels"
                )
        self._note_changes("ages", standard)
        return _replace_labels(frame, "age", standard | _total_and_unknown_labels(labels, "age"))

    def _translate_sexes(self, frame: pl.DataFrame) -> pl.DataFrame:
        labels = _distinct_labels(frame["sex"])
        self._note_changes("sexes", standard := words.parse_sexes(labels))
        return _replace_labels(frame, "sex", standard | _total_and_unknown_labels(labels, "sex"))

    def _translate_months(self, frame: pl.DataFrame) -> pl.DataFrame:
        named = {label: month_number(label) for label in _distinct_labels(frame["month"])}
        return _replace_labels(
            frame, "month", {label: str(number) for label, number in named.items() if number}
        )

    def _translate_years(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Turn periods into years, and move any month or quarter to a separate column."""
        frame = self._keep_new_territory(frame)
        found = parse_periods(_distinct_labels(frame["year"]))
        days = {(period.month, period.day) for period in found.values() if period.day}
        if len(days) > 2 and "month" in self.wanted:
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
        self._note_changes("years", standard)
        return _replace_labels(frame, "year", standard)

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
        labels = _distinct_labels(frame["year"])
        years = [
            label[:-1] for label in labels if label.endswith("-") and f"{label[:-1]}+" in labels
        ]
        if not years:
            return frame
        message = f"the territory changed in {listing(years)}, and the figures after it are used"
        self.log.warn(self.source, message)
        frame = frame.filter(~pl.col("year").is_in([f"{year}-" for year in years]).fill_null(False))
        return _replace_labels(frame, "year", {f"{year}+": year for year in years})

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

    def _note_changes(self, what: str, standard: Mapping[str, str]) -> None:
        if changed := [f"{old!r} is {new}" for old, new in standard.items() if old.lower() != new]:
            shown = changed if len(changed) < 4 else [*changed[:2], "...", changed[-1]]
            self.log.note(self.source, f"of the {what}, {', '.join(shown)}")

    def _check_stock_date(self, cells: RawTable, names: Mapping[str, str]) -> None:
        """Warn if undated stocks seem to be of the year's end, but `stock_date` is earlier."""
        if not (self.dating and self.dating.is_stock and self.dating.fraction < 1):
            return
        years = [
            label
            for column, standard in names.items()
            if standard == "year"
            for label in _distinct_labels(cells.frame[column])
        ]
        is_dated = any(period.day for period in parse_periods(years).values())
        if not is_dated and words.YEAR_END.search(
            words.normalise(" ".join([cells.caption, *names]))
        ):
            message = (
                'the stocks seem to be of the end of each year. If so, set stock_date = "12-31"'
            )
            self.log.warn(self.source, message)

    def _check_units(self, frame: pl.DataFrame, caption: str) -> None:
        """Warn if the counts seem to be in thousands and `multiply` is not set."""
        units = [
            name
            for name in frame.columns[1:]
            if {"unit", "uom", "scalar", "mult"} & {*words.normalise(name).split()}
        ]
        texts = [
            caption,
            *(label for name in units for label in _distinct_labels(frame[name])[:20]),
        ]
        is_scaled = any(
            {*_distinct_labels(frame[name])} - {"0", "Units"} for name in units if "mult" in name
        )
        if not self.file.multiply and (
            is_scaled or words.THOUSANDS.search(words.normalise(" ".join(texts)))
        ):
            self.log.warn(self.source, "the counts may be in thousands. If so, set multiply = 1000")


def _is_code(name: str, column: pl.Series) -> bool:
    """Whether a column seems to hold codes rather than names."""
    return "code" in words.normalise(name) or bool(
        column.head(50).str.contains(r"^\w*\d\w*$").all()
    )


def _distinct_labels(column: pl.Series) -> list[str]:
    return column.unique(maintain_order=True).drop_nulls().to_list()


def _total_and_unknown_labels(labels: list[str], column: str) -> dict[str, str]:
    totals = {label: TOTAL for label in labels if words.is_total(label, column)}
    return totals | {label: UNKNOWN for label in labels if words.is_unknown(label)}


def _replace_labels(frame: pl.DataFrame, column: str, labels: Mapping[str, Any]) -> pl.DataFrame:
    changes = {old: new for old, new in labels.items() if old != new}
    return frame.with_columns(frame[column].replace(changes)) if changes else frame
