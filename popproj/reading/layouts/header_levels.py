"""Reads the rows of a wide table's header as dimensions, with a label for each column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

from popproj.reading.formats.sheets import Row
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.headers import dimension_of, split_header
from popproj.reading.raw_tables import ACROSS

KNOWN_DIMENSIONS = ("year", "sex", "age", "month", "quarter", "origin", "destination")
_LINE_BREAK = re.compile(r"\s*\n\s*")
_CONTINUED = re.compile(r"(?i)\s*\(cont(?:inued|\.)\)$")


@dataclass(frozen=True)
class HeaderRow:
    """One row of a header: its `stubs` above the labels, and its `cells` above the figures.

    A row that `is_doubtful` may be a note, and is used only if the columns are alike without it.
    One that `is_apart` from the rest says nothing about what they hold.
    """

    stubs: Sequence[str | None]
    cells: Sequence[str]
    is_doubtful: bool
    is_apart: bool = False


@dataclass
class HeaderLevels:
    """The `columns` of figures, with their whole `headings` and their labels in each dimension.

    The first dimension that is not known is called ACROSS. `hints` are texts that span all columns.
    """

    columns: list[int]
    headings: list[str]
    levels: dict[str, list[str]] = field(default_factory=dict)
    hints: list[str] = field(default_factory=list)

    @property
    def unknown(self) -> list[str]:
        return [name for name in self.levels if name not in KNOWN_DIMENSIONS]

    def distinct(self, name: str) -> list[str]:
        return list(dict.fromkeys(self.levels[name]))

    def swap(self, first: str, second: str) -> None:
        self.levels[first], self.levels[second] = self.levels[second], self.levels[first]

    def keep(self, is_kept: Sequence[bool]) -> None:
        """Keep some columns. An unknown dimension that is left with one label becomes a hint."""
        self.columns = list(compress(self.columns, is_kept))
        self.headings = list(compress(self.headings, is_kept))
        self.levels = {
            name: list(compress(labels, is_kept)) for name, labels in self.levels.items()
        }
        # The headings that are left may all be years or sexes.
        parts = split_header(self.levels[ACROSS]) if ACROSS in self.levels else {"": []}
        if parts.keys() - {""} and not parts.keys() & self.levels.keys():
            del self.levels[ACROSS]
            self.levels |= {name or ACROSS: labels for name, labels in parts.items()}
        for name in self.unknown:
            if len(self.distinct(name)) == 1:
                self.hints += self.levels.pop(name)[:1]
        if ACROSS not in self.levels and self.unknown:
            self.levels[ACROSS] = self.levels.pop(self.unknown[0])


def judge_header_rows(
    header: Sequence[Row],
    numbers: Sequence[int],
    labels: list[int],
    figures: list[int],
    is_set: bool,
) -> list[HeaderRow]:
    """Mark the rows that may be notes: those set apart, and descriptions of series.

    `numbers` are the rows' numbers. If the header `is_set` by the user, no row is apart.
    """
    rows: list[HeaderRow] = []
    has_names = False
    for position, row in enumerate(header):
        cells = [_CONTINUED.sub("", _LINE_BREAK.sub(" ", row[index] or "")) for index in figures]
        stubs, blanks = [row[index] for index in labels], [None] * len(labels)
        named = words.match_column(row[0] or "", words.DIMENSIONS)
        if has_names and labels and row[0] and not (named and named[1]):
            # Of a description, only what all columns share matters, such as a unit.
            rows.append(HeaderRow(blanks, [cells[0] * (len({*cells}) == 1)] * len(cells), True))
            continue
        is_apart = not is_set and numbers[-1] - numbers[position] >= len(header) - position
        if is_apart and cells[0] and not any(stubs) and dimension_of([*filter(None, cells)]):
            is_apart = False
        is_doubtful = is_apart or not (cells[0] or is_set)
        is_distinct = len({*filter(None, cells)}) == len(cells) > 1
        has_names |= is_distinct and not is_doubtful and len(header) - position > 2
        is_title = is_apart or (not any(cells) and position < len(header) - 1)
        rows.append(HeaderRow(blanks if is_title else stubs, cells, is_doubtful, is_apart))
    return rows


def read_header_levels(rows: Sequence[HeaderRow], columns: list[int]) -> HeaderLevels:
    """Read a header from the bottom up, since the lower rows show how far upper labels reach."""
    used, hints = list[list[str]](), list[str]()
    below: list[tuple[str, ...]] = [()] * len(columns)
    for row in reversed(rows):
        labels = _spread_labels(row.cells, below)
        distinct = [*filter(None, dict.fromkeys(labels))]
        is_needed = len({*zip(labels, below, strict=True)}) > len({*below})
        is_dimension = not row.is_doubtful and (len(distinct) > 1 or dimension_of(distinct))
        if distinct and (is_needed or is_dimension):
            used.insert(0, labels)
            below = list(zip(*used, strict=True))
        elif not row.is_apart:
            hints[:0] = distinct
    header = HeaderLevels(columns, [" ".join(filter(None, parts)) for parts in below], hints=hints)
    for labels in used:
        for name, parts in split_header(labels).items():
            # The same labels may be given again in a second language.
            if name not in header.levels or not _are_alike(parts, header.levels[name]):
                is_taken = (name or ACROSS) in header.levels
                key = f"(header {len(header.levels) + 1})" if is_taken else name or ACROSS
                header.levels[key] = parts
    return header


def _are_alike(first: Sequence[str], second: Sequence[str]) -> bool:
    return len({*zip(first, second, strict=True)}) == len({*first}) == len({*second})


def _spread_labels(cells: Sequence[str], below: Sequence[tuple[str, ...]]) -> list[str]:
    """Give each column the label that spans it, which is written once: at the left, or centred."""
    groups: list[list[str]] = []
    seen: set[tuple[str, ...]] = set()
    for cell, lower in zip(cells, below, strict=True):
        if not groups or lower in seen:
            groups.append([])
            seen.clear()
        groups[-1].append(cell)
        seen.add(lower)
    if len(groups) > 1 and all(sum(map(bool, group)) == 1 for group in groups):
        return [max(group) for group in groups for _ in group]
    spread = [""]
    for cell in cells:
        spread.append(cell or spread[-1])
    return spread[1:]
