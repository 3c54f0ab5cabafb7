"""Finds a table's totals by arithmetic, in any language and at any level, and sets them aside."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from popproj.errors import InputError, Problem, ValidationLog, listing
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.measures import is_measure
from popproj.reading.raw_tables import MEASURE, SUMMED, RawTable
from popproj.reading.recipes import format_setting
from popproj.reading.relabelling import list_labels
from popproj.reading.totals import hierarchies
from popproj.reading.totals.doubts import SumReporter
from popproj.reading.totals.evidence import DOUBT, PROOF, find_units, weigh_sum
from popproj.reading.totals.hierarchies import Hierarchy
from popproj.reading.totals.label_counts import (
    LabelCounts,
    number_repeats,
    parse_counts,
    strip_repeat,
)
from popproj.reading.totals.removing import check_totals, find_undivided_rows
from popproj.reading.totals.sums import find_sums
from popproj.reading.translating import TOTAL, UNKNOWN
from popproj.tables.ages import parse_age
from popproj.tables.grid import PLACES
from popproj.tables.schemas import SEXES
from popproj.tables.table import ROW, Table

_NEVER_SUMMED = ("year", "month", "quarter", "trajectory", "triangle", "cohort", MEASURE)


@dataclass(frozen=True)
class TotalFinder:
    """Finds, checks and removes the totals of a table that is still text.

    `keys` are the columns that tell its rows apart, and the others describe their labels. `listed`
    is the user's setting `totals`. A column in `kept_whole` is not split, so its overall total is
    marked and not removed. One in `nullable` may have blank labels. With `keep_totals` no row is
    removed. If `is_lenient`, a total that differs from its parts is only a warning. The
    labels of a column in `levels` may hold each other, and are all kept.
    """

    keys: Sequence[str]
    listed: Mapping[str, Sequence[str]]
    log: ValidationLog
    kept_whole: Collection[str] = ()
    nullable: Collection[str] = ()
    keep_totals: bool = False
    is_lenient: bool = False
    levels: Collection[str] = ()

    def settle(self, table: RawTable) -> RawTable:
        """Check and remove the totals of each column. Those of places are kept in `areas`."""
        for column in (name for name in ("month", "quarter", "year") if name in self.keys):
            table = self._remove_total_of_periods(table, column)
        for column in (name for name in ("sex", "age") if name in self.keys):
            table = self._mark_unread_total(table, column)
        unsearched = ("sex", "age", *_NEVER_SUMMED, *self.levels)
        for column in (name for name in self.keys if name not in unsearched):
            table = self._settle_column(table, column)
        return table

    def _remove_total_of_periods(self, table: RawTable, column: str) -> RawTable:
        """Check and remove a total over months or years, which no table can keep."""
        labels = list_labels(table.frame[column])
        parts = tuple(label for label in labels if not words.is_total(label, column))
        totals = {label: parts for label in labels if words.is_total(label, column)}
        if not (parts and totals):
            return table
        return replace(table, frame=self._remove(table.frame, column, totals, table.source))

    def _mark_unread_total(self, table: RawTable, column: str) -> RawTable:
        """Mark as the total a sex or age that cannot be read, if it is the sum of the others."""
        frame = table.frame.with_columns(pl.col(column).fill_null(""))
        is_read = parse_age if column == "age" else SEXES.__contains__
        labels = list_labels(frame[column])
        unread = [label for label in labels if label not in (TOTAL, UNKNOWN) and not is_read(label)]
        totals = [label for label in table.declared.get(column, ()) if label in unread]
        if column in self.listed:
            totals = list(self.listed[column])
        elif unread and len(labels) > 2 and not totals:
            counts = LabelCounts.of(frame, column, labels, self.keys).counts
            largest = max(map(labels.index, unread), key=lambda row: np.nansum(counts[row]))
            found = find_sums(counts, [range(len(labels))], [largest])
            widest = max((len(other.parts) for other in found.proven), default=0)
            is_total = any((s.total, len(s.parts)) == (largest, widest) for s in found.proven)
            totals = [labels[largest]] * (is_total and not found.outside)
        elif column == "age" and len(labels) > 3 and all(map(str.isdecimal, labels)):
            self._check_ages_are_not_codes(table, labels)
        for label in totals:
            self.log.warn(table.source, f"{column} {label!r} is taken as the total of the others")
        marked = pl.when(frame[column].is_in(totals)).then(pl.lit(TOTAL)).otherwise(column)
        return (
            replace(table, frame=table.frame.with_columns(marked.alias(column)))
            if totals
            else table
        )

    def _check_ages_are_not_codes(self, table: RawTable, labels: list[str]) -> None:
        """Catch age groups that are numbered, as they are if "age" 0 is the sum of the others."""
        counts = LabelCounts.of(table.frame, "age", labels, self.keys).counts
        row = int(np.nansum(counts, axis=1).argmax())
        agreement = weigh_sum(counts[row], np.delete(counts, row, axis=0), find_units(counts))
        if agreement and agreement.evidence >= DOUBT:
            fault = (
                f"age {labels[row]!r} is the sum of the others, so the ages may be codes of groups"
            )
            line = format_setting("labels", "age", {labels[row]: TOTAL, labels[row == 0]: "0-4"})
            remedy = f"Map each, as in {line}. If they are ages, set totals.age = []"
            self._report(Problem(table.source, fault, remedy), agreement.evidence >= PROOF)

    def _report(self, problem: Problem | None, is_refused: bool) -> None:
        if problem and is_refused:
            raise InputError(problem)
        if problem:
            self.log.warnings.append(str(problem))

    def _settle_column(self, table: RawTable, column: str) -> RawTable:
        frame = number_repeats(table.frame, column, self.keys)
        labels = list_labels(frame[column])
        if column not in (*PLACES, *self.listed) and sum(map(is_measure, labels[:100])) > 1:
            return table  # Births are deaths plus natural increase, and yet no total.
        hierarchy = self._find_hierarchy(replace(table, frame=frame), column, labels)
        if not hierarchy or (names := hierarchies.name_labels(labels, hierarchy)) is None:
            return table
        renamed = [
            name
            for label, name in names.items()
            if label not in hierarchy and name != strip_repeat(label)
        ]
        if renamed:
            self.log.warn(
                table.source,
                f"places that share a name are called {listing([*map(repr, renamed)])}",
            )
        hierarchy = {
            names[total]: tuple(map(names.__getitem__, parts)) for total, parts in hierarchy.items()
        }
        frame = frame.with_columns(frame[column].replace_strict(names).replace("", None))
        tops = hierarchies.list_tops([*names.values()], hierarchy)
        if self.keep_totals:
            self.log.note(table.source, f"{column} {listing([*map(repr, hierarchy)])} is a total")
        elif column in self.kept_whole and len(tops) == 1:
            self.log.warn(table.source, f"{column} {tops[0]!r} is taken as the total of the others")
            frame = frame.with_columns(frame[column].replace(tops[0], TOTAL))
        else:
            frame = self._remove(frame, column, hierarchy, table.source)
        return replace(
            table, frame=frame, areas={**table.areas, **(hierarchy if column in PLACES else {})}
        )

    def _remove(
        self, frame: pl.DataFrame, column: str, hierarchy: Hierarchy, source: str
    ) -> pl.DataFrame:
        numbers = frame.select(ROW, *map(frame.get_column, self.keys), parse_counts(frame))
        is_kept = pl.zeros(frame.height, pl.Boolean, eager=True)
        if unchecked := [repr(total) for total, parts in hierarchy.items() if not parts]:
            self.log.warn(
                source,
                f"{listing(unchecked)} is set aside as totals says, though no parts add up to it",
            )
        if checked := {total: parts for total, parts in hierarchy.items() if parts}:
            if self.is_lenient and column == "region":
                is_kept = find_undivided_rows(numbers, column, checked)
            if alone := [*map(repr, list_labels(frame[column].filter(is_kept)))]:
                self.log.warn(
                    source,
                    f"{listing(alone)} is kept in the periods in which its parts have no figures",
                )
            # Moves within an area are in its parts' rows, and seldom in its own.
            is_lenient = self.is_lenient or column in ("origin", "destination")
            check_totals(
                Table(source, numbers, ""),
                column,
                checked,
                self.log,
                is_lenient=is_lenient,
                is_rounded=True,
                is_exempt=is_kept,
            )
        return frame.filter(is_kept | ~frame[column].is_in(list(hierarchy)).fill_null(False))

    def _find_hierarchy(self, table: RawTable, column: str, labels: list[str]) -> Hierarchy:
        """The totals of a column: as the user lists them, as the file declares, or as found.

        A lone label such as "Total" is left out, since it is later checked against all the others.
        """
        present, listed = {*labels}, self.listed.get(column)
        declared = {
            total: tuple(part for part in parts if part in present)
            for total, parts in table.declared.get(column, {}).items()
            if total in present and (not parts or {*parts} & present)
        }
        if listed is not None:
            declared = {
                label: declared.get(label, ()) for label in labels if strip_repeat(label) in listed
            }
        hierarchy = {total: parts for total, parts in declared.items() if parts}
        rest = [label for label in labels if label not in hierarchy]
        repeats = Counter(map(strip_repeat, rest))
        named = {label for label in rest if words.is_total(label, column) and repeats[label] == 1}
        if len(rest) > 2 and listed != []:
            counts = LabelCounts.of(table.frame, column, rest, self.keys)
            hierarchy |= self._search(counts, column, declared, named, table.source)
        tops = hierarchies.list_tops(labels, hierarchy)
        others = tuple(
            label
            for label in tops
            if label not in named and (label in hierarchy or label not in declared)
        )
        for total in (label for label in declared if label not in hierarchy and label not in named):
            if listed or others:
                hierarchy[total] = () if listed else others
        return hierarchy

    def _search(
        self,
        table: LabelCounts,
        column: str,
        declared: Collection[str],
        named: Collection[str],
        source: str,
    ) -> Hierarchy:
        """Find the labels that are sums of others, and report what stays in doubt."""
        labels, called = table.labels, hierarchies.find_called_totals(table)
        expected = [
            row
            for row, label in enumerate(labels)
            if label in declared or not (table.name(row) or column in self.nullable)
        ]
        has_repeats = len({*map(strip_repeat, labels)}) < len(labels)
        found = find_sums(
            table.counts, table.list_orders(), expected + called, table.nest_codes(), has_repeats
        )
        if column in self.listed:
            return hierarchies.nest_sums(
                [s for s in found.proven if labels[s.total] in declared], labels
            )
        lone = [other.total for other in found.proven if labels[other.total] in named]
        is_open = [label not in named and label not in declared for label in labels]
        found = replace(
            found,
            proven=[other for other in found.proven if labels[other.total] not in named],
            doubtful=[other for other in found.doubtful if is_open[other.total]],
            outside=[row for row in found.outside if is_open[row]],
        )
        reporter = SumReporter(table, found, column.removeprefix(SUMMED), source)
        reporter.warn_of_parts_outside(lone, self.log)
        can_refuse = not (self.keep_totals or column in self.kept_whole)
        self._report(reporter.describe_overlap(), can_refuse)
        # In a table that has proven totals, a doubtful sum is probably one too, so it is refused.
        self._report(reporter.describe_doubtful_sums(), can_refuse and bool(found.proven))
        if column in PLACES:
            totals = {other.total for other in found.proven}
            reporter.warn_of_places(
                [row for row in called if is_open[row] and row not in totals], self.log
            )
        return hierarchies.nest_sums(found.proven, labels)
