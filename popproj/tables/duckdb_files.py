"""Opens a DuckDB file as it is on disk now."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb

from popproj.errors import refuse
from popproj.tables.file_operations import remove, retry, temporary_path

# How DuckDB says that this process, or on Windows any other, has the file open.
_OPEN_HERE, _OPEN_ELSEWHERE = "file handle conflict", "used by another process"
_USE_FILE = "USE results; DETACH memory; SET enable_progress_bar = false"
_WRITING: dict[str, str | bool | int | float | list[str]] = {
    # The old storage layout opens in every DuckDB client from 1.0 on.
    "storage_compatibility_version": "v1.0.0",
    # DuckDB caches what it writes up to this limit, so a long run always fills it.
    "memory_limit": "384MB",
    "threads": 1,
}


def duckdb_name(path: Path) -> str:
    """The absolute path for DuckDB, which takes it as UTF-8 whatever the locale."""
    try:
        return os.fsencode(path.absolute()).decode()
    except UnicodeError:
        fault = "DuckDB cannot open a path that is not in UTF-8"
        raise refuse(str(path), fault, "Use a path of plain letters") from None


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
            connection.execute(_USE_FILE)
            yield connection
    finally:
        remove(links)


def connect_to_write(path: Path) -> duckdb.DuckDBPyConnection:
    """A separate connection to a file, which is made if there is none."""
    settings = _WRITING | {"temp_directory": f"{duckdb_name(path)}.tmp"}
    connection = duckdb.connect(":memory:", config=settings)
    try:
        # With the default row groups, four times as large, a third of a block may stay empty.
        _attach(connection, path, "ROW_GROUP_SIZE 30720")
        connection.execute(_USE_FILE)
    except BaseException:
        connection.close()
        raise
    return connection


def _attach(connection: duckdb.DuckDBPyConnection, path: Path, option: str = "READ_ONLY") -> None:
    name = duckdb_name(path).replace("'", "''")
    statement = f"ATTACH '{name}' AS results ({option})"
    retry(lambda: connection.execute(statement), lambda error: _OPEN_ELSEWHERE in str(error))
