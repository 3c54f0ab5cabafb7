"""Reads frames, Parquet and DuckDB, whose columns are already named, as tables of text."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from popproj.errors import refuse, suggestion
from popproj.reading.formats import sheets
from popproj.reading.labels.headers import check_distinct, name_blank_column
from popproj.reading.size_limits import SizeLimit
from popproj.tables.duckdb_files import connect_read_only
from popproj.tables.table import ROW

_FEWER_ROWS = "Keep fewer rows, or give the table as a frame"


def read_parquet(content: bytes, limit: SizeLimit) -> pl.DataFrame:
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


def read_duckdb(path: Path, table: str | None, limit: SizeLimit) -> pl.DataFrame:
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


def as_polars(data: Any, source: str) -> pl.DataFrame:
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


def as_text(frame: pl.DataFrame, source: str) -> pl.DataFrame:
    """Convert a frame's columns to text, number its rows, and drop the empty ones."""
    if not frame.width:
        raise refuse(source, "the table is empty", "Give it columns and rows")
    names = [name.strip() or name_blank_column(index) for index, name in enumerate(frame.columns)]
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
