"""Writes a command's answer as CSV or Parquet."""

import sys
from contextlib import suppress
from pathlib import Path

import polars as pl

from popproj.cli import display
from popproj.errors import refuse
from popproj.tables.saving import (
    escape_formulas,
    save_csv,
    save_parquet,
    write_atomically,
    writing_to,
)

_MAX_HEADER_BYTES = 1_000_000


def write(answer: pl.DataFrame, out: Path, overwrite: bool) -> None:
    """Write a table as Parquet if the file's name ends in .parquet, and otherwise as CSV."""
    (write_parquet if out.suffix == ".parquet" else write_csv)(answer, out, overwrite)


def write_csv(answer: pl.DataFrame, out: Path | None, overwrite: bool) -> None:
    """Write a table as CSV in UTF-8, to standard output if `out` is None."""
    for column in answer:
        if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration):
            fault = f"CSV cannot hold column {column.name!r}, a {column.dtype}"
            raise refuse("the query", fault, "Cast it to VARCHAR, or write Parquet")
    answer, notes = escape_formulas(answer)
    for note in notes:
        display.warn(note)
    if out is None:
        sys.stdout.buffer.write(answer.write_csv().encode())
    else:
        _check_replaceable(out, answer, overwrite)
        with write_atomically(out) as path:
            save_csv(answer, path)


def write_parquet(answer: pl.DataFrame, out: Path, overwrite: bool) -> None:
    _check_replaceable(out, answer, overwrite)
    with write_atomically(out) as path:
        save_parquet(answer, path)


def _check_replaceable(out: Path, answer: pl.DataFrame, overwrite: bool) -> None:
    """Refuse a file with content, unless it has the answer's columns, as an earlier answer has."""
    with writing_to(out):
        if overwrite or not out.is_file() or not out.stat().st_size:
            return
        with out.open("rb") as file, suppress(pl.exceptions.PolarsError):
            if file.peek(4).startswith(b"PAR1"):
                columns = list(pl.read_parquet_schema(file))
            else:
                columns = pl.read_csv(file.readline(_MAX_HEADER_BYTES)).columns
            if columns == answer.columns:
                return
    fault = "the file exists, and is not an earlier answer with the same columns"
    raise refuse(str(out), fault, "Choose another, or add --overwrite")
