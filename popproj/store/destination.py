"""Decides what may be replaced in an output folder, and replaces it."""

import shutil
from contextlib import suppress
from pathlib import Path

from popproj.errors import refuse
from popproj.store.layout import FILE_NAME, SIGNATURES
from popproj.tables.duckdb_files import duckdb_name
from popproj.tables.file_operations import remove, replace_together, temporary_path
from popproj.tables.saving import writing_to

_OVERWRITE = "--overwrite (overwrite=True in Python)"


def check_destination(folder: Path, overwrite: bool, companions: tuple[str, ...] = ()) -> None:
    """Refuse a folder that cannot take results, or in which something would be lost.

    `companions` are the names of the files that will be written beside the results.
    """
    with writing_to(folder):
        # DuckDB takes what follows a ? for options. The prefix is that of long paths on Windows.
        if "?" in duckdb_name(folder.resolve()).removeprefix("\\\\?\\"):
            fault = "DuckDB cannot write to a path that has a ?"
            raise refuse(str(folder.resolve()), fault, "Choose a folder without one")
        if (folder / FILE_NAME).exists() and not overwrite:
            remedy = f"Choose another folder, or replace them with {_OVERWRITE}"
            raise refuse(str(folder / FILE_NAME), "there are results here already", remedy)
        for name in (FILE_NAME, *companions):
            if (folder / name).is_dir():
                fault = "popproj needs this name for a file"
                raise refuse(str(folder / name), fault, "Rename it, or use another folder")
    for name in companions:
        check_replaceable(folder / name, name, overwrite)


def check_replaceable(path: Path, kind: str, overwrite: bool) -> None:
    """Refuse a file with content, unless popproj wrote it as a `kind`, such as `report.html`."""
    with writing_to(path):
        if path.is_file() and path.stat().st_size and not (overwrite or is_generated(path, kind)):
            remedy = f"Move it, or replace it with {_OVERWRITE}"
            raise refuse(str(path), "the file exists, and popproj did not write it", remedy)


def is_generated(path: Path, kind: str) -> bool:
    """Whether popproj wrote this file as a `kind`, such as `report.html`."""
    with suppress(OSError), path.open("rb") as file:
        return SIGNATURES[kind] in file.read(1000)
    return False


def log_of(database: Path) -> Path:
    """The path of a DuckDB file's write-ahead log."""
    return database.with_name(f"{database.name}.wal")


def replace_results(folder: Path, new: Path, companions: tuple[str, ...]) -> None:
    """Make `new` the folder's results, and remove what belongs to the old: all of this, or none.

    DuckDB would apply the old file's log to the new one, and an old report would misdescribe it.
    """
    target = folder / FILE_NAME
    obsolete = [
        folder / name
        for name in SIGNATURES
        if name in companions or (target.exists() and is_generated(folder / name, name))
    ]
    replace_together({target: new}, [*obsolete, log_of(target)])


def copy_results(source: Path, folder: Path, overwrite: bool) -> None:
    """Make a copy of the file `source` the results of `folder`."""
    check_destination(folder, overwrite)
    with writing_to(folder):
        if (folder / FILE_NAME).resolve() == source:
            return
        folder.mkdir(parents=True, exist_ok=True)
        partial = temporary_path(folder, ".partial")
        try:
            shutil.copyfile(source, partial)
            replace_results(folder, partial, ())
        finally:
            remove([partial])
