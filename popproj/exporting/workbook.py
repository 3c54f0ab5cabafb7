"""Writes tables as the sheets of an Excel workbook."""

import io
from pathlib import Path
from typing import Any

import polars as pl

from popproj.tables.saving import write_atomically

_EXCEL_ROWS, _SHEET_NAME_LENGTH = 1_048_575, 31


def split_into_sheets(
    tables: dict[str, pl.DataFrame],
) -> tuple[dict[str, pl.DataFrame], list[str]]:
    """Continue each table that a sheet cannot hold on further sheets, with a note that says so."""
    sheets: dict[str, pl.DataFrame] = {}
    notes = []
    for name, frame in tables.items():
        parts = list(frame.iter_slices(_EXCEL_ROWS)) or [frame]
        ends = [f"_{number}_of_{len(parts)}" for number in range(1, len(parts) + 1)]
        names = [name[: _SHEET_NAME_LENGTH - len(end)] + end for end in ends]
        sheets |= dict(zip(names if len(parts) > 1 else [name], parts, strict=True))
        if len(parts) > 1:
            notes.append(
                f"{name}: its {frame.height:,} rows are more than a sheet holds, so they run from "
                f"the sheet {names[0]} to {names[-1]}."
            )
    return sheets, notes


def write_workbook(tables: dict[str, pl.DataFrame], out: Path) -> None:
    """Write a sheet for each table. Text that looks like a formula or a link stays text."""
    import xlsxwriter

    options = {"strings_to_formulas": False, "strings_to_urls": False, "constant_memory": True}
    # XlsxWriter would leave a file open if it could not be finished.
    content = io.BytesIO()
    with write_atomically(out) as path:
        try:
            with xlsxwriter.Workbook(content, options) as workbook:
                for name, frame in tables.items():
                    _write_sheet(workbook, name, frame)
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None  # The system's own error.
        path.write_bytes(content.getbuffer())


def _write_sheet(workbook: Any, name: str, frame: pl.DataFrame) -> None:
    sheet = workbook.add_worksheet(name)
    # XlsxWriter would take text in {=braces} for a formula, whatever its options say.
    sheet.add_write_handler(str, lambda worksheet, *cell: worksheet.write_string(*cell))
    sheet.set_column(0, frame.width, 14)
    sheet.freeze_panes(1, 0)
    sheet.write_row(0, 0, frame.columns, workbook.add_format({"bold": True}))
    for number, row in enumerate(frame.iter_rows(), start=1):
        sheet.write_row(number, 0, row)
