"""Writes a command's answer as CSV or Parquet."""

import sys
from pathlib import Path

import polars as pl

from popproj.cli import display
from popproj.errors import refuse
from popproj.tables.saving import escape_formulas, save_csv, save_parquet, write_atomically


def write(answer: pl.DataFrame, out: Path) -> None:
    """Write a table as Parquet if the file's name ends in .parquet, and otherwise as CSV."""
    (write_parquet if out.suffix == ".parquet" else write_csv)(answer, out)


def write_csv(answer: pl.DataFrame, out: Path | None) -> None:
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
        with write_atomically(out) as path:
            save_csv(answer, path)


def write_parquet(answer: pl.DataFrame, out: Path) -> None:
    with write_atomically(out) as path:
        save_parquet(answer, path)
