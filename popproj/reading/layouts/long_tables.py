"""Reads a table that has a row for each figure, and leaves out the notes around it."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from popproj.errors import refuse
from popproj.reading.formats import sdmx
from popproj.reading.formats.sheets import WIDTH
from popproj.reading.labels.headers import check_distinct, name_blank_column
from popproj.reading.labels.numbers import VALUE_LIKE
from popproj.reading.layouts.stacking import TablePart
from popproj.tables.table import ROW

_FIRST_NOTES_TRIED = 64
_SENTENCE = r"(?:\S+ ){4}"


@dataclass(frozen=True)
class LongTableReader:
    """Reads the `cells` of a long table, whose first row names the columns.

    If `has_amounts`, its rows hold numbers, and so rows without any may be notes. `below` is the
    number of rows that were already cut from the foot.
    """

    cells: pl.DataFrame
    has_amounts: bool
    below: int
    source: str

    def read_parts(self, titles: list[str]) -> Iterator[TablePart]:
        """Yield the table below `titles`, or each table if the header is repeated."""
        header = self.cells.row(0, named=True)
        names = self.cells.columns[2:]
        first = next(name for name in names if header[name])
        starts = [
            int(index)
            for index in self.cells[first].eq_missing(header[first]).arg_true()
            if self.cells.row(index)[2:] == self.cells.row(0)[2:]
        ]
        for start, end in zip(starts, [*starts[1:], self.cells.height], strict=True):
            body = self.cells[start + 1 : end]
            count = self._count_notes(body)
            frame = self._name_columns(body.head(body.height - count))
            last = self.cells[ROW][end - 1 - count]
            yield TablePart(frame, titles, (self.cells[ROW][start], last))
            titles = body.tail(count).select(pl.coalesce(names)).to_series().to_list()

    @property
    def width(self) -> int:
        return max(index + 1 for index, name in enumerate(self.cells.row(0)[2:]) if name)

    def _count_notes(self, body: pl.DataFrame) -> int:
        """Count the footnotes. They come last, and fill few cells, with words and no number."""
        if self.width < (2 if self.has_amounts else 3):
            return 0
        names = body.columns[2:]
        filled = pl.sum_horizontal(pl.col(names).is_not_null())
        is_short = filled < self.width
        ends_in_words = pl.coalesce(reversed(names)).str.contains(r"\p{L}{2}")
        is_note = (filled < 2) | (
            is_short & ends_in_words & (pl.col(WIDTH) != self.cells[WIDTH][0])
        )
        if self.has_amounts:
            has_number = pl.any_horizontal(
                pl.col(names[1:]).str.contains(VALUE_LIKE).fill_null(False)
            )
            is_prose = pl.any_horizontal(pl.col(names).str.contains(_SENTENCE).fill_null(False))
            is_note |= is_short & pl.coalesce(names).str.ends_with(":")
            is_note |= is_short & ~has_number & (is_prose | (2 * filled <= self.width))
        tried = _FIRST_NOTES_TRIED
        while (count := body.tail(tried).select(is_note.reverse().cum_min().sum()).item()) == tried:
            tried *= 8
        return int(count)

    def _name_columns(self, body: pl.DataFrame) -> pl.DataFrame:
        header, width = self.cells.row(0)[2:], self.width
        has_extra_cells = pl.any_horizontal(
            False,
            *(
                pl.col(str(index)).is_not_null()
                for index in range(self.cells[WIDTH][0], len(header))
            ),
        )
        if ragged := body.filter((pl.col(WIDTH) < width) | has_extra_cells)[ROW].to_list():
            fault = f"the number of cells is not {width}, as it is in the header"
            remedy = "Put quotation marks around any text that holds the separator"
            if (count := int((self.cells[ROW] >= ragged[0]).sum())) < self.cells.height / 2:
                remedy += f". If notes start here, set footer = {count + self.below}"
            raise refuse(self.source, fault, remedy, ragged)
        kept = [index for index, name in enumerate(header) if name or body[str(index)].count()]
        names = [header[index] or name_blank_column(index) for index in kept]
        columns = [body[str(index)].alias(name) for index, name in zip(kept, names, strict=True)]
        if sdmx.is_sdmx(names[0]):
            columns = sdmx.join_name_columns(names, columns)
        check_distinct([column.name for column in columns], self.source)
        return pl.DataFrame([body[ROW], *columns])
