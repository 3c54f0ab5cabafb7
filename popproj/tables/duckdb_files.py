"""Opens a DuckDB file as it is on disk now."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import duckdb

from popproj.errors import refuse
from popproj.tables.file_operations import remove, retry, temporary_path

T = TypeVar("T")

# How DuckDB says that this process, or on Windows any other, has the file open.
_OPEN_HERE, _OPEN_ELSEWHERE = "file handle conflict", "used by another process"


def duckdb_name(path: Path) -> str:
    """The absolute path for DuckDB, which takes it as UTF-8 whatever the locale."""
    try:
        return os.fsencode(path.absolute()).decode()
    except UnicodeError:
        fault = "DuckDB cannot open a path that is not in UTF-8"
        raise refuse(str(path), fault, "Use a path of plain letters") from None


def open_when_free(open_file: Callable[[], T]) -> T:
    """Call a function that opens a database, and again while another program holds the file."""
    return retry(open_file, lambda error: _OPEN_ELSEWHERE in str(error))


@contextmanager
def connect_read_only(path: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """Yield a separate, read-only connection to a file, whose database is named `results`.

    `duckdb.connect(path)` would join any connection to that path in this process, and so read the
    file that was there when that one was made.
    """
    spill = duckdb_name(temporary_path(path.parent, ".tmp"))
    links = []
    try:
        with duckdb.connect(":memory:", config={"temp_directory": spill}) as connection:
            try:
                _attach(connection, path)
            except duckdb.Error as error:
                if _OPEN_HERE not in str(error):
                    raise
                # A connection that can write reserves the path, so the file needs a second name.
                links.append(temporary_path(path.parent, ".duckdb"))
                try:
                    links[0].hardlink_to(path)
                except OSError:
                    raise error from None
                _attach(connection, links[0])
            connection.execute("USE results; DETACH memory; SET enable_progress_bar = false")
            yield connection
    finally:
        remove(links)


def _attach(connection: duckdb.DuckDBPyConnection, path: Path) -> None:
    name = duckdb_name(path).replace("'", "''")
    open_when_free(lambda: connection.execute(f"ATTACH '{name}' AS results (READ_ONLY)"))
