"""Writes files safely: whole or not at all, and with no text that would run as a formula."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl

from popproj.errors import refuse

_FORMULA = r"^[=@+\-\t\r]"


def check_no_overwrite(
    paths: Iterable[Path], overwrite: bool, remedy: str = "Choose another, or add --overwrite"
) -> None:
    """Refuse any path that already exists, unless `overwrite`."""
    for path in paths:
        if path.exists() and not overwrite:
            raise refuse(str(path), "the file exists", remedy)


@contextmanager
def write_atomically(out: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which is renamed to `out` if the block succeeds."""
    # A device or a pipe cannot be replaced.
    partial = out if out.exists() and not out.is_file() else out.with_name(f".{out.name}.partial")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if partial != out:
            partial.replace(out)
    except OSError as error:
        raise refuse(str(out), f"the file cannot be written ({error})", "Choose another") from None
    finally:
        if partial != out:
            with suppress(OSError):
                partial.unlink()


def escape_formulas(frame: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    Returns the frame, and a note for each column that was changed.
    """
    notes = []
    for column in frame.select(pl.col(pl.String)):
        is_formula = column.str.contains(_FORMULA) & column.cast(pl.Float64, strict=False).is_null()
        if count := is_formula.sum():
            notes.append(f"{count:,} values of {column.name} get a leading ' to stay text.")
            safe = ("'" + column).zip_with(is_formula.fill_null(False), column)
            frame = frame.with_columns(safe.alias(column.name))
    return frame, notes
