"""Cuts a sheet down to the cells that the settings `range` and `footer` leave."""

from dataclasses import replace

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading.formats.sheets import WIDTH, Sheet
from popproj.reading.settings import CELL_RANGE, File
from popproj.tables.table import ROW


def crop_sheet(sheet: Sheet, file: File, source: str, log: ValidationLog) -> Sheet:
    """Keep the cells in `range`, and then drop the last `footer` rows that are not empty."""
    cells = sheet.cells
    if file.range and (corners := CELL_RANGE.fullmatch(file.range)):
        left, top, right, bottom = corners.groups()
        first, end = max(_column_number(left), 1) - 1, _column_number(right) or None
        names = cells.drop(ROW, WIDTH).columns[first:end]
        cells = cells.filter(
            pl.col(ROW).is_between(int(top or 0), int(bottom or 10**9)),
            pl.any_horizontal(False, *(pl.col(name).is_not_null() for name in names)),
        ).select(
            ROW,
            (pl.col(WIDTH).cast(pl.Int64) - first).clip(0, len(names)),
            *(pl.col(name).alias(str(index)) for index, name in enumerate(names)),
        )
        if cells.is_empty():
            raise refuse(source, f"the range {file.range} is empty", "Give the table's corners")
    if file.footer:
        if file.footer >= cells.height:
            fault = f"footer = {file.footer} leaves none of its {cells.height} rows"
            raise refuse(source, fault, "Count only the notes below the table")
        log.note(source, f"footer leaves out rows {listing(cells[ROW][-file.footer :].to_list())}")
        cells = cells.head(-file.footer)
    return replace(sheet, cells=cells)


def _column_number(letters: str) -> int:
    """The number of a column such as AB, counted from 1. No letters give 0."""
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))
