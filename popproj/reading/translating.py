"""Gives a file's columns and labels our names for them. The cells stay text."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.reading import vocabulary as words
from popproj.reading.age_labels import age_labels, is_open_ended
from popproj.reading.headers import check_distinct, dimension_of
from popproj.reading.numbers import plain_numbers
from popproj.reading.periods import Period, month_number, periods
from popproj.reading.settings import Dating, File
from popproj.reading.sources import RawTable
from popproj.tables.table import ROW

TOTAL, UNKNOWN = "total", "unknown"
SUMMED = "__summed__"
_ENDS = {"origin": words.ORIGIN_PREFIX, "destination": words.DESTINATION_PREFIX}
_MOST_LABELS = 5000


@dataclass(frozen=True)
class Translator:
    """`wanted` are our columns for this table, and `numeric` those of them that hold amounts."""

    file: File
    wanted: Collection[str]
    numeric: Collection[str]
    dating: Dating | None
    source: str
    log: ValidationLog

    def translated(self, cells: RawTable) -> pl.DataFrame:
        names = self._names(cells.frame)
        frame = self._as_told(cells.frame, names)
        kept = {theirs: ours for theirs, ours in names.items() if ours != "drop"}
        check_distinct(list(kept.values()), self.source)
        frame = frame.select(ROW, *(frame[theirs].alias(ours) for theirs, ours in kept.items()))
        frame = frame.with_columns(
            **{name: pl.lit(str(own)) for name, own in self.file.constants.items()}
        )
        for name, translate in (
            ("age", self._ages),
            ("sex", self._sexes),
            ("year", self._years),
            ("month", self._months),
        ):
            if name in frame.columns and name in self.wanted:
                frame = translate(frame)
        for name, prefix in _ENDS.items():
            labels = _labels(frame[name]) if name in frame.columns else []
            if labels and all(prefix.match(own) or words.is_total(own, name) for own in labels):
                frame = _replaced(frame, name, {own: prefix.sub("", own, 1) for own in labels})
        for name in (own for own in self.numeric if own in frame.columns):
            frame = plain_numbers(frame, name, self.file, cells.trusts_point, self.source, self.log)
        self._check_units(frame, cells.around)
        self._check_stock_date(cells, names)
        return frame

    def _names(self, frame: pl.DataFrame) -> dict[str, str]:
        """Ours for each of the file's: as told, as they are, by their words, or by their labels."""
        theirs = frame.columns[1:]
        names = {self._find(key, theirs, "columns"): own for key, own in self.file.columns.items()}
        names = {key: f"{SUMMED}{key}" if own == "sum" else own for key, own in names.items()}
        for own in theirs:
            if (
                own not in names
                and (ours := own.lower()) in self.wanted
                and ours not in names.values()
            ):
                names[own] = ours

        def free() -> set[str]:
            return set(self.wanted) - {*names.values(), *self.file.constants}

        def left() -> list[str]:
            return [own for own in theirs if own not in names]

        for amount in free() & {"count", "value"}:
            found = [own for own in left() if words.plain(own) in words.AMOUNTS]
            found = [own for own in found if "value" in words.plain(own)] or found
            if len(found) == 1:
                names[found[0]] = amount
        guesses = {own: guess for own in left() if (guess := words.column_for(own, self.wanted))}
        if "region" in self.wanted:
            named = (own for own in left() if words.NAME.fullmatch(words.plain(own)))
            guesses |= {own: ("region", False) for own in named if frame[own].n_unique() > 1}
        # A label beats a code, and a column that varies beats one that does not.
        for own in sorted(
            guesses,
            key=lambda own: (
                frame[own].n_unique() < 2,
                not guesses[own][1],
                _is_code(own, frame[own]),
            ),
        ):
            ours = guesses[own][0]
            if ours in free() and (guesses[own][1] or self._suits(frame[own], ours)):
                names[own] = ours
        for own in left():
            labels = _labels(frame[own])
            is_bare = all(label.isdecimal() and len(label) != 4 for label in labels)
            kind = (
                None
                if is_bare
                or len(labels) > _MOST_LABELS
                or (len(labels) < 2 and not own.startswith("("))
                else dimension_of(labels)
            )
            place = "region" if "region" in self.wanted else "origin"
            if (ours := kind or place * (own.startswith("(") and not is_bare)) in free():
                names[own] = ours
        if {"origin", "destination"} & {*names.values()} and "region" in names.values():
            for other in free() & {"origin", "destination"}:
                names |= {own: other for own, ours in names.items() if ours == "region"}
        if renamed := [
            f"{own!r} is {ours}"
            for own, ours in names.items()
            if own.lower() != ours and not ours.startswith(SUMMED)
        ]:
            self.log.note(self.source, ", ".join(renamed))
        return {own: names.get(own, own.lower()) for own in theirs}

    def _suits(self, column: pl.Series, ours: str) -> bool:
        """A word inside a name can mislead, as in `country of birth` or `time format`."""
        if ours in ("year", "sex", "age"):
            return dimension_of(_labels(column)[:_MOST_LABELS]) == ours
        return not {"birth", "citizenship", "nationality"} & {*words.plain(column.name).split()}

    def _find(self, key: str, names: Collection[str], setting: str) -> str:
        for name in names:
            if name.casefold() == key.strip().casefold():
                return name
        raise refuse(
            self.source, f"{setting} names {key!r}, which is no column", suggestion(key, names)
        )

    def _as_told(self, frame: pl.DataFrame, names: Mapping[str, str]) -> pl.DataFrame:
        by_either = {ours: theirs for theirs, ours in names.items()} | {own: own for own in names}
        for setting, choices in (("filter", self.file.filter), ("exclude", self.file.exclude)):
            for key, chosen in choices.items():
                column = by_either[self._find(key, by_either, setting)]
                labels = {own.casefold(): own for own in _labels(frame[column])}
                texts = [str(own) for own in (chosen if isinstance(chosen, list) else [chosen])]
                for text in (own for own in texts if own.casefold() not in labels):
                    fault = f"{setting} names {text!r}, which {column} never is"
                    raise refuse(self.source, fault, suggestion(text, labels.values()))
                is_chosen = (
                    frame[column]
                    .str.to_lowercase()
                    .is_in([own.lower() for own in texts])
                    .fill_null(False)
                )
                before, frame = frame.height, frame.filter(is_chosen == (setting == "filter"))
                self.log.note(
                    self.source, f"{setting} on {column} leaves out {before - frame.height:,} rows"
                )
        for key, labels_told in self.file.labels.items():
            column = by_either[self._find(key, by_either, "labels")]
            frame = _replaced(
                frame, column, {old: str(new) or None for old, new in labels_told.items()}
            )
        return frame

    def _ages(self, frame: pl.DataFrame) -> pl.DataFrame:
        labels = _labels(frame["age"])
        if summaries := [own for own in labels if words.SUMMARY.search(words.plain(own))]:
            self.log.warn(
                self.source, f"{listing([*map(repr, summaries)])} is no age group, and is set aside"
            )
            frame = frame.filter(~pl.col("age").is_in(summaries).fill_null(False))
        ours = age_labels(labels)
        for label in filter(is_open_ended, ours):
            last = [own for own, age in ours.items() if age == str(int(ours[label][:-1]) - 1)]
            amounts = frame.filter(pl.col("age").is_in(last)).get_column(
                "count", default=pl.Series([""])
            )
            if amounts.str.starts_with(":").any():
                fault = f"{label!r} starts at different ages, since some of {last[0]!r} are missing"
                raise refuse(
                    self.source, fault, "Keep years and places that agree, and map it by labels"
                )
        self._note_changes("ages", ours)
        return _replaced(frame, "age", ours | _special(labels, "age"))

    def _sexes(self, frame: pl.DataFrame) -> pl.DataFrame:
        labels = _labels(frame["sex"])
        self._note_changes("sexes", ours := words.sexes(labels))
        return _replaced(frame, "sex", ours | _special(labels, "sex"))

    def _months(self, frame: pl.DataFrame) -> pl.DataFrame:
        named = {own: month_number(own) for own in _labels(frame["month"])}
        return _replaced(
            frame, "month", {own: str(number) for own, number in named.items() if number}
        )

    def _years(self, frame: pl.DataFrame) -> pl.DataFrame:
        frame = self._within_new_borders(frame)
        found = periods(_labels(frame["year"]))
        days = {(own.month, own.day) for own in found.values() if own.day}
        if len(days) > 2 and "month" in self.wanted:
            found = {label: own._replace(day=None) for label, own in found.items()}
        for unit in ("month", "quarter"):
            parts = {
                label: str(getattr(own, unit))
                for label, own in found.items()
                if getattr(own, unit) and not own.day
            }
            if parts and unit in self.wanted and unit not in frame.columns:
                frame = frame.with_columns(
                    frame["year"].replace_strict(parts, default=None).alias(unit)
                )
            elif parts:
                found = {label: own for label, own in found.items() if label not in parts}
        ours = {label: str(self._year_of(label, own)) for label, own in found.items()}
        self._note_changes("years", ours)
        return _replaced(frame, "year", ours)

    def _within_new_borders(self, frame: pl.DataFrame) -> pl.DataFrame:
        """HMD gives a stock twice where a territory changed: 1914- before, and 1914+ after."""
        labels = _labels(frame["year"])
        years = [own[:-1] for own in labels if own.endswith("-") and f"{own[:-1]}+" in labels]
        if not years:
            return frame
        message = f"the territory changed in {listing(years)}, and the figures after it are used"
        self.log.warn(self.source, message)
        frame = frame.filter(~pl.col("year").is_in([f"{own}-" for own in years]).fill_null(False))
        return _replaced(frame, "year", {f"{own}+": own for own in years})

    def _year_of(self, label: str, period: Period) -> int:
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
        if abs(shift - round(shift)) > 0.05:
            setting = "stock_date" if dating.is_stock else "year_starts"
            remedy = f'Set {setting} = "{period.month:02}-{period.day:02}"'
            raise refuse(self.source, f"{label!r} is not on the day that {setting} gives", remedy)
        # Events are dated by the first or by the last day of their period.
        is_end = not dating.is_stock and period.day > 27
        return period.year + round(shift) - is_end * dating.interval

    def _note_changes(self, what: str, ours: Mapping[str, str]) -> None:
        if changed := [f"{old!r} is {new}" for old, new in ours.items() if old.lower() != new]:
            shown = changed if len(changed) < 4 else [*changed[:2], "...", changed[-1]]
            self.log.note(self.source, f"of the {what}, {', '.join(shown)}")

    def _check_stock_date(self, cells: RawTable, names: Mapping[str, str]) -> None:
        """A bare year does not say that the stock is that of its end."""
        if not (self.dating and self.dating.is_stock and self.dating.fraction < 1):
            return
        years = [
            label
            for own, ours in names.items()
            if ours == "year"
            for label in _labels(cells.frame[own])
        ]
        is_dated = any(own.day for own in periods(years).values())
        if not is_dated and words.YEAR_END.search(words.plain(" ".join([cells.around, *names]))):
            message = (
                'the stocks seem to be of the end of each year. If so, set stock_date = "12-31"'
            )
            self.log.warn(self.source, message)

    def _check_units(self, frame: pl.DataFrame, around: str) -> None:
        units = [
            name
            for name in frame.columns[1:]
            if {"unit", "uom", "scalar", "mult"} & {*words.plain(name).split()}
        ]
        texts = [around, *(label for name in units for label in _labels(frame[name])[:20])]
        is_scaled = any(
            {*_labels(frame[name])} - {"0", "Units"} for name in units if "mult" in name
        )
        if not self.file.multiply and (
            is_scaled or words.THOUSANDS.search(words.plain(" ".join(texts)))
        ):
            self.log.warn(self.source, "the counts may be in thousands. If so, set multiply = 1000")


def _is_code(name: str, column: pl.Series) -> bool:
    return "code" in words.plain(name) or bool(column.head(50).str.contains(r"^\w*\d\w*$").all())


def _labels(column: pl.Series) -> list[str]:
    return column.unique(maintain_order=True).drop_nulls().to_list()


def _special(labels: list[str], column: str) -> dict[str, str]:
    totals = {own: TOTAL for own in labels if words.is_total(own, column)}
    return totals | {own: UNKNOWN for own in labels if words.is_unknown(own)}


def _replaced(frame: pl.DataFrame, column: str, labels: Mapping[str, Any]) -> pl.DataFrame:
    changes = {old: new for old, new in labels.items() if old != new}
    return frame.with_columns(frame[column].replace(changes)) if changes else frame
