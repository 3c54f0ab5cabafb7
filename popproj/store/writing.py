"""Writes `results.duckdb`, which has that name only once it is complete."""

import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import duckdb
import numpy as np
import pandera.polars as pa
import polars as pl

from popproj.errors import refuse
from popproj.store.layout import FILE_NAME
from popproj.store.views import View
from popproj.tables.grid import Grid, key_frame
from popproj.tables.result_schemas import RESULTS

# These are views over (trajectory, cell, count) and a list of cells. Writing every label in every
# row takes five to ten times as long, and three times the space.
_VIEWS = ("population", "predicted_counts")
_CELL = {"cell": pa.Column(pl.Int32, description="Number of the cell")}
_SQL_TYPES = {"String": "VARCHAR", "Int32": "INTEGER", "Int64": "BIGINT", "Float64": "DOUBLE"}
# The old storage layout opens in every DuckDB client from 1.0 on.
_SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "storage_compatibility_version": "v1.0.0",
    "memory_limit": "512MB",
    "threads": 1,
}
# DuckDB writes a whole row group straight to its file; less than that goes through its log too.
_ROWS_AT_ONCE = 1_000_000


class Writer:
    """`scratch` is a folder for temporary files, which goes when the writing ends."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, scratch: Path) -> None:
        self._connection = connection
        self._waiting: dict[tuple[str, str], list[pl.DataFrame]] = {}
        self._first_cells: dict[object, int] = {}
        self._cells = 0
        self.scratch = scratch

    def create(self, name: str) -> None:
        columns = RESULTS[name].columns
        if name in _VIEWS:
            counts = {"trajectory": columns["trajectory"], **_CELL, "count": columns["count"]}
            cells = _CELL | {key: column for key, column in columns.items() if key not in counts}
            for part, own in (("counts", counts), ("cells", cells)):
                self._create_table(f"_{name}_{part}", own)
                self._comment("TABLE", f"_{name}_{part}", f"Part of {name}; query that instead")
            self._connection.execute(
                f"CREATE VIEW {name} AS SELECT {', '.join(map(_quoted, columns))} "
                f"FROM _{name}_counts JOIN _{name}_cells USING (cell)"
            )
            self._comment_columns(name, columns)
        else:
            self._create_table(name, columns)
        self.comment(name)

    def comment(self, name: str, preface: str = "") -> None:
        self._comment(
            "VIEW" if name in _VIEWS else "TABLE", name, f"{preface}{RESULTS[name].description}"
        )

    def append(self, name: str, frame: pl.DataFrame) -> None:
        """A column that the frame lacks is null."""
        key = (name, str(frame.schema))
        self._waiting.setdefault(key, []).append(frame)
        if sum(part.height for part in self._waiting[key]) >= _ROWS_AT_ONCE:
            self._flush(key)

    def append_counts(
        self,
        name: str,
        counts: Grid,
        describe: Callable[[pl.DataFrame], pl.DataFrame] | None = None,
    ) -> None:
        """To one of the views. NaN is left out, and `describe` adds columns to the cells' keys."""
        labels = dict(counts.labels)
        trajectories = np.array(labels.pop("trajectory"), dtype=np.int32)
        size, key = counts.values[0].size, (name, *labels.items())
        first = self._first_cells.setdefault(key, self._cells)
        cells = np.arange(first, first + size, dtype=np.int32)
        if first == self._cells:
            self._cells += size
            keys = key_frame(labels).with_columns(cell=cells)
            self.append(f"_{name}_cells", describe(keys) if describe else keys)
        columns = {
            "trajectory": trajectories.repeat(size),
            "cell": np.tile(cells, len(trajectories)),
            "count": counts.values.ravel(),
        }
        self.append(f"_{name}_counts", pl.DataFrame(columns).drop_nans("count"))

    def add_views(self, views: Iterable[View]) -> None:
        glossary = {
            key: str(own.description)
            for schema in reversed(RESULTS.values())
            for key, own in schema.columns.items()
        }
        for view in views:
            self._connection.execute(f"CREATE VIEW {view.name} AS {view.query}")
            self._comment("VIEW", view.name, view.description)
            for key in self._connection.table(view.name).columns:
                text = (glossary | view.columns)[key]
                self._comment("COLUMN", f"{view.name}.{_quoted(key)}", text)

    def finish(self) -> None:
        for key in self._waiting:
            self._flush(key)
        self._connection.execute("CHECKPOINT")

    def _flush(self, key: tuple[str, str]) -> None:
        name, _ = key
        if waiting := self._waiting[key]:
            self._connection.register("incoming", pl.concat(waiting, rechunk=False).to_arrow())
            self._connection.execute(f"INSERT INTO {name} BY NAME SELECT * FROM incoming")
            self._connection.unregister("incoming")
            waiting.clear()

    def _create_table(self, name: str, columns: Mapping[str, pa.Column]) -> None:
        types = (f"{_quoted(key)} {_SQL_TYPES[str(own.dtype)]}" for key, own in columns.items())
        self._connection.execute(f"CREATE TABLE {name} ({', '.join(types)})")
        self._comment_columns(name, columns)

    def _comment_columns(self, name: str, columns: Mapping[str, pa.Column]) -> None:
        for key, column in columns.items():
            self._comment("COLUMN", f"{name}.{_quoted(key)}", str(column.description))

    def _comment(self, kind: str, name: str, text: str) -> None:
        escaped = text.replace("'", "''")
        self._connection.execute(f"COMMENT ON {kind} {name} IS '{escaped}'")


def _quoted(column: str) -> str:
    return f'"{column}"'


def check_destination(folder: Path, overwrite: bool) -> None:
    if (folder / FILE_NAME).exists() and not overwrite:
        remedy = (
            "Choose another folder, or replace them with --overwrite (overwrite=True in Python)"
        )
        raise refuse(str(folder / FILE_NAME), "there are results here already", remedy)


@contextmanager
def writing(folder: Path, tables: Iterable[str], overwrite: bool) -> Iterator[Writer]:
    """If the block fails, nothing is left of it, and any earlier results are as they were."""
    check_destination(folder, overwrite)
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
