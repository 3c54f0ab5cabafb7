"""Cuts a sheet down to the cells of its table, and stacks parts of it that stand side by side."""

from dataclasses import replace
from itertools import pairwise

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading.formats.sheets import WIDTH, Sheet
from popproj.reading.labels import vocabulary as words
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


def stack_side_by_side_parts(
    cells: pl.DataFrame, start: int, source: str, log: ValidationLog
) -> pl.DataFrame:
    """Put below each other the parts of a table that repeat the header at `start` side by side.

    Columns that only repeat the same labels are left as they are.
    """
    header, body = cells.row(start)[2:], cells[start + 1 :]
    corner = next(filter(None, header))
    firsts = [index for index, name in enumerate(header) if name == corner]
    stubs = [body[str(index)] for index in firsts]
    is_repeat = all((stub == stubs[0]).sum() > stub.count() / 2 for stub in stubs[1:])
    if is_repeat or firsts[1] == firsts[0] + 1 or not words.match_column(corner, words.DIMENSIONS):
        return cells
    groups = [
        [index for index in range(first, end) if header[index]]
        for first, end in pairwise([*firsts, len(header)])
    ]
    if len({tuple(header[index] for index in group) for group in groups}) > 1:
        fault = f"it has tables side by side, each with a column {corner!r}"
        raise refuse(source, fault, 'Read one at a time, as by range = "A:C"', [cells[ROW][start]])
    log.note(source, f"the table goes on in {len(groups)} sets of columns")
    parts = [
        (cells if group is groups[0] else body).select(
            ROW,
            (pl.col(WIDTH).cast(pl.Int64) - group[-1] + len(group) - 1).clip(0, len(group)),
            *(pl.col(str(old)).alias(str(new)) for new, old in enumerate(group)),
        )
        for group in groups
    ]
    stacked = pl.concat(parts).sort(ROW, maintain_order=True)
    is_used = pl.any_horizontal(pl.exclude(ROW, WIDTH).is_not_null())
    return stacked.filter(is_used | (pl.col(ROW) < cells[ROW][start]))


def _column_number(letters: str) -> int:
    """The number of a column such as AB, counted from 1. No letters give 0."""
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))
