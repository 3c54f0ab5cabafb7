"""Writes a query's answer as CSV or Parquet."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from popproj.cli import display
from popproj.errors import refuse

_FORMULA = r"^[=@+\-\t\r]"


def write(answer: pl.DataFrame, out: Path) -> None:
    """As Parquet if the name says so, and otherwise as CSV."""
    (write_parquet if out.suffix == ".parquet" else write_csv)(answer, out)


def write_csv(answer: pl.DataFrame, out: Path | None) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    for column in answer:
        if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration):
            fault = f"CSV cannot hold column {column.name!r}, a {column.dtype}"
            raise refuse("the query", fault, "Cast it to VARCHAR, or write Parquet")
        if column.dtype == pl.String and (is_formula := _looks_like_formula(column)).any():
            display.warn(
                f"{is_formula.sum():,} values of {column.name} get a leading ' to stay text."
            )
            answer = answer.with_columns(
                ("'" + column).zip_with(is_formula, column).alias(column.name)
            )
    if out is None:
        sys.stdout.buffer.write(answer.write_csv().encode())
    else:
        with _writing(out):
            answer.write_csv(out)


def write_parquet(answer: pl.DataFrame, out: Path) -> None:
    with _writing(out):
        answer.write_parquet(out)


def _looks_like_formula(text: pl.Series) -> pl.Series:
    return (text.str.contains(_FORMULA) & text.cast(pl.Float64, strict=False).is_null()).fill_null(
        False
    )


@contextmanager
def _writing(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise refuse(str(out), f"the file cannot be written ({error})", "Choose another") from None
