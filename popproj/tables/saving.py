"""Writes files safely: whole or not at all, and with no text that would run as a formula."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from popproj.errors import refuse
from popproj.tables.file_operations import remove, replace_together, temporary_path

_FORMULA = r"^[=@+\-\t\r]"


@contextmanager
def writing_to(out: Path) -> Iterator[None]:
    """Turn the system's refusal to write a file or a folder into an InputError."""
    try:
        yield
    except (OSError, UnicodeEncodeError) as error:
        fault = f"it cannot be written ({getattr(error, 'strerror', None) or error})"
        remedy = "Choose another place"
        if isinstance(error, PermissionError):
            remedy = "Close any program that has it open, or choose another place"
        raise refuse(str(_file_at_fault(error, out)), fault, remedy) from None


def _file_at_fault(error: Exception, out: Path) -> Path:
    """The file in the folder `out` that an error names, or else `out`."""
    for name in (getattr(error, "filename", None), getattr(error, "filename2", None)):
        if isinstance(name, str | Path):
            path = Path(name)
            if path.parent == out.absolute() and not path.name.startswith("."):
                return out / path.name
    return out


def check_no_overwrite(
    paths: Iterable[Path], overwrite: bool, remedy: str = "Choose another, or add --overwrite"
) -> None:
    """Refuse any path that already exists, unless `overwrite`."""
    for path in paths:
        with writing_to(path):
            if path.exists() and not overwrite:
                raise refuse(str(path), "the file exists", remedy)


@contextmanager
def write_atomically(out: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which is renamed to `out` if the block succeeds."""
    with writing_to(out):
        target = out.absolute()
        if target.exists() and not target.is_file():
            yield target  # A device or a pipe cannot be replaced.
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = temporary_path(target.parent, ".partial")
        try:
            yield partial
            replace_together({target: partial})
        finally:
            remove([partial])


@contextmanager
def write_together(out: Path, obsolete: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a temporary folder, whose files all move into the folder `out`, or else none does.

    One file that is open in a spreadsheet must not leave a mixture of old and new. `obsolete`
    files are removed with the same step.
    """
    with writing_to(out):
        partial = temporary_path(out.absolute(), ".partial")
        partial.mkdir(parents=True)
        try:
            yield partial
            sources = {partial.with_name(path.name): path for path in partial.iterdir()}
            replace_together(sources, {path.absolute() for path in obsolete} - sources.keys())
        finally:
            remove([partial])


def save_csv(frame: pl.DataFrame, path: Path, **options: Any) -> None:
    """Polars is given an open file, since it misreads paths such as `~$a` or one not in UTF-8."""
    with path.open("wb") as file:
        frame.write_csv(file, **options)


def save_parquet(frame: pl.DataFrame, path: Path) -> None:
    # Polars would hide the system's error, such as a full disk, in one of its own.
    content = io.BytesIO()
    frame.write_parquet(content)
    path.write_bytes(content.getbuffer())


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
