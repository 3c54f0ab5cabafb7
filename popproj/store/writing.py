"""Writes `results.duckdb`, which has that name only once it is complete."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb
import polars as pl

from popproj.errors import refuse
from popproj.store.layout import FILE_NAME
from popproj.tables.schemas import RESULTS

_SQL_TYPES = {"String": "VARCHAR", "Int32": "INTEGER", "Int64": "BIGINT", "Float64": "DOUBLE"}
# The old storage layout opens in every DuckDB client from 1.0 on.
_SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "storage_compatibility_version": "v1.0.0",
    "memory_limit": "512MB",
    "threads": 1,
}
# DuckDB writes a whole row group straight to its file; less than that goes through its log too.
_ROWS_AT_ONCE = 500_000


class Writer:
    """`scratch` is a folder for temporary files, which goes when the writing ends."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, scratch: Path) -> None:
        self._connection = connection
        self._waiting: dict[tuple[str, str], list[pl.DataFrame]] = {}
        self.scratch = scratch

    def create(self, name: str) -> None:
        schema = RESULTS[name]
        columns = ", ".join(
            f'"{key}" {_SQL_TYPES[str(col.dtype)]}' for key, col in schema.columns.items()
        )
        self._connection.execute(f'CREATE TABLE "{name}" ({columns})')
        self.comment(name)
        for key, column in schema.columns.items():
            self._connection.execute(
                f'COMMENT ON COLUMN "{name}"."{key}" IS {_literal(column.description)}'
            )

    def comment(self, name: str, preface: str = "") -> None:
        text = _literal(f"{preface}{RESULTS[name].description}")
        self._connection.execute(f'COMMENT ON TABLE "{name}" IS {text}')

    def append(self, name: str, frame: pl.DataFrame) -> None:
        """A column that the frame lacks is null."""
        key = (name, str(frame.schema))
        self._waiting.setdefault(key, []).append(frame)
        if sum(part.height for part in self._waiting[key]) >= _ROWS_AT_ONCE:
            self._flush(key)

    def finish(self) -> None:
        for key in self._waiting:
            self._flush(key)
        self._connection.execute("CHECKPOINT")

    def _flush(self, key: tuple[str, str]) -> None:
        name, _ = key
        if waiting := self._waiting[key]:
            self._connection.register("incoming", pl.concat(waiting, rechunk=False).to_arrow())
            self._connection.execute(f'INSERT INTO "{name}" BY NAME SELECT * FROM incoming')
            self._connection.unregister("incoming")
            waiting.clear()


def check_destination(folder: Path, overwrite: bool) -> None:
    if (folder / FILE_NAME).exists() and not overwrite:
        remedy = (
            "Choose another folder, or replace them with --overwrite (overwrite=True in Python)"
        )
        raise refuse(str(folder / FILE_NAME), "there are results here already", remedy)


@contextmanager
def writing(folder: Path, tables: Iterable[str]) -> Iterator[Writer]:
    """If the block fails, nothing is left of it, and any earlier results are as they were."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix="unfinished-", dir=folder)).resolve()
    except OSError as error:
        fault = f"results cannot be written here ({error.strerror})"
        raise refuse(str(folder), fault, "Choose another folder") from None
    try:
        with duckdb.connect(scratch / "partial.duckdb", config=_SETTINGS) as connection:
            connection.execute("SET enable_progress_bar = false")
            writer = Writer(connection, scratch)
            for name in tables:
                writer.create(name)
            yield writer
            writer.finish()
        (scratch / "partial.duckdb").replace(folder / FILE_NAME)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _literal(text: str | None) -> str:
    return "'" + (text or "").replace("'", "''") + "'"
