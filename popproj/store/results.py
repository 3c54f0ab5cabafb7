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

_SUMMARY = """
WITH last_step AS (SELECT * FROM accounts WHERE year = (SELECT max(year) FROM accounts)),
figures AS (
    SELECT 1 AS place, 'population' AS measure, NULL::VARCHAR AS region, year, sum(count) AS value
    FROM population WHERE year IN ($base_year, $middle_year, $end_year) GROUP BY trajectory, year
    UNION ALL
    SELECT 2, 'population', region, $end_year, sum(population_end) FROM last_step
    GROUP BY trajectory, region
    UNION ALL
    SELECT 3, indicator, NULL, year, value FROM national_indicators
    WHERE indicator IN ('tfr', 'e0_female', 'e0_male', 'median_age')
      AND year IN ($base_year, (SELECT max(year) FROM accounts))
)
SELECT measure, region, year::INTEGER AS year, median(value) AS median,
       quantile_cont(value, 0.1) AS q10, quantile_cont(value, 0.9) AS q90,
       quantile_cont(value, 0.025) AS q025, quantile_cont(value, 0.975) AS q975
FROM figures GROUP BY place, measure, region, year ORDER BY place, measure, region, year
"""


class Results:
    """The results in a folder. The file is opened, read-only, for each query."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        path = Path(folder)
        self.path = (path if path.is_file() else path / FILE_NAME).resolve()
        if not self.path.is_file():
            raise refuse(
                str(folder), f"there is no {FILE_NAME}", "Give the --out folder of a finished run"
            )
        try:
            with duckdb.connect(self.path, read_only=True) as connection:
                self._run = connection.sql("SELECT * FROM run").pl().row(0, named=True)
        except duckdb.Error as error:
            fault = f"it cannot be opened as popproj results ({str(error).splitlines()[0]})"
            raise refuse(str(self.path), fault, "Close any program that is writing to it") from None
        if (version := self._run["format_version"]) > FORMAT_VERSION:
            raise refuse(str(self.path), f"its format {version} is too new", "Upgrade popproj")

    def __repr__(self) -> str:
        return f"Results({str(self.path.parent)!r})"

    @property
    def warnings(self) -> list[str]:
        return list(json.loads(self._run["warnings"]))

    def sql(
        self, query: str, parameters: Sequence[Any] | dict[str, Any] | None = None
    ) -> pl.DataFrame:
        """`parameters` fill the query's `?` or `$name` placeholders."""
        try:
            with duckdb.connect(self.path, read_only=True) as connection:
                connection.execute("SET enable_progress_bar = false")
                answer = connection.sql(query, params=parameters)
                return pl.DataFrame(None if answer is None else answer.pl())
        except duckdb.Error as error:
            remedy = "SHOW TABLES lists the tables, and DESCRIBE population the columns of one"
            raise refuse("the query", " ".join(str(error).split()).rstrip(" ^."), remedy) from None

    def summary(self) -> pl.DataFrame:
        """Medians, and 80% and 95% intervals, of a run's headline figures.

        A null region is the whole country. Regions are added within each trajectory first.
        """
        if self._run["command"] != "run":
            raise refuse(
                str(self.path), "a fit of one component has no population", "Query its rates"
            )
        settings = json.loads(self._run["configuration"])["projection"]
        base, end, step = settings["base_year"], settings["end_year"], settings["step"]
        middle = base + (end - base) // (2 * step) * step
        return self.sql(_SUMMARY, {"base_year": base, "middle_year": middle, "end_year": end})
