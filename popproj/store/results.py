"""Queries a finished run."""

import json
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from popproj.errors import refuse
from popproj.store.layout import FILE_NAME, FORMAT_VERSION
from popproj.store.views import FORMAT_1_VIEWS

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


class Results:
    """The results of a finished command, which can be queried in SQL.

    The file is opened, read-only, for each query. `record` is the single row of the table `run`.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        path = Path(folder)
        self.path = (path if path.is_file() else path / FILE_NAME).resolve()
        if not self.path.is_file():
            raise refuse(
                str(folder), f"there is no {FILE_NAME}", "Give the --out folder of a finished run"
            )
        try:
            with duckdb.connect(self.path, read_only=True) as connection:
                self.record = connection.sql("SELECT * FROM run").pl().row(0, named=True)
        except duckdb.Error as error:
            fault = f"it cannot be opened as popproj results ({str(error).splitlines()[0]})"
            raise refuse(str(self.path), fault, "Close any program that is writing to it") from None
        if (version := self.record["format_version"]) > FORMAT_VERSION:
            raise refuse(str(self.path), f"its format {version} is too new", "Upgrade popproj")

    def __repr__(self) -> str:
        return f"Results({str(self.path.parent)!r})"

    @property
    def warnings(self) -> list[str]:
        return list(json.loads(self.record["warnings"]))

    @property
    def configuration(self) -> dict[str, Any]:
        return dict(json.loads(self.record["configuration"]))

    def require(self, command: str) -> None:
        """Refuse results that were not written by this command, such as "run" or "backtest"."""
        if self.record["command"] != command:
            fault = f"these are the results of `{self.record['command']}`"
            raise refuse(str(self.path), fault, f"Give those of `{command}`, or query these in SQL")

    def sql(
        self, query: str, parameters: Sequence[Any] | dict[str, Any] | None = None
    ) -> pl.DataFrame:
        """Run a query in DuckDB's SQL, and return its rows.

        `parameters` fill the query's `?` or `$name` placeholders.
        """
        try:
            with duckdb.connect(self.path, read_only=True) as connection:
                connection.execute("SET enable_progress_bar = false")
                if (self.record["format_version"], self.record["command"]) == (1, "run"):
                    for view in FORMAT_1_VIEWS:
                        connection.execute(view.statement(temporary=True))
                answer = connection.sql(query, params=parameters)
                return pl.DataFrame(None if answer is None else answer.pl())
        except duckdb.Error as error:
            remedy = "SHOW TABLES lists the tables, and DESCRIBE population the columns of one"
            raise refuse("the query", " ".join(str(error).split()).rstrip(" ^."), remedy) from None

    def summary(self) -> pl.DataFrame:
        """Medians, and 80% and 95% intervals, of a run's headline figures.

        A null region is the whole country. Regions are added within each trajectory first.
        """
        self.require("run")
        settings = self.configuration["projection"]
        base, end, step = settings["base_year"], settings["end_year"], settings["step"]
        middle = base + (end - base) // (2 * step) * step
        return self.sql(
            _SUMMARY, {"base_year": base, "middle_year": middle, "end_year": end, "step": step}
        )
