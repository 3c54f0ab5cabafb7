"""Splits a sheet into wide tables, each with its titles, header rows and body."""

import re
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

import polars as pl

from popproj.reading.formats.sheets import WIDTH, Row
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.headers import dimension_of
from popproj.reading.labels.numbers import VALUE_LIKE
from popproj.reading.labels.periods import parse_periods
from popproj.reading.settings import File
from popproj.tables.table import ROW

_MAX_DESCRIPTION_ROWS, _MAX_MARK_LENGTH = 40, 12
_RECENT_YEAR = re.compile(r"\D*(?:19|20)\d\d")


@dataclass
class Block:
    """One wide table, by the positions of its rows among the sheet's cells.

    `titles` are the lines of text above it, and `notes` the labels that rows such as `Sex, Male`
    give to all its cells. `headings` are the rows of its body that hold only a heading among the
    columns of figures.
    """

    header: list[int]
    titles: list[str] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)
    body: list[int] = field(default_factory=list)
    headings: list[int] = field(default_factory=list)


class BlockSplitter:
    """Goes down a sheet, and tells the rows of figures from the headers and notes between them."""

    def __init__(self, cells: pl.DataFrame, file: File) -> None:
        self.file, self.numbers, self.text = file, cells[ROW].to_list(), cells.drop(ROW, WIDTH)
        self.is_filled = self.text.select(pl.all().is_not_null()).to_numpy()
        is_value = pl.all().str.contains(VALUE_LIKE) | pl.all().is_in(list(file.suppressed))
        self.is_value = self.text.select(is_value.fill_null(False)).to_numpy().copy()
        self.is_value[:, 0] = False
        self.filled = self.is_filled[:, 1:].sum(axis=1).tolist()
        self.values = self.is_value.sum(axis=1).tolist()
        self.stubs: list[str | None] = self.text["0"].to_list()
        self.is_broad = bool(self.is_value[:, 3:].any())

    def split(self) -> list[Block]:
        blocks: list[Block] = []
        start, waiting = self._find_start(blocks)
        for index in range(start, len(self.numbers)):
            block = blocks[-1] if blocks else None
            if not self._is_body(index, waiting, block):
                waiting.append(index)
                continue
            if block is None or (waiting and self._starts_table(waiting, index, block)):
                blocks.append(block := self._start_block(waiting, block))
                below = [row for row in waiting if row > block.header[-1] and not self.filled[row]]
                waiting = [row for row in below if not self._names_rows(row, block)]
                block.header += [row for row in below if row not in waiting]
            block.headings += [row for row in waiting if self._is_heading(row)]
            block.body += [*waiting, index]
            waiting = []
        for block in blocks:
            del block.body[self._find_end(block.body) :]
            # The first of several headings stands just below the header, and looks like part of it.
            if block.headings and len(block.header) > 1 and self._is_heading(block.header[-1]):
                block.headings.insert(0, block.header.pop())
                block.body.insert(0, block.headings[0])
        return [block for block in blocks if block.body]

    def _find_end(self, body: list[int]) -> int:
        """Where a body ends. Below a gap, rows such as `Updated, 2024` are notes."""
        end = len(body)
        for position in range(len(body) - 1, 0, -1):
            if self.values[body[position]] and not self._is_note(body[position]):
                break
            end = position if self._follows_gap(body[position]) else end
        return end

    def _find_start(self, blocks: list[Block]) -> tuple[int, list[int]]:
        """The first row that may hold figures, and the rows above it that are in no table."""
        if rows := self.file.header_rows:
            above = [index for index, row in enumerate(self.numbers) if row <= rows[1]]
            header = [index for index in above if self.numbers[index] >= rows[0]]
            blocks.append(self._start_block(above[: -len(header)], None, header))
            return len(above), []
        # Series with dates down the side may have rows of description, some of them numbers.
        top = self.stubs[:_MAX_DESCRIPTION_ROWS]
        periods = parse_periods(filter(None, top))
        first = next((row for row, stub in enumerate(top) if stub in periods), 0)
        numeric = [row for row in range(first) if self.values[row]]
        is_description = (
            len(periods) > 1
            and 0 < len(numeric) <= 2
            and not self.values[first - 1]
            and self.filled[first - 1] >= self.values[first] > 0
            and self.numbers[first] - self.numbers[numeric[0]] == first - numeric[0]
        )
        return (first, [*range(first)]) if is_description else (0, [])

    def _is_note(self, index: int) -> bool:
        """Whether a row is just a name and a value, in a table that is broader."""
        stub, after = self.stubs[index], index + 1
        if stub is None or self.filled[index] != 1:
            return False
        if stub.endswith(":"):
            return True
        # The first row of a header may have two cells too, but then the next has no first cell.
        is_header = (
            after < len(self.stubs)
            and self.numbers[after] == self.numbers[index] + 1
            and self.stubs[after] is None
            and self.filled[after] > 1
        )
        is_near = self.is_filled[index, 1] or (self.is_filled[index, 2] and not self.values[index])
        return bool(self.is_broad and is_near and not is_header)

    def _names_rows(self, index: int, block: Block) -> bool:
        """Whether a lone cell just below a header names the rows, as GEO does below TIME."""
        corner, stub = self.stubs[block.header[-1]], self.stubs[index] or ""
        found = words.match_column(re.sub(r"\(.*", "", stub), words.DIMENSIONS)
        is_free = corner is None or (words.match_column(corner, ["year"]) or ("", False))[1]
        return index == block.header[-1] + 1 and bool(found and found[1]) and is_free

    def _is_heading(self, index: int) -> bool:
        return self.filled[index] == 1 and self.stubs[index] is None

    def _follows_gap(self, index: int) -> bool:
        return self.numbers[index] > self.numbers[index - 1] + 1 or not self.values[index - 1]

    def _covers(self, index: int, other: int) -> float:
        """The share of another row's figures that have a filled cell in this row."""
        return (
            float(self.is_filled[index][self.is_value[other]].mean()) if self.values[other] else 0
        )

    def _is_body(self, index: int, waiting: list[int], block: Block | None) -> bool:
        """Whether a row holds figures. Years and ages across the top look like figures too."""
        if not self.values[index]:
            return bool(block and block.body and not waiting and self._has_only_marks(index))
        if block and self._is_note(index) and str(self.stubs[index]).endswith(":"):
            return False
        if block and block.body and not waiting and not self._follows_gap(index):
            stub, corner = self.stubs[index] or "", self.stubs[block.header[-1]] or ""
            if not words.is_same(stub, corner) and not words.parse_sexes([corner]):
                return True
        header = [row for row in waiting if self.filled[row] and not self._is_note(row)]
        if self._is_note(index) and not header:
            is_named = words.match_column(str(self.stubs[index]), words.DIMENSIONS)
            return bool(block and not is_named and not any(self.filled[row] for row in waiting))
        cover = max((self._covers(row, index) for row in header), default=0)
        if block is None and not cover:
            return False
        if block is None or cover >= 0.5:
            return not self._holds_labels(index, is_likely=cover < 1)
        if not block.body:
            return True
        row, earlier = self.text.row(index), self.text.row(block.header[-1])
        is_repeat = row[1:] == earlier[1:] and (row[0] == earlier[0] or self.values[index] > 1)
        is_repeat |= (
            row[0] == earlier[0]
            and bool(words.match_column(row[0] or "", words.DIMENSIONS))
            and self._follows_gap(index)
        )
        is_new = self._follows_gap(index) and self._holds_labels(index, is_likely=False)
        return not (is_repeat or (is_new and self._has_regular_labels(index)))

    def _has_only_marks(self, index: int) -> bool:
        """Whether a row goes on from the body, with marks such as "n.d." in place of figures."""
        row = self.text.row(index)
        earlier = next((other for other in range(index - 1, -1, -1) if self.values[other]), 0)
        marks = [
            cell for cell, is_value in zip(row, self.is_value[earlier], strict=True) if is_value
        ]
        return (
            self.numbers[index] == self.numbers[index - 1] + 1
            and all(mark and len(mark) <= _MAX_MARK_LENGTH for mark in marks)
            and bool(marks and row[0] and len({*marks}) <= max(1, len(marks) // 2))
            and not words.match_column(row[0], words.DIMENSIONS)
        )

    def _split_row(self, index: int) -> tuple[list[str], list[str]]:
        """A row's filled cells before its first figure, and those from there on."""
        row: Row = self.text.row(index)
        first = int(self.is_value[index].argmax())
        return [*filter(None, row[:first])], [*filter(None, row[first:])]

    def _has_regular_labels(self, index: int) -> bool:
        """Whether a row has a name at its side, or else rises by equal steps, as counts do not."""
        stubs, labels = self._split_row(index)
        numbers = [int(label) for label in labels if label.isdecimal()]
        return bool(stubs) or (len(numbers) > 2 and _find_steps(numbers) in ({1}, {5}, {10}))

    def _holds_labels(self, index: int, is_likely: bool) -> bool:
        """Whether a row's figures are years or ages.

        Its first cells must name dimensions or be blank, unless a header `is_likely` here.
        """
        stubs, labels = self._split_row(index)
        # A corner cell such as geo\time occurs only in a header.
        is_named = any("\\" in cell for cell in stubs) or all(
            words.match_column(cell, words.DIMENSIONS) for cell in stubs
        )
        ages = [int(label) for label in labels if label.isdecimal() and len(label) < 4]
        are_ages = len(ages) > 2 or (ages[:1] == [0] and labels[-1].endswith("+"))
        if (is_named or is_likely) and are_ages and _find_steps(ages) in ({1}, {5}):
            return True
        is_recent = sum(bool(_RECENT_YEAR.match(label)) for label in labels) > 0.8 * len(labels)
        return (is_named or (is_likely and is_recent)) and dimension_of(labels) == "year"

    def _starts_table(self, waiting: list[int], index: int, block: Block) -> bool:
        """Whether the rows between two rows of figures start another table."""
        if not block.body:
            return False
        return bool(self._read_notes(waiting)) or any(
            self._covers(row, index) >= 0.5
            and not self._is_note(row)
            and not (self._is_heading(row) and self.values[index] > 1)
            for row in waiting
        )

    def _read_notes(self, rows: list[int]) -> dict[str, str]:
        pairs = ([*filter(None, self.text.row(row))] for row in rows if self._is_note(row))
        dimensions = ("year", "age", "sex", "region")
        return {
            found[0]: label
            for name, label in pairs
            if (found := words.match_column(name, dimensions))
        }

    def _start_block(
        self, above: list[int], earlier: Block | None, header: list[int] | None = None
    ) -> Block:
        """Start a table from the rows above its figures. Without a header, it has the last one."""
        notes = self._read_notes(above)
        header = header or [row for row in above if self.filled[row] and not self._is_note(row)]
        if not header and earlier:
            return Block(earlier.header.copy(), earlier.titles, earlier.notes | notes)
        titles = [
            str(self.stubs[row]) for row in above if not self.filled[row] and row < header[-1]
        ]
        return Block(header, titles, notes)


def _find_steps(numbers: list[int]) -> set[int]:
    return {later - earlier for earlier, later in pairwise(numbers)}


def fill_nested_labels(cells: pl.DataFrame) -> pl.DataFrame:
    """Copy outer labels to the rows below, where each stands alone and indented by its level."""
    text = cells.drop(ROW, WIDTH)
    is_alone = text.select(pl.sum_horizontal(pl.all().is_not_null()) == 1).to_series()
    outer = [
        column.name
        for column in takewhile(lambda column: not column.count(), text.filter(~is_alone))
    ]
    if len(outer) < 2 or is_alone.all():
        return cells
    is_table = cells.select(pl.all_horizontal(pl.col(outer).is_null())).to_series()
    labels = (
        pl.when(is_table.cum_max()).then(column).forward_fill() for column in map(pl.col, outer)
    )
    return cells.with_columns(labels).filter(is_table)
