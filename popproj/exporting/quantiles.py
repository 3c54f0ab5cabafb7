"""Quantile tables as CSV, Parquet or Excel."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import polars as pl

from popproj.errors import refuse
from popproj.exporting.exported_tables import EXPORTED_TABLES, ExportedTable
from popproj.exporting.workbook import split_into_sheets, write_workbook
from popproj.store.labels import BasisLabels
from popproj.store.results import Results
from popproj.store.subgroup_results import SubgroupResults
from popproj.tables.result_schemas import QUANTILES
from popproj.tables.saving import (
    check_no_overwrite,
    escape_formulas,
    save_csv,
    save_parquet,
    write_together,
)

Format = Literal["csv", "parquet", "xlsx"]
_NOTE = "Each quantile is of a sum within trajectories, so quantiles do not add up."
# A quantile needs all its figures in memory, and an area has up to 2,000 for each year and
# trajectory. So a query takes only this many pairs of an area and a trajectory.
_AREA_TRAJECTORIES_AT_ONCE = 5_000


def list_exported_tables(results: Results) -> dict[str, ExportedTable]:
    """Those of the `EXPORTED_TABLES` that these results have the figures for."""
    results.require("run")
    stored = set(results.sql("SHOW TABLES")["name"])
    return {
        name: table
        for name, table in EXPORTED_TABLES.items()
        if table.source in stored and ("subgroups" in stored or not table.by_group)
    }


def compute_quantile_tables(
    results: Results, round_to: float | None = None
) -> dict[str, pl.DataFrame]:
    """The quantiles of population, components, indicators and detail, by area and scenario.

    `round_to` rounds counts of people and events to a multiple of it.
    """
    exported = list_exported_tables(results)
    if round_to is not None and not round_to > 0:
        raise refuse("--round", f"{round_to} is not positive", "Give 1, 10 or 100")
    has_weights = results.record["format_version"] > 2
    areas = "areas" if has_weights else "(SELECT area, region, 1 AS weight FROM areas)"
    tables, labels = {}, BasisLabels.read(results.sql)
    for name, table in exported.items():
        query = f"""SELECT * EXCLUDE (quantiles), unnest(quantiles) FROM (
            SELECT * EXCLUDE (trajectory, figure), fan(figure) AS quantiles
            FROM ({table.query.format(areas=areas)}) GROUP BY ALL)"""
        frame = pl.concat(_run_in_parts(results, table, query)).sort(pl.exclude(QUANTILES))
        if round_to and table.has_counts:
            rounded = (pl.col(QUANTILES) / round_to).round(mode="half_away_from_zero") * round_to
            frame = frame.with_columns(rounded.cast(pl.Int64) if round_to % 1 == 0 else rounded)
        tables[name] = labels.add_columns(frame, table.labelled_by) if table.labelled_by else frame
    return tables


def _run_in_parts(results: Results, table: ExportedTable, query: str) -> Iterator[pl.DataFrame]:
    parts = _split_query(results, table)
    if not table.by_group:
        yield from (results.sql(query, part) for part in parts)
    for group in results.subgroups if table.by_group else ():
        selected, column = SubgroupResults(results, group), pl.lit(group).alias("subgroup")
        yield from (selected.sql(query, part).insert_column(2, column) for part in parts)


def _split_query(results: Results, table: ExportedTable) -> list[dict[str, Any]]:
    """The query's parameters for each part of the table, so that memory stays small."""
    choices: dict[str, list[Any]] = {}
    if "$year" in table.query:
        choices["year"] = results.sql(f"SELECT DISTINCT year FROM {table.source}")["year"].to_list()
    if "$areas" in table.query:
        areas = results.sql("SELECT DISTINCT area FROM areas")["area"].to_list()
        trajectories = results.configuration["projection"]["trajectories"]
        size = max(
            _AREA_TRAJECTORIES_AT_ONCE // (trajectories * len(results.sql("FROM scenarios"))), 1
        )
        choices["areas"] = [areas[start : start + size] for start in range(0, len(areas), size)]
    return [dict(zip(choices, part, strict=True)) for part in product(*choices.values())]


def export(
    folder: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    form: Format = "csv",
    round_to: float | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write the quantiles of a run's results as CSV, Parquet or Excel.

    The tables are `population`, `population_by_age`, `components` and `indicators`, for every area
    and scenario. Any detail, households, participants, housing and groups that the run has are
    exported too. The table `notes` has the run's warnings, and says what the figures rest on.

    Areas and ages are added up within each trajectory before the quantiles are taken. So the
    regions' medians do not add up exactly to the country's.

    Parameters
    ----------
    folder
        The folder that holds the run's `results.duckdb`, or that file.
    out
        The folder to write into, by default `export` beside the results. For Excel it may also be
        the workbook's own name, ending in `.xlsx`.
    form
        `"csv"` and `"parquet"` write a file for each table. `"xlsx"` writes one workbook,
        `projection.xlsx`, with a sheet for each.
    round_to
        Counts of people and events are rounded to a multiple of this, such as 10 or 100. Rates and
        indicators are never rounded. By default nothing is.
    overwrite
        Whether an earlier export may be replaced.

    Returns
    -------
    list
        The paths of the files that were written.

    Raises
    ------
    InputError
        If the results are not those of a run, or a file exists and `overwrite` is false.

    Examples
    --------
    >>> import polars as pl
    >>> import popproj
    >>> files = popproj.export("popproj-demo", "tables", round_to=10)
    >>> [file.name for file in files]
    ['population.csv', 'population_by_age.csv', 'components.csv', 'indicators.csv', 'notes.csv']
    >>> pl.read_csv("tables/population.csv").columns
    ['scenario', 'area', 'year', ...'median', ...]
    """
    if form not in ("csv", "parquet", "xlsx"):
        raise refuse("--format", f"{form!r} is not known", "Use csv, parquet or xlsx")
    results = Results(folder)
    out = results.path.parent / "export" if out is None else Path(out)
    workbook = out if out.suffix == ".xlsx" else out / "projection.xlsx"
    exported = list_exported_tables(results)
    paths = {name: out / f"{name}.{form}" for name in (*exported, "notes")}
    files = [workbook] if form == "xlsx" else list(paths.values())
    check_no_overwrite(files, overwrite)
    tables = compute_quantile_tables(results, round_to)
    notes = [_NOTE, *BasisLabels.read(results.sql).explain(), *results.warnings]
    notes += [f"{name}: {table.note}" for name, table in exported.items() if table.note]
    if form == "xlsx":
        sheets, continuations = split_into_sheets(tables)
        write_workbook(sheets | {"notes": pl.DataFrame({"note": notes + continuations})}, workbook)
        return files
    if form == "csv":
        for name, frame in tables.items():
            tables[name], changes = escape_formulas(frame)
            notes += [f"{name}: {change}" for change in changes]
    tables["notes"] = pl.DataFrame({"note": notes})
    # Detail from an earlier run must not pass for this one's.
    others = (out / f"{name}.{form}" for name in EXPORTED_TABLES if name not in exported)
    obsolete = [path for path in others if overwrite and _holds_quantiles(path)]
    with write_together(out, obsolete) as partial:
        for name, frame in tables.items():
            path = partial / paths[name].name
            if form == "csv":
                save_csv(escape_formulas(frame)[0], path)
            else:
                save_parquet(frame, path)
    return files


def _holds_quantiles(path: Path) -> bool:
    """Whether there is a file that an export wrote, and not one of the user's by the same name."""
    with suppress(OSError, pl.exceptions.PolarsError), path.open("rb") as file:
        columns = (
            file.readline().decode(errors="replace").rstrip().split(",")
            if path.suffix == ".csv"
            else list(pl.read_parquet_schema(file))
        )
        return {"scenario", "area", *QUANTILES} <= set(columns)
    return False
