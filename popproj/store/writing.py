"""Writes `results.duckdb`, which has that name only once it is complete."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import pandera.polars as pa
import polars as pl

from popproj.errors import InputError
from popproj.numerics.arrays import Floats
from popproj.numerics.sparse_matrices import PairList
from popproj.store import count_lists, sparse_flows
from popproj.store.destination import log_of
from popproj.store.failures import explain_failures
from popproj.store.folder import (
    PARTIAL_NAME,
    UNFINISHED,
    clear_scratch,
    lock_folder,
    open_scratch_folder,
    put_in_place,
    unfinished_job,
)
from popproj.store.layout import FILE_NAME
from popproj.store.results import Results
from popproj.store.views import BY_GROUP, BY_SCENARIO, View
from popproj.tables.detail_schemas import (
    ACCOUNT_COUNTS,
    DETAIL,
    DETAIL_BY_GROUP,
    for_run,
    list_figures,
    list_formulas,
)
from popproj.tables.duckdb_files import connect_to_write
from popproj.tables.file_operations import retry
from popproj.tables.grid import GROUPS, Grid, Labels, key_frame
from popproj.tables.result_schemas import RESULTS, SCENARIO
from popproj.tables.schemas import amount

_BY_SCENARIO = (*BY_SCENARIO, *BY_GROUP, *DETAIL, *DETAIL_BY_GROUP, "housing")
_CELL = {"cell": pa.Column(pl.Int32, description="Number of the cell")}
_SQL_TYPES = {"String": "VARCHAR", "Int32": "INTEGER", "Int64": "BIGINT", "Float64": "DOUBLE"}
# DuckDB writes a whole row group straight to its file; less than that goes through its log too.
_ROWS_PER_FLUSH = 3_000_000
_SECONDS_BETWEEN_COMMITS = 2
_DAMAGE = ("not a valid DuckDB", "Could not read enough bytes", "Corrupt database")
_DESCRIPTION = """
SELECT kind, comment FROM (
    SELECT 'TABLE' AS kind, table_name, NULL AS column_name, comment FROM duckdb_tables()
    UNION ALL SELECT 'VIEW', view_name, NULL, comment FROM duckdb_views()
    UNION ALL SELECT 'COLUMN', table_name, column_name, comment FROM duckdb_columns()
) WHERE table_name = ? AND column_name IS NOT DISTINCT FROM ?
"""


class ResultBlock(NamedTuple):
    """A block of rows for a results table that has trajectories.

    Each array of `values` is [trajectory, *labels]. With `pairs`, it has only those of the origins
    and destinations, or of the old and new groups. NaN becomes null in a column that allows it. In
    `predicted_counts`, a count of NaN gets no row.
    """

    table: str
    trajectories: range
    labels: Labels
    values: Mapping[str, Floats]
    pairs: PairList | None = None

    @classmethod
    def of(cls, table: str, grid: Grid, column: str) -> "ResultBlock":
        """Build a block with one column from a grid whose first dimension is the trajectory."""
        labels = dict(grid.labels)
        trajectories = labels.pop("trajectory")
        return cls(
            table, range(trajectories[0], trajectories[-1] + 1), labels, {column: grid.values}
        )

    def list_cells(self) -> pl.DataFrame:
        """The keys of one trajectory's rows."""
        labels = {"scenario": ("baseline",), **self.labels}
        if self.pairs is None:
            return key_frame(labels)
        first, second = GROUPS if GROUPS[1] in labels else ("origin", "destination")
        names = key_frame({second: labels.pop(second)})[second]
        keys = key_frame(labels | {first: tuple(range(len(self.pairs.rows)))})
        ends = {first: self.pairs.rows, second: self.pairs.columns}
        return keys.with_columns(
            **{name: names.gather(at).gather(keys[first]) for name, at in ends.items()}
        )

    def of_group(self, group: str | None) -> "ResultBlock":
        """The block as one group's, in the table's companion. For no group it stays as it is."""
        labels = {**self.labels, "subgroup": (group,)}
        return self._replace(table=f"subgroup_{self.table}", labels=labels) if group else self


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


@contextmanager
def open_writer(
    folder: Path,
    tables: Iterable[str],
    overwrite: bool,
    *,
    is_whole: bool = False,
    has_groups: bool = False,
    is_sparse: bool = False,
    job: str | None = None,
    resume: bool = False,
    companions: tuple[str, ...] = (),
) -> Iterator[Writer]:
    """Yield a `Writer`, and put its file in place once the `with` block succeeds.

    If the block fails, any earlier results are left as they were. With `resume`, writing goes on
    from the last commit of the same `job`. `companions` are the names of the files that the caller
    will write beside the results.
    """
    with open_scratch_folder(folder, overwrite, job, resume, companions) as scratch:
        path = scratch / PARTIAL_NAME
        # A run that is killed at its very start leaves a file with no record of progress.
        if "_progress" not in _list_tables(path):
            for leftover in (path, log_of(path)):
                retry(partial(leftover.unlink, missing_ok=True))
        connection = connect_to_write(path)
        try:
            writer = Writer(connection, scratch)
            for name in () if writer.done else tables:
                writer.create(name, is_whole, has_groups, is_sparse)
            yield writer
            writer.finish()
        finally:
            with suppress(duckdb.Error):
                connection.close()
        # If someone has deleted the file meanwhile, the old results must not pass for the new.
        path.stat()


def finish_job(folder: Path, overwrite: bool, job: str, companions: tuple[str, ...] = ()) -> bool:
    """Put a job's results in place if they are complete. Returns whether they are there now."""
    earlier_job, path = unfinished_job(folder), folder / UNFINISHED / PARTIAL_NAME
    if earlier_job == job:
        with lock_folder(folder), explain_failures(folder, can_resume=True):
            if unfinished_job(folder) != job:
                return False
            if not path.exists():
                is_in_place = _holds_job(folder, job)
            # The last commit fills `run` and drops `_progress`.
            elif is_in_place := _list_tables(path) & {"run", "_progress"} == {"run"}:
                put_in_place(folder, overwrite, companions, can_resume=True)
            if is_in_place:
                clear_scratch(folder)
            return is_in_place
    return earlier_job is None and _holds_job(folder, job)


def _holds_job(folder: Path, job: str) -> bool:
    with suppress(InputError):
        return Results(folder / FILE_NAME).record.get("job") == job
    return False


def _list_tables(path: Path) -> set[str]:
    """The tables of an unfinished file, whose log is merged into it. A damaged file has none."""
    if not path.exists():
        return set()
    try:
        with connect_to_write(path) as connection:
            connection.execute("CHECKPOINT")
            return {name for (name,) in connection.sql("SHOW TABLES").fetchall()}
    except duckdb.Error as error:
        # A file that is only out of reach for now must not be taken for a lost one.
        if any(phrase in str(error) for phrase in _DAMAGE):
            return set()
        raise
