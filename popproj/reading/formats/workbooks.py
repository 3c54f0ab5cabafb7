"""Gets the sheets of a workbook that hold tables."""

import io
import zipfile

import polars as pl

from popproj.errors import InputError, listing, refuse, suggestion
from popproj.reading.formats.sheets import STRAY_CELLS, Sheet
from popproj.reading.formats.workbook_sizes import measure_workbook
from popproj.reading.name_patterns import find_patterns, is_pattern, match_names
from popproj.reading.recipes import format_setting
from popproj.reading.settings import File
from popproj.reading.size_limits import MAX_CELLS, MAX_WORKBOOK_BYTES, SizeLimit


def read_workbook(content: bytes, file: File, limit: SizeLimit) -> tuple[dict[str, Sheet], str]:
    """Read the sheets that the settings name, or else those that hold a table.

    Returns them by name, with the name or pattern that they fit, which is empty for a list.
    """
    import fastexcel

    source, pattern = limit.source, file.sheet if isinstance(file.sheet, str) else ""
    try:
        _check_workbook(content, None if is_pattern(pattern) else pattern or None, limit)
        book = fastexcel.read_excel(content)
        frames = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for name in _match_sheets(file.sheet, book.sheet_names, source)
        }
    except (InputError, MemoryError):
        raise
    except BaseException as error:
        # Damage shows as many kinds of error, and as a panic of the reader, which is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        fault = f"it cannot be read as a workbook ({str(error).partition(chr(10))[0]})"
        raise refuse(source, fault, "Save it again, or as CSV; unpack an archive first") from None
    if file.sheet is None:
        tables, pattern = _choose_sheets(frames, source)
        frames = {name: frames[name] for name in tables}
    sheets = {}
    for name, frame in frames.items():
        if frame.is_empty():
            raise refuse(source, f"the sheet {name!r} is empty", 'Choose another by sheet = "NAME"')
        rows = pl.int_range(1, frame.height + 1, eager=True)
        sheets[name] = Sheet.from_columns(frame, rows, rows * 0 + frame.width, True)
    return sheets, pattern


def _match_sheets(setting: str | list[str] | None, names: list[str], source: str) -> list[str]:
    if setting is None:
        return names
    if isinstance(setting, str) and setting not in names and (found := match_names(setting, names)):
        return list(found)
    wanted = [setting] if isinstance(setting, str) else setting
    for name in (name for name in wanted or [""] if name not in names):
        raise refuse(source, f"there is no sheet {name!r}", suggestion(name, names))
    return wanted


def _choose_sheets(frames: dict[str, pl.DataFrame], source: str) -> tuple[list[str], str]:
    """The only sheet with a table, or all such sheets if their names differ only by year or sex."""
    numeric_cells = {
        name: sum(
            column.str.contains(r"^[\d.]+$").sum()
            for column in frame.cast(pl.String)
            if column.null_count() < len(column)
        )
        for name, frame in frames.items()
    }
    most = max(numeric_cells.values(), default=0)
    tables = [name for name, count in numeric_cells.items() if count > most / 20]
    groups = {name: [name] for name in tables} | find_patterns(tables)
    for pattern, names in groups.items():
        if names == tables:
            return tables, pattern
    if not tables:
        raise refuse(source, "no sheet has numbers", 'Choose one by sheet = "NAME"')
    remedy = f"Choose one, as by {format_setting('sheet', tables[0])}"
    for pattern in list(find_patterns(tables))[:1]:
        remedy += f", or join several, as by {format_setting('sheet', pattern)}"
    raise refuse(source, f"the sheets {listing([*map(repr, tables)])} each hold a table", remedy)


def _check_workbook(content: bytes, sheet: str | None, limit: SizeLimit) -> None:
    """Refuse a workbook that would take too much memory to read."""
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > (most := min(limit.unpacked_bytes, MAX_WORKBOOK_BYTES)):
            fault = f"it unpacks to {size:,} bytes, and the limit for it is {most:,}"
            raise refuse(limit.source, fault, "Save the table as CSV or Parquet")
    cells = text = 0
    for extent in measure_workbook(content, sheet):
        cells, text = cells + extent.rows * extent.columns, text + extent.text
        what = f"{extent.name} reaches row {extent.rows:,} and column {extent.columns:,}"
        limit.check_cells(cells, f"{what}, so the workbook spans", STRAY_CELLS, MAX_CELLS)
        limit.check_columns(extent.columns)
        limit.check_text(text)
