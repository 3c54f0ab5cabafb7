"""Translates a file's column names and labels to the standard ones. The cells stay text."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import polars as pl

from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.reading.formats.sdmx import split_code
from popproj.reading.labels import measures
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.age_labels import is_open_ended, parse_age_labels
from popproj.reading.labels.headers import check_distinct, dimension_of
from popproj.reading.labels.numbers import normalise_numbers
from popproj.reading.labels.periods import FOOTNOTE_MARK, month_number, parse_quarters
from popproj.reading.raw_tables import SCALE, RawTable
from popproj.reading.relabelling import list_labels, match_labels, note_changes, replace_labels
from popproj.reading.roles.matching import find_column
from popproj.reading.settings import Dating, File, Label
from popproj.reading.units import apply_units
from popproj.reading.years import YearTranslator
from popproj.tables.grid import PLACES
from popproj.tables.table import ROW, keys_of

TOTAL, UNKNOWN = "total", "unknown"
_PLACE_PREFIXES = {"origin": words.ORIGIN_PREFIX, "destination": words.DESTINATION_PREFIX}
# An upper limit such as 999 stands for no limit.
_OPEN_AGE_LIMIT = 150


@dataclass(frozen=True)
class Translator:
    """Gives one table the standard names for its columns and labels.

    `wanted` are the standard columns that the table may have, and `numeric` those of them that hold
    amounts.
    """

    file: File
    wanted: Collection[str]
    numeric: Collection[str]
    dating: Dating | None
    source: str
    log: ValidationLog

    def translate(self, cells: RawTable, names: Mapping[str, str]) -> RawTable:
        """Apply the file's settings, name the columns as `names` says, and standardise cells."""
        frame = self._apply_settings(self._keep_measure(cells, names), names)
        declared = {
            names[column]: self._translate_totals(totals, column, names, cells.is_coded)
            for column, totals in cells.declared.items()
        }
        frame = self._rename_columns(
            _keep_codes(frame, names, self.file) if cells.is_coded else frame, names
        )
        frame = frame.with_columns(
            **{name: pl.lit(str(value)) for name, value in self.file.constants.items()}
        )
        years = YearTranslator(self.wanted, self.dating, self.source, self.log)
        # Years that the user has relabelled may already allow for the day.
        is_relabelled = "year" in (
            names[self.find_column(key, names, "labels")] for key in self.file.labels
        )
        is_stock = not self.dating or self.dating.is_stock
        if cells.day and "year" in names.values() and is_stock and not is_relabelled:
            frame = years.add_day(frame, *cells.day)
        for name, translate in (
            ("age", self._translate_ages),
            ("sex", self._translate_sexes),
            ("year", years.translate),
            ("month", self._translate_months),
            ("quarter", self._translate_quarters),
        ):
            if name in frame.columns and name in self.wanted:
                frame = translate(frame)
        for name in (place for place in PLACES if place in frame.columns):
            frame = self._translate_places(frame, name)
        for name in (column for column in self.numeric if column in frame.columns):
            frame = normalise_numbers(
                frame, name, self.file, cells.trusts_point, self.source, self.log
            )
        amounts = [column for column, name in names.items() if name in self.numeric]
        frame = apply_units(frame, [cells.caption, *amounts], self.file, self.source, self.log)
        years.check_stock_date(cells, names)
        return replace(cells, frame=frame, declared=declared, dates=years.dates)

    def find_column(self, key: str, names: Mapping[str, str], setting: str) -> str:
        """The file's column that a setting names, by the file's name or by the standard one."""
        file_name_of = {name: column for column, name in names.items()} | {
            column: column for column in names
        }
        return file_name_of[find_column(key, file_name_of, setting, self.source)]

    def _keep_measure(self, cells: RawTable, names: Mapping[str, str]) -> pl.DataFrame:
        """Apply the `measure` setting to a table whose measures are labels within a column."""
        frame, measure = cells.frame, self.file.measure
        if measure is None or any(words.is_same(column, measure) for column in names):
            return frame
        further = [column for column, name in names.items() if name not in self.wanted]
        for column in further:
            if labels := match_labels(measure, list_labels(frame[column])):
                return frame.filter(frame[column].is_in(labels))
        # The heading that was chosen from a wide table is in its caption.
        if words.normalise(measure) not in words.normalise(cells.caption):
            labels = [label for column in further for label in list_labels(frame[column])[:100]]
            fault = f"measure names {measure!r}, which is no heading or label"
            raise refuse(self.source, fault, suggestion(measure, [*further, *labels]))
        return frame

    def _apply_settings(self, frame: pl.DataFrame, names: Mapping[str, str]) -> pl.DataFrame:
        """Apply the `filter`, `exclude` and `labels` settings. Empty text means a blank cell."""
        for setting, choices in (("filter", self.file.filter), ("exclude", self.file.exclude)):
            for key, chosen in choices.items():
                column = self.find_column(key, names, setting)
                cells, texts = frame[column].fill_null(""), []
                labels = list_labels(cells)
                for choice in map(str, chosen if isinstance(chosen, list) else [chosen]):
                    if not (matches := match_labels(choice, labels)):
                        fault = f"{setting} names {choice!r}, which {column} never is"
                        raise refuse(self.source, fault, suggestion(choice, labels))
                    texts += matches
                is_chosen = cells.is_in(texts)
                before, frame = frame.height, frame.filter(is_chosen == (setting == "filter"))
                self.log.note(
                    self.source, f"{setting} on {column} leaves out {before - frame.height:,} rows"
                )
        for key, replacements in self.file.labels.items():
            column = self.find_column(key, names, "labels")
            frame = self._relabel(frame, column, names[column], replacements)
        return frame

    def _relabel(
        self, frame: pl.DataFrame, column: str, name: str, replacements: Mapping[str, Label]
    ) -> pl.DataFrame:
        """Apply one column's `labels`. A label is named as the file has it, or as it is shown."""
        shown, changes, used = _without_prefixes(list_labels(frame[column]), name), {}, {""}
        for label, bare in shown.items():
            forms = [form for form in (bare, *split_code(label), label) if form in replacements]
            changes[label] = (str(replacements[forms[-1]]) or None) if forms else bare
            used.update(forms)
        if unused := [repr(form) for form in replacements if form not in used]:
            self.log.note(self.source, f"labels names {listing(unused)}, which {column} never is")
        frame = replace_labels(frame, column, changes)
        blank = str(replacements.get("", ""))
        return frame.with_columns(frame[column].fill_null(blank)) if blank else frame

    def _translate_totals(
        self,
        totals: Mapping[str, tuple[str, ...]],
        column: str,
        names: Mapping[str, str],
        is_coded: bool,
    ) -> dict[str, tuple[str, ...]]:
        """The totals that a file declares, under the labels that they will have."""
        changes = {
            old: str(new)
            for key, replacements in self.file.labels.items()
            if self.find_column(key, names, "labels") == column
            for old, new in replacements.items()
        }

        def rename(label: str) -> str:
            code = split_code(label)[0] if is_coded else label
            return changes.get(label) or changes.get(code) or code

        return {rename(total): tuple(map(rename, parts)) for total, parts in totals.items()}

    def _rename_columns(self, frame: pl.DataFrame, names: Mapping[str, str]) -> pl.DataFrame:
        """Rename and drop columns. Several that are one place, age or year are joined."""
        groups: dict[str, list[pl.Series]] = {}
        for column, name in names.items():
            groups.setdefault(name, []).append(frame[column])
        groups.pop("drop", None)
        joinable = (*PLACES, "age", "year")
        check_distinct(
            [name for name in groups for _ in groups[name][: 1 if name in joinable else 2]],
            self.source,
        )
        return pl.DataFrame(
            [
                frame[ROW],
                *(_join_columns(name, columns).alias(name) for name, columns in groups.items()),
                *([frame[SCALE]] if SCALE in frame.columns else []),
            ]
        )

    def _translate_places(self, frame: pl.DataFrame, column: str) -> pl.DataFrame:
        """Take "From" and footnote marks off places, and set aside rows of percentages."""
        frame = replace_labels(frame, column, _without_prefixes(list_labels(frame[column]), column))
        labels = list_labels(frame[column])
        ratios = [label for label in labels if measures.is_ratio(label)]
        if "count" in frame.columns and 0 < len(ratios) < len(labels):
            self.log.warn(
                self.source,
                f"{listing([*map(repr, ratios)])} is a percentage or rate, and is set aside",
            )
            frame = frame.filter(~frame[column].is_in(ratios).fill_null(False))
        return self._strip_footnote_marks(frame, column, labels)

    def _strip_footnote_marks(
        self, frame: pl.DataFrame, column: str, labels: list[str]
    ) -> pl.DataFrame:
        """Read `North*` as `North` if the table has both, unless two rows would then be alike."""
        bare = {label: FOOTNOTE_MARK.sub("", label) for label in labels}
        forms = Counter(bare.values())
        marked = {label: name for label, name in bare.items() if forms[name] > 1 and label != name}
        if marked and "count" in frame.columns:
            merged, keys = replace_labels(frame, column, marked), keys_of(frame, SCALE)
            is_same = merged.n_unique(keys) == frame.n_unique(keys)
            message = f"{listing([*map(repr, marked)])} is another name with a footnote mark"
            outcome = (
                "It is read without it" if is_same else "Both are kept, since they share years"
            )
            self.log.warn(self.source, f"{message}. {outcome}")
            frame = merged if is_same else frame
        return frame

    def _translate_ages(self, frame: pl.DataFrame) -> pl.DataFrame:
        labels = list_labels(frame["age"])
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
        note_changes("ages", standard, self.source, self.log)
        return replace_labels(frame, "age", standard | _map_totals_and_unknowns(labels, "age"))

    def _translate_sexes(self, frame: pl.DataFrame) -> pl.DataFrame:
        labels = list_labels(frame["sex"])
        note_changes("sexes", standard := words.parse_sexes(labels), self.source, self.log)
        return replace_labels(frame, "sex", standard | _map_totals_and_unknowns(labels, "sex"))

    def _translate_quarters(self, frame: pl.DataFrame) -> pl.DataFrame:
        return replace_labels(frame, "quarter", parse_quarters(list_labels(frame["quarter"])))

    def _translate_months(self, frame: pl.DataFrame) -> pl.DataFrame:
        named = {label: month_number(label) for label in list_labels(frame["month"])}
        return replace_labels(
            frame, "month", {label: str(number) for label, number in named.items() if number}
        )


def _without_prefixes(labels: list[str], column: str) -> dict[str, str]:
    """Each label without the "From" or "To" that all the origins or destinations start with."""
    prefix = _PLACE_PREFIXES.get(column)
    if prefix and all(prefix.match(label) or words.is_total(label, column) for label in labels):
        return {label: prefix.sub("", label, 1) for label in labels}
    return {label: label for label in labels}


def _keep_codes(frame: pl.DataFrame, names: Mapping[str, str], file: File) -> pl.DataFrame:
    """Cut labels such as `N: North` to their codes.

    Their names are kept instead if only those can be read, or if `columns` asks for them.
    """
    for column, name in names.items():
        if name != "count" and frame[column].str.contains(":", literal=True).any():
            labels = list_labels(frame[column])
            codes, texts = zip(*map(split_code, labels), strict=True)
            is_bare = name == "age" and all(code.isdecimal() for code in codes)
            needs_names = (
                name in ("sex", "age", "year")
                and (is_bare or dimension_of(codes) != name)
                and dimension_of(texts) == name
            )
            code, title = split_code(column)
            needs_names |= code != title and file.columns.get(title, "drop") != "drop"
            if len({*codes}) == len(labels):
                frame = replace_labels(
                    frame, column, dict(zip(labels, texts if needs_names else codes, strict=True))
                )
    return frame


def _join_columns(name: str, columns: list[pl.Series]) -> pl.Series:
    """Join the parts of a place or a date, or the lower and upper limits of ages."""
    if len(columns) == 1:
        return columns[0]
    limits = [column.cast(pl.Int32, strict=False) for column in columns]
    if name != "age" or len(columns) > 2 or not limits[0].count():
        separator = (
            ", " if name in PLACES else "-" if all(limit.count() for limit in limits) else " "
        )
        return pl.select(pl.concat_str(columns, separator=separator, ignore_nulls=True)).to_series()
    lower, upper = limits if (limits[0] <= limits[1]).all() else limits[::-1]
    # A group from 0 to 5, before one from 5 to 10, ends before its upper limit.
    is_exclusive = not (upper == lower).any() and bool(upper.is_in(lower.implode()).any())
    closed = lower.cast(pl.String) + "-" + (upper - int(is_exclusive)).cast(pl.String)
    is_open = (upper.is_null() | (upper >= _OPEN_AGE_LIMIT)).fill_null(True)
    return (lower.cast(pl.String) + "+").zip_with(is_open, closed).fill_null(columns[0])


def _map_totals_and_unknowns(labels: list[str], column: str) -> dict[str, str]:
    totals = {label: TOTAL for label in labels if words.is_total(label, column)}
    return totals | {label: UNKNOWN for label in labels if words.is_unknown(label)}
