"""Finds the table in a sheet, among titles and footnotes, and makes it long."""

from collections.abc import Collection
from dataclasses import dataclass

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading import vocabulary as words
from popproj.reading.headers import check_distinct, dimension_of
from popproj.reading.periods import periods
from popproj.reading.settings import File
from popproj.reading.sheets import WIDTH, Row, Sheet
from popproj.reading.wide_tables import WideTables
from popproj.tables.table import ROW

_TOP_ROWS = 60


@dataclass(frozen=True)
class Finder:
    """`required` are the columns that make a row the header, where there is none of counts."""

    file: File
    required: Collection[str]
    source: str
    log: ValidationLog

    def long_table(self, sheet: Sheet) -> tuple[pl.DataFrame, str]:
        """ROW and the file's own columns, and the text around the table."""
        top = sheet.cells.drop(ROW, WIDTH).head(_TOP_ROWS).rows()
        if not top:
            raise refuse(self.source, "the file is empty", "Give it column names and rows")
        filled = [sum(map(bool, row)) for row in top]
        usual = sorted(filled)[len(filled) * 3 // 4]
        place = next(
            (
                own
                for own, count in enumerate(filled)
                if count >= min(usual, 2) and count > 0.6 * usual
            ),
            0,
        )
        around = " ".join(cell for row in top[:place] for cell in row if cell)
        if self.file.across is None and self._is_long(top[place]):
            self._note_skipped(sheet.cells[ROW][:place].to_list(), "above the table")
            return self._below(sheet.cells.slice(place)), around
        wide = WideTables(self.file, self.source, self.log)
        blocks = [own for own in wide.blocks(sheet.cells) if own.height]
        if not blocks:
            return self._below(sheet.cells.slice(place)), around
        if len({tuple(block.columns) for block in blocks}) > 1:
            fault = f"it holds {len(blocks)} tables of different kinds"
            raise refuse(self.source, fault, "Keep one kind", [own[ROW][0] for own in blocks])
        table = pl.concat(blocks)
        if len(blocks) > 1:
            self.log.note(self.source, f"{len(blocks)} tables are stacked")
        outside = sheet.cells.filter(~pl.col(ROW).is_in(table[ROW].unique().to_list()))
        self._note_skipped(outside[ROW].to_list(), "titles, headers or footnotes")
        return table, around

    def _note_skipped(self, rows: list[int], what: str) -> None:
        if rows:
            self.log.note(self.source, f"rows {listing(rows)} are {what}")

    def _is_long(self, header: Row) -> bool:
        renamed = {key.casefold(): own for key, own in self.file.columns.items()}
        names = [renamed.get(cell.casefold(), cell) for cell in header if cell]
        plain = {words.plain(name).replace(" ", "_") for name in names}
        if {"count", "value"} & plain or not {"count", "value"} & {*self.required}:
            return True
        across = [
            name
            for name in names
            if not words.column_for(name, words.DIMENSIONS)
            and words.plain(name) not in words.AMOUNTS
        ]
        is_wide = bool(across) and (
            len(periods(across)) > 0 or dimension_of(across) in ("sex", "age")
        )
        return not is_wide and any(
            words.plain(name) in words.AMOUNTS - {"total"}
            or (words.plain(name) == "total" and not across)
            for name in names
        )

    def _below(self, cells: pl.DataFrame) -> pl.DataFrame:
        """The first row names the columns."""
        header, body = cells.drop(ROW, WIDTH).row(0), cells.slice(1)
        width = max(place + 1 for place, name in enumerate(header) if name)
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
        notes = (
            int(is_note.reverse().cum_min().sum())
            if "count" in self.required or "value" in self.required or width > 2
            else 0
        )
        self._note_skipped(body[ROW].tail(notes).to_list(), "footnotes")
        body = body.head(body.height - notes)
        beyond = pl.any_horizontal(
            False, *(pl.col(str(own)).is_not_null() for own in range(cells[WIDTH][0], len(header)))
        )
        if ragged := body.filter((pl.col(WIDTH) < width) | beyond)[ROW].to_list():
            fault = f"the number of cells is not {width}, as it is in the header"
            remedy = "Put quotation marks around any text that holds the separator"
            raise refuse(self.source, fault, remedy, ragged)
        names = [name or f"(no name, column {place + 1})" for place, name in enumerate(header)]
        if names[0] == "STRUCTURE":
            # SDMX-CSV may follow a column of codes, SEX, with one of labels, Sex.
            twins = {own.upper() for own in names if not own.isupper()}
            names = [f"{own} code" if own in twins else own for own in names]
        kept = [place for place, name in enumerate(header) if name or body[str(place)].count()]
        check_distinct([names[place] for place in kept], self.source)
        return body.select(ROW, *(pl.col(str(place)).alias(names[place]) for place in kept))
