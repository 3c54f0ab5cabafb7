"""Writes the tables and views of an unfinished results file."""

import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import duckdb
import numpy as np
import pandera.polars as pa
import polars as pl

from popproj.store import count_lists, sparse_flows
from popproj.store.blocks import ResultBlock
from popproj.store.views.of_runs import BY_GROUP, BY_SCENARIO, View
from popproj.tables.detail_schemas import (
    ACCOUNT_COUNTS,
    DETAIL,
    DETAIL_BY_GROUP,
    for_run,
    list_figures,
    list_formulas,
)
from popproj.tables.result_schemas import RESULTS, SCENARIO
from popproj.tables.schemas import amount

_BY_SCENARIO = (*BY_SCENARIO, *BY_GROUP, *DETAIL, *DETAIL_BY_GROUP, "housing")
_CELL = {"cell": pa.Column(pl.Int32, description="Number of the cell")}
_SQL_TYPES = {"String": "VARCHAR", "Int32": "INTEGER", "Int64": "BIGINT", "Float64": "DOUBLE"}
# DuckDB writes a whole row group straight to its file; less than that goes through its log too.
_ROWS_PER_FLUSH = 3_000_000
_SECONDS_BETWEEN_COMMITS = 2
_DESCRIPTION = """
SELECT kind, comment FROM (
    SELECT 'TABLE' AS kind, table_name, NULL AS column_name, comment FROM duckdb_tables()
    UNION ALL SELECT 'VIEW', view_name, NULL, comment FROM duckdb_views()
    UNION ALL SELECT 'COLUMN', table_name, column_name, comment FROM duckdb_columns()
) WHERE table_name = ? AND column_name IS NOT DISTINCT FROM ?
"""


class Writer:
    """Writes tables and views to an unfinished results file.

    `scratch` is a folder for temporary files. `done` is the number of trajectories that are
    committed, which at first are those of an earlier, interrupted run.

    A table with trajectories is a view that joins its values (trajectory, cell, numbers) to a list
    of cells. Writing every label in every row takes five to ten times as long, and three times the
    space.
    """

    def __init__(self, connection: duckdb.DuckDBPyConnection, scratch: Path) -> None:
        self._connection, self.scratch = connection, scratch
        self._pending: dict[tuple[str, str], list[pl.DataFrame]] = {}
        self._cell_ranges: dict[object, tuple[int, int]] = {}
        self._last_commit = time.monotonic()
        self._cell_keys: list[tuple[str, pl.DataFrame]] = []
        connection.execute("BEGIN; CREATE TABLE IF NOT EXISTS _progress (done INTEGER)")
        [(self.done,)] = connection.sql("SELECT coalesce(max(done), 0) FROM _progress").fetchall()

    def create(
        self, name: str, is_whole: bool = False, has_groups: bool = False, is_sparse: bool = False
    ) -> None:
        """Create an empty results table.

        `is_whole` says that its counts are whole numbers, which take less space. `is_sparse` says
        that only some pairs of regions may have flows in every step.
        """
        schema = for_run(RESULTS[name], has_groups)
        columns = schema.columns
        if name not in (*_BY_SCENARIO, "predicted_counts"):
            self._create_table(name, name, columns, {})
            return
        figures, formulas = list_figures(schema), list_formulas(schema)
        value_columns = {key: columns[key] for key in figures if key not in formulas}
        cell_columns = (
            _CELL
            | SCENARIO
            | {
                key: column
                for key, column in columns.items()
                if key not in ("trajectory", *figures)
            }
        )
        # Naming each column's compression saves DuckDB from trying them all.
        storage = {
            "trajectory": "INTEGER NOT NULL USING COMPRESSION rle",
            "cell": "INTEGER NOT NULL USING COMPRESSION bitpacking",
        }
        storage |= dict.fromkeys(value_columns, "DOUBLE USING COMPRESSION uncompressed")
        storage |= {"count": "BIGINT USING COMPRESSION bitpacking"} if is_whole else {}
        values = f"_{name}_values"
        if name == "predicted_counts":
            storage, values = storage | count_lists.STORAGE, count_lists.ONE_ROW_A_COUNT
        if is_whole:
            # ALP packs whole numbers as tightly as integers, and could not round a fraction.
            counts = (key for key in value_columns if key in ACCOUNT_COUNTS)
            storage |= dict.fromkeys(counts, "DOUBLE USING COMPRESSION alp")
        self._create_table(
            f"_{name}_values",
            name,
            {"trajectory": columns["trajectory"], **_CELL, **value_columns},
            storage,
        )
        self._create_table(f"_{name}_cells", name, cell_columns, {})
        expressions = {key: f'"{key}"::DOUBLE' for key in value_columns} | formulas
        fields = ", ".join(
            f'{expressions[key]} AS "{key}"' if key in figures else f'"{key}"' for key in columns
        )
        source = f"FROM {values} JOIN _{name}_cells USING (cell)"
        if is_sparse and name == "flows":
            source = self._create_sparse_flows(source, columns)
        column_descriptions = {key: str(column.description) for key, column in columns.items()}
        description = str(RESULTS[name].description)
        description += sparse_flows.CAUTION * (is_sparse and name == "flows")
        views = [
            View(
                name,
                description,
                f"SELECT {fields} {source} WHERE scenario = 'baseline'",
                column_descriptions,
            )
        ]
        if name in _BY_SCENARIO:
            description = f"The same as {name}, under every scenario"
            views.append(
                View(
                    f"scenario_{name}",
                    description,
                    f"SELECT scenario, {fields} {source}",
                    column_descriptions,
                )
            )
        self.add_views(views)

    def _create_sparse_flows(self, listed: str, columns: Mapping[str, pa.Column]) -> str:
        """Create the tables of pairs that are not `listed`, and give the source of all flows."""
        keys = [*SCENARIO, *(key for key in ("trajectory", "year", "subgroup") if key in columns)]
        known = {**SCENARIO, **columns, "region": RESULTS["accounts"].columns["region"]}
        known |= {key: amount(text) for key, text in sparse_flows.DESCRIPTIONS.items()}
        for name, further in sparse_flows.COLUMNS.items():
            self._create_table(name, "flows", {key: known[key] for key in (*keys, *further)}, {})
        return sparse_flows.select_all_flows(listed, keys)

    def list_columns(self) -> dict[str, list[str]]:
        """The columns of each table and view so far."""
        query = """SELECT table_name, list(column_name) FROM duckdb_columns()
                   WHERE NOT internal GROUP BY ALL ORDER BY 1"""
        return dict(self._connection.sql(query).fetchall())

    def prefix_description(self, name: str, preface: str, column: str | None = None) -> None:
        """Put `preface` before the stored description of a table or view, or of its `column`."""
        [(kind, description)] = self._connection.execute(_DESCRIPTION, [name, column]).fetchall()
        self._comment(kind, f'{name}."{column}"' if column else name, f"{preface}{description}")

    def append(self, name: str, frame: pl.DataFrame) -> None:
        """Queue rows for a table. A column that the frame lacks is null."""
        self._pending.setdefault((name, str(frame.schema)), []).append(frame)
        if not name.startswith("_") and self._is_full:
            self._flush()

    def append_block(
        self, block: ResultBlock, describe: Callable[[pl.DataFrame], pl.DataFrame] | None = None
    ) -> None:
        """Queue a block of trajectories, and number its cells if they are new.

        `describe` adds columns to the cells' keys.
        """
        key = (block.table, *block.labels.items())
        if key not in self._cell_ranges:
            keys = block.list_cells()
            first = sum(size for _, size in self._cell_ranges.values())
            self._cell_ranges[key] = (first, keys.height)
            keys = keys.with_columns(cell=np.arange(first, first + keys.height, dtype=np.int32))
            self._cell_keys.append((f"_{block.table}_cells", describe(keys) if describe else keys))
        first, size = self._cell_ranges[key]
        if block.table == "predicted_counts":
            counts = block.values["count"].reshape(-1, size)
            self.append(
                "_predicted_counts_values", count_lists.as_lists(block.trajectories, first, counts)
            )
            return
        columns = {
            "trajectory": np.array(block.trajectories, dtype=np.int32).repeat(size),
            "cell": np.tile(
                np.arange(first, first + size, dtype=np.int32), len(block.trajectories)
            ),
        }
        frame = pl.DataFrame(
            columns | {name: array.ravel() for name, array in block.values.items()}
        )
        for name in (name for name, array in block.values.items() if np.isnan(array.sum())):
            if RESULTS[block.table].columns[name].nullable:
                frame = frame.with_columns(pl.col(name).fill_nan(None))
        self.append(f"_{block.table}_values", frame)

    @property
    def is_commit_due(self) -> bool:
        """Whether enough rows are queued, or enough time has passed, for a commit."""
        return self._is_full or time.monotonic() > self._last_commit + _SECONDS_BETWEEN_COMMITS

    @property
    def _is_full(self) -> bool:
        return (
            sum(frame.height for frames in self._pending.values() for frame in frames)
            >= _ROWS_PER_FLUSH
        )

    def commit(self, done: int) -> None:
        """Commit all rows, so that a resumed run can skip the first `done` trajectories."""
        self._flush()
        self._connection.execute(f"INSERT INTO _progress VALUES ({done}); COMMIT; BEGIN")
        self.done, self._last_commit = done, time.monotonic()

    def add_views(self, views: Iterable[View]) -> None:
        """Create views and macros, with their descriptions and those of the views' columns."""
        glossary = {
            key: str(column.description)
            for columns in (*(schema.columns for schema in reversed(RESULTS.values())), SCENARIO)
            for key, column in columns.items()
        }
        for view in views:
            self._connection.execute(view.statement())
            self._comment(view.kind, view.name, view.description)
            for key in self._connection.table(view.name).columns if view.kind == "VIEW" else ():
                self._comment("COLUMN", f'{view.name}."{key}"', {**glossary, **view.columns}[key])

    def finish(self) -> None:
        """Write the lists of cells and any queued rows, and make the final commit."""
        for name, keys in self._cell_keys:
            self.append(name, keys)
        self._flush()
        self._connection.execute("DROP TABLE _progress; COMMIT; CHECKPOINT")

    def _flush(self) -> None:
        for (name, _), frames in self._pending.items():
            self._connection.register("incoming", pl.concat(frames, rechunk=False).to_arrow())
            self._connection.execute(f"INSERT INTO {name} BY NAME SELECT * FROM incoming")
            self._connection.unregister("incoming")
        self._pending.clear()

    def _create_table(
        self,
        name: str,
        public_name: str,
        columns: Mapping[str, pa.Column],
        storage: Mapping[str, str],
    ) -> None:
        """Create a table that holds all or part of the results table `public_name`.

        `storage` overrides the SQL types of columns.
        """
        types = (
            f'"{key}" {storage.get(key, _SQL_TYPES[str(column.dtype)])}'
            for key, column in columns.items()
        )
        self._connection.execute(f"CREATE TABLE {name} ({', '.join(types)})")
        part_description = f"Part of {public_name}; query that instead"
        self._comment(
            "TABLE",
            name,
            str(RESULTS[name].description) if name == public_name else part_description,
        )
        for key, column in columns.items():
            self._comment("COLUMN", f'{name}."{key}"', str(column.description))

    def _comment(self, kind: str, name: str, text: str) -> None:
        escaped = text.replace("'", "''")
        self._connection.execute(f"COMMENT ON {kind} {name} IS '{escaped}'")
