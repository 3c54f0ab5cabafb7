"""Finds the table in a sheet, among titles and footnotes, and makes it long."""

from collections.abc import Collection
from dataclasses import dataclass

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading import vocabulary as words
from popproj.reading.headers import check_distinct, dimension_of
from popproj.reading.periods import parse_periods
from popproj.reading.settings import File
from popproj.reading.sheets import WIDTH, Row, Sheet
from popproj.reading.wide_tables import WideTableReader
from popproj.tables.table import ROW

_TOP_ROWS = 60


@dataclass(frozen=True)
class TableFinder:
    """Finds the table in a sheet and returns it in long form.

    `required` are the columns that the table must have. If neither `count` nor `value` is among
    them, the table is taken to be long, unless the setting `across` says otherwise.
    """

    file: File
    required: Collection[str]
    source: str
    log: ValidationLog

    def extract_table(self, sheet: Sheet) -> tuple[pl.DataFrame, str]:
        """Return the long table, with ROW and the file's column names, and the text above it."""
        top = sheet.cells.drop(ROW, WIDTH).head(_TOP_ROWS).rows()
        if not top:
            raise refuse(self.source, "the file is empty", "Give it column names and rows")
        filled = [sum(map(bool, row)) for row in top]
        usual_filled = sorted(filled)[len(filled) * 3 // 4]
        header_index = next(
            (
                index
                for index, count in enumerate(filled)
                if count >= min(usual_filled, 2) and count > 0.6 * usual_filled
            ),
            0,
        )
        caption = " ".join(cell for row in top[:header_index] for cell in row if cell)
        if self.file.across is None and self._is_long(top[header_index]):
            self._note_skipped(sheet.cells[ROW][:header_index].to_list(), "above the table")
            return self._read_long_table(sheet.cells.slice(header_index)), caption
        reader = WideTableReader(self.file, self.source, self.log)
        blocks = [block for block in reader.read_blocks(sheet.cells) if block.height]
        if not blocks:
            return self._read_long_table(sheet.cells.slice(header_index)), caption
        if len({tuple(block.columns) for block in blocks}) > 1:
            fault = f"it holds {len(blocks)} tables of different kinds"
            raise refuse(self.source, fault, "Keep one kind", [block[ROW][0] for block in blocks])
        table = pl.concat(blocks)
        if len(blocks) > 1:
            self.log.note(self.source, f"{len(blocks)} tables are stacked")
        outside = sheet.cells.filter(~pl.col(ROW).is_in(table[ROW].unique().to_list()))
        self._note_skipped(outside[ROW].to_list(), "titles, headers or footnotes")
        return table, caption

    def _note_skipped(self, rows: list[int], what: str) -> None:
        if rows:
            self.log.note(self.source, f"rows {listing(rows)} are {what}")

    def _is_long(self, header: Row) -> bool:
        """Whether a header is that of a long table, which has all its amounts in one column."""
        renamed = {key.casefold(): name for key, name in self.file.columns.items()}
        names = [renamed.get(cell.casefold(), cell) for cell in header if cell]
        normalised = {words.normalise(name).replace(" ", "_") for name in names}
        if {"count", "value"} & normalised or not {"count", "value"} & {*self.required}:
            return True
        across = [
            name
            for name in names
            if not words.match_column(name, words.DIMENSIONS)
            and words.normalise(name) not in words.AMOUNTS
        ]
        is_wide = bool(across) and (
            len(parse_periods(across)) > 0 or dimension_of(across) in ("sex", "age")
        )
        return not is_wide and any(
            words.normalise(name) in words.AMOUNTS - {"total"}
            or (words.normalise(name) == "total" and not across)
            for name in names
        )

    def _read_long_table(self, cells: pl.DataFrame) -> pl.DataFrame:
        """Read a table whose first row names the columns, and leave out its footnotes."""
        header, body = cells.drop(ROW, WIDTH).row(0), cells.slice(1)
        width = max(index + 1 for index, name in enumerate(header) if name)
        filled = body.select(pl.sum_horizontal(pl.exclude(ROW, WIDTH).is_not_null())).to_series()
        # Footnotes come last, and fill one cell or hold no number at their end.
        is_text = (
            body.select(pl.coalesce(reversed(body.columns[2:])))
            .to_series()
            .tail(_TOP_ROWS)
            .str.contains(r"\p{L}{2}")
        )
        is_note = (
            (filled.tail(_TOP_ROWS) < 2)
            | (
                (filled.tail(_TOP_ROWS) < width)
                & (body[WIDTH].tail(_TOP_ROWS) != cells[WIDTH][0])
                & is_text
            )
        ) & (width > 1)
        footnote_count = (
            int(is_note.reverse().cum_min().sum())
            if "count" in self.required or "value" in self.required or width > 2
            else 0
        )
        self._note_skipped(body[ROW].tail(footnote_count).to_list(), "footnotes")
        body = body.head(body.height - footnote_count)
        has_extra_cells = pl.any_horizontal(
            False,
            *(pl.col(str(index)).is_not_null() for index in range(cells[WIDTH][0], len(header))),
        )
        if ragged := body.filter((pl.col(WIDTH) < width) | has_extra_cells)[ROW].to_list():
            fault = f"the number of cells is not {width}, as it is in the header"
            remedy = "Put quotation marks around any text that holds the separator"
            raise refuse(self.source, fault, remedy, ragged)
        names = [name or f"(no name, column {index + 1})" for index, name in enumerate(header)]
        if names[0] == "STRUCTURE":
            # SDMX-CSV may follow a column of codes, SEX, with one of labels, Sex.
            labelled = {name.upper() for name in names if not name.isupper()}
            names = [f"{name} code" if name in labelled else name for name in names]
        kept = [index for index, name in enumerate(header) if name or body[str(index)].count()]
        check_distinct([names[index] for index in kept], self.source)
        return body.select(ROW, *(pl.col(str(index)).alias(names[index]) for index in kept))
