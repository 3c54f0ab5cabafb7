"""Queries a finished run."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any
from warnings import warn

import duckdb
import polars as pl
from numpy.typing import NDArray
from polars.io.plugins import register_io_source

from popproj.errors import InputError, refuse, suggestion
from popproj.store import headlines
from popproj.store.destination import copy_results
from popproj.store.labels import BasisLabels
from popproj.store.layout import FILE_NAME, FORMAT_VERSION
from popproj.store.temporary_folder import TemporaryFolder
from popproj.store.views.of_runs import FORMAT_1_VIEWS
from popproj.tables.duckdb_files import connect_read_only
from popproj.tables.printing import format_table, format_warnings

_SUMMARY = """
WITH stocks AS (
    SELECT trajectory, region, year, population_start AS people FROM accounts
    WHERE year IN ($base_year, $middle_year)
    UNION ALL
    SELECT trajectory, region, $end_year, population_end FROM accounts
    WHERE year = $end_year - $step
),
figures AS (
    SELECT 1 AS place, 'population' AS measure, NULL::VARCHAR AS region, year, sum(people) AS value
    FROM stocks GROUP BY trajectory, year
    UNION ALL
    SELECT 2, 'population', region, year, sum(people) FROM stocks WHERE year = $end_year
    GROUP BY trajectory, region, year
    UNION ALL
    SELECT 3, indicator, NULL, year, value FROM national_indicators
    WHERE indicator IN ('tfr', 'e0_female', 'e0_male', 'median_age')
      AND year IN ($base_year, $end_year - $step)
)
SELECT measure, region, year::INTEGER AS year, median(value) AS median,
       quantile_cont(value, 0.1) AS q10, quantile_cont(value, 0.9) AS q90,
       quantile_cont(value, 0.025) AS q025, quantile_cont(value, 0.975) AS q975
FROM figures GROUP BY place, measure, region, year ORDER BY place, measure, region, year
"""
_ROWS_IN_A_BATCH = 100_000
_HEADLINES = {
    "fit": headlines.list_fit_headlines,
    "backtest": headlines.list_backtest_headlines,
    "nowcast": headlines.list_nowcast_headlines,
}


class Results:
    """The results of a finished command, which can be queried in SQL.

    Printing them shows their headline figures, convergence and warnings. You may pass them
    wherever a folder of results is asked for.

    The file is opened, read-only, for each query. If a later command replaces it, every answer is
    from the new file, and a warning says so.

    Parameters
    ----------
    folder
        The folder that holds `results.duckdb`, or that file itself.

    Attributes
    ----------
    path
        The path of the file.

    Examples
    --------
    >>> import popproj
    >>> results = popproj.Results("popproj-demo")
    >>> query = "SELECT median FROM population_fan(in_area := $area) WHERE year = 2025"
    >>> results.sql(query, {"area": "Islands"}).item()
    35076.0
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        path = Path(folder)
        try:
            self.path = (path if path.is_file() else path / FILE_NAME).resolve()
            self._stamp = _stamp_of(self.path)
        except OSError as error:
            fault = f"there is no {FILE_NAME} to read ({error.strerror})"
            raise refuse(str(folder), fault, "Give the --out folder of a finished run") from None
        self._record = _read_record(self.path)
        # A temporary folder lasts as long as something refers to it.
        self._folder: object = folder._folder if isinstance(folder, Results) else folder

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        parts = [f"Results({str(self.path.parent)!r})"]
        if isinstance(self._folder, TemporaryFolder):
            parts = ["Results in a temporary folder. To keep them, call .save(folder)."]
        try:
            parts += [format_table(*headline) for headline in list_headlines(self)]
            parts += [format_warnings(self.warnings)] * bool(self.warnings)
        except InputError as error:
            parts.append(f"They cannot be read: {error.problems[0].fault}.")
        return "\n\n".join(parts)

    @property
    def record(self) -> dict[str, Any]:
        """The single row of the table `run`."""
        with suppress(OSError):
            if (stamp := _stamp_of(self.path)) != self._stamp:
                earlier_job = self._record.get("job")
                self._stamp, self._record = stamp, _read_record(self.path)
                if self._record.get("job") != earlier_job:
                    message = f"{self.path} has been replaced, and this answer is from the new one"
                    warn(message, stacklevel=3)
        return self._record

    @property
    def warnings(self) -> list[str]:
        """Everything that was assumed, set aside or found doubtful. Read it before publishing."""
        return list(json.loads(self.record["warnings"]))

    @property
    def configuration(self) -> dict[str, Any]:
        """Every setting that was used, by section, with the defaults filled in."""
        return dict(json.loads(self.record["configuration"]))

    @property
    def subgroups(self) -> tuple[str, ...]:
        """The names of the groups, in order. There are none without [groups]."""
        if "subgroups" not in self.sql("SHOW TABLES")["name"]:
            return ()
        return tuple(sorted(self.sql("FROM subgroups")["subgroup"]))

    def require(self, command: str) -> None:
        """Raise an `InputError` unless these are the results of a certain command.

        Parameters
        ----------
        command
            `"run"`, `"fit"`, `"backtest"` or `"nowcast"`.
        """
        if self.record["command"] != command:
            fault = f"these are the results of `{self.record['command']}`"
            raise refuse(str(self.path), fault, f"Give those of `{command}`, or query these in SQL")

    def sql(
        self, query: str, parameters: Sequence[Any] | dict[str, Any] | None = None
    ) -> pl.DataFrame:
        """Run a query.

        Parameters
        ----------
        query
            A query in DuckDB's SQL. `SHOW TABLES` lists the tables and views.
        parameters
            Values for the query's placeholders: a list for `?`, or a dictionary for `$name`.

        Returns
        -------
        frame
            The answer, as a Polars frame.
        """
        with self._connect(self.record) as connection:
            answer = connection.sql(query, params=parameters)
            return pl.DataFrame(None if answer is None else answer.pl())

    def table(self, name: str) -> pl.LazyFrame:
        """Give a table or view as a lazy frame.

        Nothing is read until the frame is collected, and then only the columns and rows that it
        needs. So `results.table("population").filter(year=2030).collect()` takes little memory.

        Parameters
        ----------
        name
            The name of the table or view, such as `"population"`.

        Returns
        -------
        frame
            A Polars LazyFrame.
        """
        names = self.sql("SHOW TABLES")["name"].to_list()
        if name not in names:
            public = [each for each in names if not each.startswith("_")]
            raise refuse(
                str(self.path), f"there is no table {name!r}", suggestion(str(name), public)
            )
        query = 'FROM "{}"'.format(name.replace('"', '""'))

        def read(
            columns: list[str] | None, condition: pl.Expr | None, rows: int | None, _: int | None
        ) -> Iterator[pl.DataFrame]:
            with self._connect(self.record) as connection:
                # DuckDB's own lazy frame turns the condition into SQL, but needs its connection.
                frame = connection.sql(query).pl(lazy=True)
                frame = frame if rows is None else frame.head(rows)
                frame = frame if condition is None else frame.filter(condition)
                yield from (frame if columns is None else frame.select(columns)).collect_batches()

        return register_io_source(read, schema=self.sql(f"{query} LIMIT 0").schema)

    def save(self, out: str | PathLike[str], *, overwrite: bool = False) -> "Results":
        """Copy the results into a folder.

        Parameters
        ----------
        out
            The folder.
        overwrite
            Whether results that are there already may be replaced.

        Returns
        -------
        results
            The `Results` in that folder.
        """
        copy_results(self.path, Path(out), overwrite)
        return Results(out)

    @contextmanager
    def _connect(self, record: dict[str, Any]) -> Iterator[duckdb.DuckDBPyConnection]:
        try:
            with connect_read_only(self.path) as connection:
                if (record["format_version"], record["command"]) == (1, "run"):
                    for view in FORMAT_1_VIEWS:
                        connection.execute(view.statement(temporary=True))
                yield connection
        except duckdb.Error as error:
            remedy = "SHOW TABLES lists the tables, and DESCRIBE population the columns of one"
            raise refuse("the query", " ".join(str(error).split()).rstrip(" ^."), remedy) from None

    def summary(self, *, labelled: bool = False) -> pl.DataFrame:
        """Give the medians, and the 80% and 95% intervals, of a run's headline figures.

        Parameters
        ----------
        labelled
            Whether to add the columns `basis` and `label`, which say what each indicator rests on.

        Returns
        -------
        frame
            A frame of measure, region, year and quantiles. A null region is the whole country.
        """
        self.require("run")
        settings = self.configuration["projection"]
        base, end, step = settings["base_year"], settings["end_year"], settings["step"]
        middle = base + (end - base) // (2 * step) * step
        summary = self.sql(
            _SUMMARY, {"base_year": base, "middle_year": middle, "end_year": end, "step": step}
        )
        return BasisLabels.read(self.sql).add_columns(summary, "measure") if labelled else summary


def read_batches(results: Results, query: str) -> Iterator[list[NDArray[Any]]]:
    """Yield a long answer a few rows at a time, as an array for each column."""
    with results._connect(results.record) as connection:
        # More threads would only wait for the reader.
        connection.execute("SET threads = 1")
        for batch in connection.sql(query).to_arrow_reader(_ROWS_IN_A_BATCH):
            yield [column.to_numpy() for column in batch.columns]


def list_headlines(results: Results, title: str = "Projection") -> list[headlines.Headline]:
    """The tables that sum up any command's results. `title` is that of a run's first."""
    if (command := results.record["command"]) == "run":
        first, *rest = headlines.list_run_headlines(results.sql, results.summary(), title)
    else:
        first, *rest = _HEADLINES[command](results.sql)
    if any(warning.startswith("APPROXIMATE") for warning in results.warnings):
        first = first._replace(title=f"{first.title} (approximate)")
    return [headline for headline in (first, *rest) if not headline.frame.is_empty()]


def _stamp_of(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _read_record(path: Path) -> dict[str, Any]:
    try:
        with connect_read_only(path) as connection:
            rows = connection.sql("SELECT * FROM run").pl()
    except duckdb.Error as error:
        fault = f"it cannot be opened as popproj results ({str(error).splitlines()[0]})"
        raise refuse(str(path), fault, "Close any program that is writing to it") from None
    if rows.is_empty():
        raise refuse(str(path), "these results are unfinished", "Finish the run with --resume")
    record: dict[str, Any] = rows.row(0, named=True)
    if (version := record["format_version"]) > FORMAT_VERSION:
        raise refuse(str(path), f"its format {version} is too new", "Upgrade popproj")
    return record
