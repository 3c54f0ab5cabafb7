"""Writes `results.duckdb`, which has that name only once it is complete."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import pandera.polars as pa
import polars as pl

from popproj.numerics.arrays import Floats
from popproj.store.folder import working_in
from popproj.store.layout import FILE_NAME, REPORT_NAME
from popproj.store.views import BY_SCENARIO, View
from popproj.tables.grid import Grid, Labels, key_frame
from popproj.tables.result_schemas import RESULTS, SCENARIO

_CELL = {"cell": pa.Column(pl.Int32, description="Number of the cell")}
_SQL_TYPES = {"String": "VARCHAR", "Int32": "INTEGER", "Int64": "BIGINT", "Float64": "DOUBLE"}
# The old storage layout opens in every DuckDB client from 1.0 on.
_SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "storage_compatibility_version": "v1.0.0",
    # DuckDB caches what it writes up to this limit, so a long run always fills it.
    "memory_limit": "384MB",
    "threads": 1,
}
# DuckDB writes a whole row group straight to its file; less than that goes through its log too.
_ROWS_AT_ONCE = 3_000_000
_SECONDS_AT_RISK = 2


class ResultBlock(NamedTuple):
    """Rows of a table that has trajectories. Each of `values` is [trajectory, *labels].

    A table of flows has no cell within a region. A count of NaN has no row.
    """

    table: str
    trajectories: range
    labels: Labels
    values: Mapping[str, Floats]

    @classmethod
    def of(cls, table: str, grid: Grid, column: str) -> "ResultBlock":
        labels = dict(grid.labels)
        numbers = labels.pop("trajectory")
        return cls(table, range(numbers[0], numbers[-1] + 1), labels, {column: grid.values})


class Writer:
    """`scratch` is a folder for temporary files. `done` trajectories are already stored.

    A table with trajectories is a view over (trajectory, cell, numbers) and a list of cells.
    Writing every label in every row takes five to ten times as long, and three times the space.
    """

    def __init__(self, connection: duckdb.DuckDBPyConnection, scratch: Path) -> None:
        self._connection, self.scratch = connection, scratch
        self._waiting: dict[tuple[str, str], list[pl.DataFrame]] = {}
        self._cells: dict[object, tuple[int, int]] = {}
        self._committed = time.monotonic()
        self._keys: list[tuple[str, pl.DataFrame]] = []
        connection.execute("BEGIN; CREATE TABLE IF NOT EXISTS _progress (done INTEGER)")
        [(self.done,)] = connection.sql("SELECT coalesce(max(done), 0) FROM _progress").fetchall()

    def create(self, name: str, is_whole: bool = False) -> None:
        """`is_whole` says that its counts are whole people, which take less room."""
        columns = RESULTS[name].columns
        if name not in (*BY_SCENARIO, "predicted_counts"):
            self._create_table(name, name, columns, {})
            return
        numbers = {key: own for key, own in columns.items() if str(own.dtype) == "Float64"}
        cells = (
            _CELL
            | SCENARIO
            | {key: own for key, own in columns.items() if key not in ("trajectory", *numbers)}
        )
        # Naming each column's compression saves DuckDB from trying them all.
        storage = {
            "trajectory": "INTEGER NOT NULL USING COMPRESSION rle",
            "cell": "INTEGER NOT NULL USING COMPRESSION bitpacking",
        }
        storage |= dict.fromkeys(numbers, "DOUBLE USING COMPRESSION uncompressed")
        storage |= {"count": "BIGINT USING COMPRESSION bitpacking"} if is_whole else {}
        self._create_table(
            f"_{name}_values",
            name,
            {"trajectory": columns["trajectory"], **_CELL, **numbers},
            storage,
        )
        self._create_table(f"_{name}_cells", name, cells, {})
        fields = ", ".join(
            f'"{key}"::DOUBLE AS "{key}"' if key in numbers else f'"{key}"' for key in columns
        )
        source = f"FROM _{name}_values JOIN _{name}_cells USING (cell)"
        described = {key: str(own.description) for key, own in columns.items()}
        about = str(RESULTS[name].description)
        views = [
            View(name, about, f"SELECT {fields} {source} WHERE scenario = 'baseline'", described)
        ]
        if name in BY_SCENARIO:
            about = f"The same as {name}, under every scenario"
            views.append(
                View(f"scenario_{name}", about, f"SELECT scenario, {fields} {source}", described)
            )
        self.add_views(views)

    def caution(self, name: str, preface: str) -> None:
        kind = "VIEW" if name in (*BY_SCENARIO, "predicted_counts") else "TABLE"
        self._comment(kind, name, f"{preface}{RESULTS[name].description}")

    def append(self, name: str, frame: pl.DataFrame) -> None:
        """A column that the frame lacks is null."""
        self._waiting.setdefault((name, str(frame.schema)), []).append(frame)
        if not name.startswith("_") and self._is_full:
            self._flush()

    def append_block(
        self, cells: ResultBlock, describe: Callable[[pl.DataFrame], pl.DataFrame] | None = None
    ) -> None:
        """`describe` adds columns to the cells' keys."""
        key = (cells.table, *cells.labels.items())
        if key not in self._cells:
            keys = key_frame({"scenario": ("baseline",), **cells.labels})
            if cells.table == "flows":
                keys = keys.filter(pl.col("origin") != pl.col("destination"))
            first = sum(size for _, size in self._cells.values())
            self._cells[key] = (first, keys.height)
            keys = keys.with_columns(cell=np.arange(first, first + keys.height, dtype=np.int32))
            self._keys.append((f"_{cells.table}_cells", describe(keys) if describe else keys))
        first, size = self._cells[key]
        columns = {
            "trajectory": np.array(cells.trajectories, dtype=np.int32).repeat(size),
            "cell": np.tile(
                np.arange(first, first + size, dtype=np.int32), len(cells.trajectories)
            ),
        }
        frame = pl.DataFrame(columns | {name: own.ravel() for name, own in cells.values.items()})
        if cells.table == "predicted_counts":
            frame = frame.drop_nans("count")
        self.append(
            f"_{cells.table}_values", frame.fill_nan(None) if "value" in cells.values else frame
        )

    @property
    def is_due(self) -> bool:
        return self._is_full or time.monotonic() > self._committed + _SECONDS_AT_RISK

    @property
    def _is_full(self) -> bool:
        return sum(part.height for own in self._waiting.values() for part in own) >= _ROWS_AT_ONCE

    def commit(self, done: int) -> None:
        """From here on, a restart need not repeat the first `done` trajectories."""
        self._flush()
        self._connection.execute(f"INSERT INTO _progress VALUES ({done}); COMMIT; BEGIN")
        self._committed = time.monotonic()

    def add_views(self, views: Iterable[View]) -> None:
        glossary = {
            key: str(own.description)
            for columns in (*(own.columns for own in reversed(RESULTS.values())), SCENARIO)
            for key, own in columns.items()
        }
        for view in views:
            self._connection.execute(view.statement())
            self._comment(view.kind, view.name, view.description)
            for key in self._connection.table(view.name).columns if view.kind == "VIEW" else ():
                self._comment("COLUMN", f'{view.name}."{key}"', {**glossary, **view.columns}[key])

    def finish(self) -> None:
        for name, keys in self._keys:
            self.append(name, keys)
        self._flush()
        self._connection.execute("DROP TABLE _progress; COMMIT; CHECKPOINT")

    def _flush(self) -> None:
        for (name, _), waiting in self._waiting.items():
            self._connection.register("incoming", pl.concat(waiting, rechunk=False).to_arrow())
            self._connection.execute(f"INSERT INTO {name} BY NAME SELECT * FROM incoming")
            self._connection.unregister("incoming")
        self._waiting.clear()

    def _create_table(
        self, name: str, owner: str, columns: Mapping[str, pa.Column], storage: Mapping[str, str]
    ) -> None:
        types = (
            f'"{key}" {storage.get(key, _SQL_TYPES[str(own.dtype)])}'
            for key, own in columns.items()
        )
        self._connection.execute(f"CREATE TABLE {name} ({', '.join(types)})")
        part = f"Part of {owner}; query that instead"
        self._comment("TABLE", name, str(RESULTS[name].description) if name == owner else part)
        for key, column in columns.items():
            self._comment("COLUMN", f'{name}."{key}"', str(column.description))

    def _comment(self, kind: str, name: str, text: str) -> None:
        escaped = text.replace("'", "''")
        self._connection.execute(f"COMMENT ON {kind} {name} IS '{escaped}'")


@contextmanager
def writing(
    folder: Path,
    tables: Iterable[str],
    overwrite: bool,
    *,
    is_whole: bool = False,
    job: str | None = None,
    resume: bool = False,
) -> Iterator[Writer]:
    """If the block fails, any earlier results are as they were. With `resume`, it goes on from
    the last commit of the same `job`."""
    with working_in(folder, overwrite, job, resume) as scratch:
        path = scratch / "partial.duckdb"
        connection = _opened(path)
        try:
            connection.execute("SET enable_progress_bar = false")
            writer = Writer(connection, scratch)
            for name in () if writer.done else tables:
                writer.create(name, is_whole)
            yield writer
            writer.finish()
        finally:
            with suppress(duckdb.Error):
                connection.close()
        # A report of earlier results must not stand beside these.
        if (folder / FILE_NAME).exists():
            (folder / REPORT_NAME).unlink(missing_ok=True)
        path.replace(folder / FILE_NAME)


def _opened(path: Path) -> duckdb.DuckDBPyConnection:
    """A file with no progress on record, as a kill may leave at either end, is begun again."""
    if path.exists():
        with (
            suppress(duckdb.CatalogException, duckdb.IOException),
            duckdb.connect(path, config=_SETTINGS) as earlier,
        ):
            earlier.sql("SELECT done FROM _progress").fetchall()
            return duckdb.connect(path, config=_SETTINGS)
    for leftover in path.parent.glob(f"{path.name}*"):
        if leftover.is_file():
            leftover.unlink()
    return duckdb.connect(path, config=_SETTINGS)
