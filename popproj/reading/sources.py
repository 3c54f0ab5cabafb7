"""Opens any source, and gives its cells as a long table of text with the source's column names."""

import gzip
import hashlib
import io
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from popproj.errors import ValidationLog, refuse, suggestion
from popproj.reading import cubes, sheets
from popproj.reading.headers import check_distinct
from popproj.reading.layouts import TableFinder
from popproj.reading.settings import MAX_BYTES, File
from popproj.tables.table import ROW, Table


@dataclass(frozen=True)
class RawTable(Table):
    """A long table of text, before its columns and labels are translated.

    If `trusts_point`, a point that could be read either way is a decimal mark. `caption` is any
    title or unit that came with the table.
    """

    trusts_point: bool = True
    caption: str = ""


def read_cells(file: File, name: str, required: list[str], log: ValidationLog) -> RawTable:
    """Read a file of any supported format, or a frame, as a long table of text.

    A text file's rows are numbered as an editor shows them.
    """
    if not isinstance(file.path, str | Path):
        source = f"the {name} frame"
        cells = _as_text(_as_polars(file.path, source), source)
        return RawTable(source, cells, _hash_frame(cells))
    source, content = str(file.path), _read_bytes(Path(file.path))
    sha256, content = hashlib.sha256(content).hexdigest(), _decompress(content, source)
    if content[8:12] == b"DUCK":
        cells = _as_text(_from_duckdb(Path(file.path), file.table), source)
        return RawTable(source, cells, _hash_frame(cells))
    if content.startswith(b"PAR1"):
        return RawTable(source, _as_text(_from_parquet(content, source), source), sha256)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        sheet = sheets.read_workbook_sheet(content, file, source, log)
    else:
        is_pc_axis = cubes.is_pc_axis(content)
        encoding = file.encoding or (cubes.pc_axis_encoding(content) if is_pc_axis else None)
        text = sheets.decode(content, encoding, source, log)
        if is_pc_axis or text[:100].lstrip().startswith("{"):
            log.note(source, f"the format is {'PC-Axis' if is_pc_axis else 'JSON-stat'}")
            frame, caption = (cubes.read_pc_axis if is_pc_axis else cubes.read_json_stat)(
                text, source
            )
            return RawTable(source, frame, sha256, True, caption)
        sheet = sheets.read_text_sheet(text, file, source)
    frame, caption = TableFinder(file, required, source, log).extract_table(sheet)
    return RawTable(source, frame, sha256, sheet.trusts_point, caption)


def fingerprint(data: Any) -> str | None:
    """The SHA-256 of a file or a frame, or None for anything else."""
    if isinstance(data, Path):
        return hashlib.sha256(data.read_bytes()).hexdigest() if data.is_file() else None
    return (
        read_cells(File(data), "given", [], ValidationLog()).sha256
        if hasattr(data, "columns")
        else None
    )


def _hash_frame(cells: pl.DataFrame) -> str:
    digest = hashlib.sha256()
    for index, part in enumerate(cells.drop(ROW).iter_slices(1_000_000)):
        digest.update(part.write_csv(include_header=not index).encode())
    return digest.hexdigest()


def _read_bytes(path: Path) -> bytes:
    try:
        if (size := path.stat().st_size) > MAX_BYTES:
            fault = f"it has {size:,} bytes, and the limit is {MAX_BYTES:,}"
            raise refuse(str(path), fault, "Keep fewer years, or save it as Parquet")
        with path.open("rb") as file:
            return file.read(size or MAX_BYTES)
    except FileNotFoundError:
        neighbours = sorted(file.name for file in path.parent.glob("*.*"))
        remedy = "Paths are relative to the configuration file"
        if neighbours:
            remedy += f". {suggestion(path.name, neighbours)}"
        raise refuse(str(path), "there is no such file", remedy) from None
    except OSError as error:
        fault = f"the file cannot be read ({error.strerror})"
        raise refuse(str(path), fault, "Give the path of a readable file") from None


def _decompress(content: bytes, source: str) -> bytes:
    """Decompress gzip, within the size limit. Other content is returned as it is."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        # A first pass keeps nothing, so that a file past the limit never fills the memory.
        with gzip.open(io.BytesIO(content)) as file:
            while file.read(2**24):
                if file.tell() > MAX_BYTES:
                    fault = f"it unpacks to more than the limit of {MAX_BYTES:,} bytes"
                    raise refuse(source, fault, "Keep fewer years, or save it as Parquet")
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise refuse(source, f"the gzip file is damaged ({error})", "Write it again") from None


def _from_parquet(content: bytes, source: str) -> pl.DataFrame:
    try:
        return pl.read_parquet(io.BytesIO(content))
    except (pl.exceptions.PolarsError, OSError) as error:
        fault = f"the Parquet file is damaged ({_first_line(error)})"
        raise refuse(source, fault, "Write it again") from None


def _from_duckdb(path: Path, table: str | None) -> pl.DataFrame:
    try:
        # A view in an untrusted file must not reach other files.
        with duckdb.connect(
            path, read_only=True, config={"enable_external_access": False}
        ) as connection:
            names = [name for (name,) in connection.sql("SHOW TABLES").fetchall()]
            table = names[0] if table is None and len(names) == 1 else table
            if table not in names:
                fault = f"it has no table {table!r}" if table else "the table is not named"
                raise refuse(
                    str(path), fault, f'Set table = "NAME". {suggestion(table or "", names)}'
                )
            return pl.DataFrame(
                connection.sql('FROM "{}"'.format(str(table).replace('"', '""'))).pl()
            )
    except duckdb.Error as error:
        fault = f"the database cannot be read ({_first_line(error)})"
        raise refuse(str(path), fault, "Close any program that is writing to it") from None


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


def _as_text(frame: pl.DataFrame, source: str) -> pl.DataFrame:
    """Convert a frame's columns to text, number its rows, and drop the empty ones."""
    if not frame.width:
        raise refuse(source, "the table is empty", "Give it columns and rows")
    names = [
        name.strip() or f"(no name, column {index + 1})" for index, name in enumerate(frame.columns)
    ]
    check_distinct(names, source)
    columns = []
    for name, column in zip(names, frame, strict=True):
        if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
            fault = f"column {name!r} holds {column.dtype}"
            raise refuse(source, fault, "Keep only columns of text and numbers")
        values = column.fill_nan(None) if column.dtype.is_float() else column
        columns.append(
            (
                values.cast(pl.String) if values.dtype.is_numeric() else sheets.tidy_cells(values)
            ).alias(name)
        )
    cells = pl.DataFrame(columns).with_row_index(ROW, offset=1)
    is_used = cells.select(pl.any_horizontal(pl.exclude(ROW).is_not_null())).to_series()
    return cells if is_used.all() else cells.filter(is_used)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
