"""Holds a sheet of cells before anything is known of its layout, and splits text into one."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

import polars as pl

from popproj.errors import refuse
from popproj.reading.settings import File
from popproj.reading.size_limits import MAX_CELLS, SizeLimit
from popproj.tables.table import ROW

Row = tuple[str | None, ...]
_NumberedRows = list[tuple[int, list[str]]]
WIDTH = "__width__"
STRAY_CELLS = "Remove stray cells far from the table, or save it as Parquet"
_SEPARATORS = ",;\t|"
_SAMPLE_ROWS, _SAMPLE_CHARACTERS, _LARGE = 300, 1_000_000, 500_000


@dataclass(frozen=True)
class Sheet:
    """The cells of a text file or worksheet, as text and without empty rows.

    `cells` has the row's number in ROW, its number of cells in WIDTH, and then the sheet's columns,
    named "0", "1" and so on. If `trusts_point`, a point that could be read either way is a decimal
    mark.
    """

    cells: pl.DataFrame
    trusts_point: bool

    @classmethod
    def from_columns(
        cls, columns: pl.DataFrame, rows: pl.Series, widths: pl.Series, trusts_point: bool
    ) -> "Sheet":
        # One query tidies the columns side by side, in half the time.
        tidy = columns.select(pl.all().cast(pl.String).str.strip_chars().replace("", None))
        parts = [
            part
            for column in tidy.iter_columns()
            for part in (_split_eurostat_labels(column) if column.count() else [column])
        ]
        cells = pl.DataFrame([part.alias(str(index)) for index, part in enumerate(parts)])
        widths = widths + (cells.width - columns.width)
        is_used = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        numbers = pl.DataFrame([rows.cast(pl.UInt32).alias(ROW), widths.alias(WIDTH)])
        return cls(numbers.hstack(cells).filter(is_used), trusts_point)


def tidy_cells(column: pl.Series) -> pl.Series:
    """Convert cells to text without surrounding spaces, and make the empty ones null."""
    return column.cast(pl.String).str.strip_chars().replace("", None)


def _split_eurostat_labels(column: pl.Series) -> list[pl.Series]:
    """Split a column of Eurostat's bulk files into one column for each dimension.

    These files hold all of a row's labels in one cell, under a header such as `unit,geo\\time`.
    """
    top = column.head(_SAMPLE_ROWS)
    headers = top.filter(top.str.contains(r"^\w+(,\w+){1,20} ?\\ ?\w+$"))
    if headers.is_empty():
        return [column]
    parts = column.str.splitn(",", headers[0].count(",") + 1).struct.unnest()
    return [tidy_cells(part) for part in parts]


def read_text_sheet(text: str, file: File, limit: SizeLimit) -> Sheet:
    """Split delimited or space-separated text into cells."""
    source = limit.source
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = "\n" + text[declared.end() :] if declared else text
    separator = file.separator or (declared[1] if declared else None)
    separator = separator or _guess_separator(text[:_SAMPLE_CHARACTERS])
    # A line takes as much memory as several cells.
    cells = 5 * text.count("\n") + (text.count(separator) if separator else len(text) // 8)
    limit.check_cells(cells, "its lines amount to", "Remove empty lines, or unpack it first")
    if separator is None or separator == " ":
        return _build_sheet(_split_at_spaces(text), True, limit)
    if len(text) > _LARGE and (sheet := _read_with_polars(text, separator, limit)):
        return sheet
    return _build_sheet(_split_at_separator(text, separator, source), separator == ",", limit)


def _split_at_spaces(text: str) -> _NumberedRows:
    """Split lines into words, but keep whole the titles with which HMD and HFD files start."""
    rows = [(number, line.split()) for number, line in enumerate(text.split("\n"), start=1)]
    [(width, _)] = Counter(len(row) for _, row in rows if row).most_common(1) or [(0, 0)]
    # A line that starts with "Last modified" may have as many words as the table has columns.
    is_in_table = (len(row) == width and "".join(row[:1]).lower() != "last" for _, row in rows)
    start = next((index for index, is_in in enumerate(is_in_table) if is_in), 0)
    return [(number, [" ".join(row)]) for number, row in rows[:start]] + rows[start:]


def _split_at_separator(text: str, separator: str, source: str) -> _NumberedRows:
    """Split CSV into rows, each with the number of its first line."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, last = [], 0
    try:
        for row in reader:
            rows.append((last + 1, row))
            last = reader.line_num
    except csv.Error as error:
        remedy = "Look for a quotation mark that is not closed"
        raise refuse(source, f"the file is not valid CSV ({error})", remedy, [last + 1]) from None
    for number, row in rows:
        # After a quotation mark that is not closed, the lines below end up in one last cell.
        holds_rows = any(
            "\n" in cell and cell.count(separator) >= 2 * max(len(rows[0][1]) - 1, 1)
            for cell in row[-1:]
        )
        if holds_rows and text.count('"') % 2:
            raise refuse(source, "a quotation mark is not closed", "Close or remove it", [number])
    return rows


def _sample_widths(sample: str, separator: str) -> list[int]:
    """The number of cells in each of the first rows, if they are split at `separator`."""
    try:
        return [
            len(row)
            for row in islice(csv.reader(io.StringIO(sample), delimiter=separator), _SAMPLE_ROWS)
            if row
        ]
    except csv.Error:
        return []


def _guess_separator(sample: str) -> str | None:
    """Choose the separator that gives the most rows the same width. None means white space.

    Commas are also decimal marks, so they count for less than other separators.
    """
    scores = {}
    for separator in _SEPARATORS:
        widths = _sample_widths(sample, separator)
        for width, count in Counter(width for width in widths if width > 1).most_common(1):
            scores[separator] = (
                (count * (1 if separator == "," else 1.3), width)
                if count > len(widths) / 4
                else (0, 0)
            )
    best = max(scores, key=lambda candidate: scores[candidate], default=None)
    if best and scores[best][0]:
        return best
    spaced = Counter(
        len(line.split())
        for line in sample.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]
        if line.strip()
    )
    return None if spaced and spaced.most_common(1)[0][0] > 1 else best or ","


def _read_with_polars(text: str, separator: str, limit: SizeLimit) -> Sheet | None:
    """Read a file that has one line to a row, many times quicker than `csv` does.

    Returns None if Polars cannot be relied on to read the file.
    """
    width = max(_sample_widths(text[:_SAMPLE_CHARACTERS], separator), default=1)
    limit.check_columns(width)
    line_count = text.count("\n") + (not text.endswith("\n"))
    limit.check_cells(width * line_count, "it spans", STRAY_CELLS)
    try:
        frame = pl.read_csv(
            text.encode(),
            separator=separator,
            has_header=False,
            schema=dict.fromkeys(map(str, range(width)), pl.String),
        )
    except pl.exceptions.PolarsError:
        return None
    if frame.height != line_count or any(
        column.str.contains(r'^\s+"').any() for column in frame.head(_SAMPLE_ROWS)
    ):
        return None
    widths = pl.repeat(width, frame.height, dtype=pl.UInt32, eager=True)
    # A row with its last cell blank may have fewer cells than the others.
    if frame[frame.columns[-1]].has_nulls():
        lines = pl.Series([text.removesuffix("\n")]).str.split("\n").explode()
        widths = lines.str.count_matches(separator, literal=True).clip(upper_bound=width - 1) + 1
    return Sheet.from_columns(
        frame, pl.int_range(1, frame.height + 1, eager=True), widths, separator == ","
    )


def _build_sheet(rows: _NumberedRows, trusts_point: bool, limit: SizeLimit) -> Sheet:
    width = max((len(row) for _, row in rows), default=0)
    if not width:
        raise refuse(limit.source, "the file is empty", "Give it column names and rows")
    limit.check_columns(width)
    limit.check_cells(width * len(rows), "it spans", STRAY_CELLS, MAX_CELLS)
    columns = zip(*(row + [""] * (width - len(row)) for _, row in rows), strict=True)
    frame = pl.DataFrame(
        [pl.Series(str(index), column, pl.String) for index, column in enumerate(columns)]
    )
    numbers, widths = (
        pl.Series([number for number, _ in rows]),
        pl.Series([len(row) for _, row in rows]),
    )
    return Sheet.from_columns(frame, numbers, widths, trusts_point)
