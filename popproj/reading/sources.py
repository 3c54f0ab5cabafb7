"""Opens any source, and gives its cells as a long table of text with the source's column names."""

import gzip
import hashlib
import io
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from popproj.errors import ValidationLog, refuse, suggestion
from popproj.reading import cubes, sheets
from popproj.reading.headers import check_distinct
from popproj.reading.layouts import TableFinder
from popproj.reading.settings import MAX_BYTES, File, SizeLimit
from popproj.tables.duckdb_files import connect_read_only
from popproj.tables.table import ROW, Table

# Parquet and DuckDB store a sorted column of labels in next to no space.
_COLUMNAR_SLACK = 6
_FEWER_ROWS = "Keep fewer rows, or give the table as a frame"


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
    limit = SizeLimit(source, len(content))
    columnar_limit = replace(limit, slack=_COLUMNAR_SLACK)
    sha256, content = hashlib.sha256(content).hexdigest(), _decompress(content, limit)
    if content[8:12] == b"DUCK":
        cells = _as_text(_from_duckdb(Path(file.path), file.table, columnar_limit), source)
        return RawTable(source, cells, _hash_frame(cells))
    if content.startswith(b"PAR1"):
        return RawTable(source, _as_text(_from_parquet(content, columnar_limit), source), sha256)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        sheet = sheets.read_workbook_sheet(content, file, limit, log)
    else:
        is_pc_axis = cubes.is_pc_axis(content)
        encoding = file.encoding or (cubes.pc_axis_encoding(content) if is_pc_axis else None)
        text = sheets.decode(content, encoding, source, log)
        if is_pc_axis or text[:100].lstrip().startswith("{"):
            log.note(source, f"the format is {'PC-Axis' if is_pc_axis else 'JSON-stat'}")
            frame, caption = (cubes.read_pc_axis if is_pc_axis else cubes.read_json_stat)(
                text, limit
            )
            return RawTable(source, frame, sha256, True, caption)
        sheet = sheets.read_text_sheet(text, file, limit)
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


def _decompress(content: bytes, limit: SizeLimit) -> bytes:
    """Decompress gzip, within the size limit. Other content is returned as it is."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    source, most = limit.source, min(limit.unpacked_bytes, MAX_BYTES)
    try:
        # A first pass keeps nothing, so that a file past the limit never fills the memory.
        with gzip.open(io.BytesIO(content)) as file:
            while file.read(2**24):
                if file.tell() > most:
                    fault = f"it unpacks to more than its limit of {most:,} bytes"
                    raise refuse(source, fault, "Unpack it first, or save it as Parquet")
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise refuse(source, f"the gzip file is damaged ({error})", "Write it again") from None


def _from_parquet(content: bytes, limit: SizeLimit) -> pl.DataFrame:
    import pyarrow

    try:
        _check_parquet(content, limit)
        return pl.read_parquet(io.BytesIO(content))
    except (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        pyarrow.ArrowException,
        OSError,
        UnicodeError,
    ) as error:
        fault = f"the Parquet file is damaged ({_first_line(error)})"
        raise refuse(limit.source, fault, "Write it again") from None


def _check_parquet(content: bytes, limit: SizeLimit) -> None:
    """Refuse a Parquet file that would take too much memory to read."""
    import pyarrow.compute
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    metadata, schema = file.metadata, pl.read_parquet_schema(io.BytesIO(content))
    limit.check_columns(len(schema))
    _check_column_types(schema, limit.source)
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    limit.check_cells(rows * len(schema), f"it has {rows:,} rows and", _FEWER_ROWS)
    # A label may be stored once for many rows, so text is measured in batches. These are small
    # enough even if one label fills a whole chunk.
    chunks = (group.column(index) for group in groups for index in range(group.num_columns))
    sizes = [part.total_uncompressed_size for part in chunks if part.physical_type == "BYTE_ARRAY"]
    limit.check_text(sum(sizes))
    labels = [name for name in schema if schema[name] in (pl.String, pl.Categorical, pl.Enum)]
    longest_row, text = max(sizes, default=0) * len(labels) + 1, 0
    batch_size = min(limit.text // (4 * longest_row) + 1, 2**16)
    for batch in file.iter_batches(batch_size, columns=labels) if labels else ():
        for column in batch.columns:
            lengths = pyarrow.compute.binary_length(column.cast(pyarrow.large_string()))
            text += pyarrow.compute.sum(lengths, min_count=0).as_py()
        limit.check_text(text)


def _from_duckdb(path: Path, table: str | None, limit: SizeLimit) -> pl.DataFrame:
    try:
        with connect_read_only(path) as connection:
            # A view in an untrusted file must not reach other files.
            connection.execute("SET enable_external_access = false")
            names = [name for (name,) in connection.sql("SHOW TABLES").fetchall()]
            table = names[0] if table is None and len(names) == 1 else table
            if table not in names:
                fault = f"it has no table {table!r}" if table else "the table is not named"
                raise refuse(
                    str(path), fault, f'Set table = "NAME". {suggestion(table or "", names)}'
                )
            relation = connection.sql('FROM "{}"'.format(str(table).replace('"', '""')))
            # A view may have any number of rows, so they are counted only as far as the limit.
            width = len(relation.columns)
            [(rows, *lengths)] = (
                relation.limit(limit.cells // width + 1)
                .aggregate("count(*), coalesce(sum(strlen(COLUMNS(*)::VARCHAR)), 0)")
                .fetchall()
            )
            limit.check_cells(rows * width, f"{table!r} has at least", _FEWER_ROWS)
            limit.check_text(sum(lengths))
            return pl.DataFrame(relation.pl())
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
    _check_column_types(dict(zip(names, frame.dtypes, strict=True)), source)
    columns = []
    for name, column in zip(names, frame, strict=True):
        values = column.fill_nan(None) if column.dtype.is_float() else column
        columns.append(
            (
                values.cast(pl.String) if values.dtype.is_numeric() else sheets.tidy_cells(values)
            ).alias(name)
        )
    cells = pl.DataFrame(columns).with_row_index(ROW, offset=1)
    is_used = cells.select(pl.any_horizontal(pl.exclude(ROW).is_not_null())).to_series()
    return cells if is_used.all() else cells.filter(is_used)


def _check_column_types(schema: Mapping[str, pl.DataType], source: str) -> None:
    for name, dtype in schema.items():
        if dtype.is_nested() or dtype in (pl.Object, pl.Binary, pl.Duration):
            fault = f"column {name!r} holds {dtype}"
            raise refuse(source, fault, "Keep only columns of text and numbers")


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
