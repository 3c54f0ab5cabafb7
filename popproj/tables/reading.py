"""Gets the cells of a file or a frame as text, with the row on which each stands."""

import codecs
import csv
import gzip
import hashlib
import io
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from popproj.errors import refuse, suggestion

ROW = "__row__"
_SEPARATORS = (",", ";", "\t")


@dataclass(frozen=True)
class Table:
    """A frame with a ROW column, the name by which the user knows it, and its SHA-256."""

    source: str
    frame: pl.DataFrame
    sha256: str

    def rows_where(self, condition: pl.Expr) -> list[int]:
        return self.frame.filter(condition)[ROW].to_list()


def read_cells(data: Any, name: str) -> Table:
    """Read a CSV or Parquet path, or a Polars, pandas, Arrow or DuckDB table."""
    if isinstance(data, str | Path):
        source, content = str(data), _read_bytes(Path(data))
        is_parquet = content.startswith(b"PAR1")
        frame = _parse_parquet(content, source) if is_parquet else _parse_csv(content, source)
        # A CSV's rows are numbered as an editor shows them, with the header as row 1.
        cells = _as_text(frame, source, first_row=1 if is_parquet else 2)
    else:
        source = f"the {name} frame"
        cells = _as_text(_as_polars(data, source), source, first_row=1)
        content = cells.drop(ROW).write_csv().encode()
    return Table(source, cells, hashlib.sha256(content).hexdigest())


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        beside = sorted(file.name for file in path.parent.glob("*.*"))
        remedy = "Paths are relative to the configuration file"
        if beside:
            remedy += f". {suggestion(path.name, beside)}"
        raise refuse(str(path), "there is no such file", remedy) from None
    except OSError as error:
        fault = f"the file cannot be read ({error.strerror})"
        raise refuse(str(path), fault, "Give the path of a readable CSV or Parquet file") from None


def _parse_parquet(content: bytes, source: str) -> pl.DataFrame:
    try:
        return pl.read_parquet(io.BytesIO(content))
    except (pl.exceptions.PolarsError, OSError) as error:
        fault = f"the Parquet file is damaged ({_first_line(error)})"
        raise refuse(source, fault, "Write it again") from None


def _decode(content: bytes, source: str) -> str:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise refuse(source, f"the gzip file is damaged ({error})", "Write it again") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise refuse(source, "this is a workbook or an archive", "Save the table as CSV in UTF-8")
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        fault = f"the text is not UTF-8 (byte {content[error.start]:#x})"
        row = content.count(b"\n", 0, error.start) + 1
        raise refuse(source, fault, "Save the file as CSV in UTF-8", [row]) from None
    if "\0" in text:
        raise refuse(source, "the file is not UTF-8 text", "Save the table as CSV in UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse_csv(content: bytes, source: str) -> pl.DataFrame:
    text = _decode(content, source)
    header = text.partition("\n")[0]
    if not header.strip():
        raise refuse(source, "the first row is empty", "Start the file with the column names", [1])
    separator = max(_SEPARATORS, key=header.count)
    try:
        frame = pl.read_csv(text.encode(), separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError as error:
        _refuse_ragged_rows(text, separator, source)
        fault = f"the file is not valid CSV ({_first_line(error)})"
        raise refuse(source, fault, "Look for a quotation mark that is not closed") from None
    # A row that was cut short reads as a blank in the last column, which would mean "unknown".
    if frame[:, -1].has_nulls():
        _refuse_ragged_rows(text, separator, source)
    return frame


def _refuse_ragged_rows(text: str, separator: str, source: str) -> None:
    reader = csv.reader(io.StringIO(text), delimiter=separator)
    try:
        width = len(next(reader))
        rows = [reader.line_num for row in reader if "".join(row).strip() and len(row) != width]
    except csv.Error:
        return
    if rows:
        fault = f"the number of cells is not {width}, as it is in the first row"
        remedy = (
            "Start with the column names, remove titles and footnotes, "
            f"and put quotation marks around any text that holds {separator!r}"
        )
        raise refuse(source, fault, remedy, rows)


def _as_polars(data: Any, source: str) -> pl.DataFrame:
    if isinstance(data, pl.LazyFrame):
        return data.collect()
    if isinstance(data, pl.DataFrame):
        return data
    try:
        if type(data).__module__.partition(".")[0] == "pandas":
            return pl.from_pandas(data, include_index=any(data.index.names))
        return pl.DataFrame(data)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        fault = f"a {type(data).__name__} cannot be read as a table ({_first_line(error)})"
        remedy = "Give a path, or a Polars, pandas, Arrow or DuckDB table"
        raise refuse(source, fault, remedy) from None


def _as_text(frame: pl.DataFrame, source: str, first_row: int) -> pl.DataFrame:
    columns: dict[str, pl.Series] = {}
    for column in frame:
        # Polars renames the second of two equal headers.
        name = column.name.partition("_duplicated_")[0].strip().lower()
        if not name:
            name = f"(no name, column {len(columns) + 1})"
        if name in columns:
            raise refuse(source, f"two columns are called {name!r}", "Remove or rename one")
        if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
            fault = f"column {name!r} holds {column.dtype}"
            raise refuse(source, fault, "Keep only columns of text and numbers")
        values = column.fill_nan(None) if column.dtype.is_float() else column
        columns[name] = values.cast(pl.String).str.strip_chars().replace("", None)
    if not columns:
        raise refuse(source, "the table is empty", "Give it columns and rows")
    cells = pl.DataFrame(columns).with_row_index(ROW, offset=first_row)
    return cells.filter(pl.any_horizontal(pl.exclude(ROW).is_not_null()))


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


def fingerprint(data: Any) -> str | None:
    """The SHA-256 of a file or a frame, or None for anything else."""
    if isinstance(data, Path):
        return hashlib.sha256(data.read_bytes()).hexdigest() if data.is_file() else None
    return read_cells(data, "given").sha256 if hasattr(data, "columns") else None
