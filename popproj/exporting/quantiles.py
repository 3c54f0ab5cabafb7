"""Quantile tables as CSV, Parquet or Excel."""

import io
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import polars as pl

from popproj.errors import refuse
from popproj.store.labels import BasisLabels
from popproj.store.results import Results
from popproj.store.views import ALL_REGIONS
from popproj.tables.result_schemas import QUANTILES
from popproj.tables.saving import (
    check_no_overwrite,
    escape_formulas,
    save_csv,
    save_parquet,
    write_atomically,
    write_together,
)

Format = Literal["csv", "parquet", "xlsx"]
_EXCEL_ROWS = 1_048_575
_NOTE = "Each quantile is of a sum within trajectories, so quantiles do not add up."
_LABELLED_BY = {"components": "component", "indicators": "indicator"}
_SUMS = {
    "population": """
        SELECT scenario, area, year, trajectory, sum(weight * people) AS figure
        FROM (SELECT scenario, region, year, trajectory, sum(count) AS people
              FROM scenario_population GROUP BY ALL) JOIN {areas} USING (region) GROUP BY ALL""",
    "population_by_age": """
        SELECT scenario, area, year, sex, age, age_group, trajectory, sum(weight * people) AS figure
        FROM (SELECT scenario, region, year, sex, age_group, trajectory, sum(count) AS people
              FROM scenario_population JOIN age_groups USING (age) WHERE year = $year GROUP BY ALL)
        JOIN (SELECT age_group, min(age) AS age FROM age_groups GROUP BY ALL) USING (age_group)
        JOIN {areas} USING (region) GROUP BY ALL""",
    "components": """
        UNPIVOT (SELECT scenario, area, year, trajectory,
                        sum(weight * COLUMNS('births|deaths|internal_|migration|adjustment'))
                 FROM scenario_accounts JOIN {areas} USING (region) GROUP BY ALL)
        ON COLUMNS(* EXCLUDE (scenario, area, year, trajectory))
        INTO NAME component VALUE figure""",
    "indicators": f"""
        SELECT scenario, region AS area, year, indicator, trajectory, value AS figure
        FROM scenario_indicators UNION ALL
        SELECT scenario, '{ALL_REGIONS}', year, indicator, trajectory, value
        FROM scenario_national_indicators""",
}


def compute_quantile_tables(
    results: Results, round_to: float | None = None
) -> dict[str, pl.DataFrame]:
    """The quantiles of population, components and indicators, for every area and scenario.

    `round_to` rounds counts of people and events to a multiple of it.
    """
    results.require("run")
    if round_to is not None and not round_to > 0:
        raise refuse("--round", f"{round_to} is not positive", "Give 1, 10 or 100")
    years = results.sql("SELECT DISTINCT year FROM _population_cells ORDER BY 1").to_series()
    has_weights = results.record["format_version"] > 2
    areas = "areas" if has_weights else "(SELECT area, region, 1 AS weight FROM areas)"
    tables, labels = {}, BasisLabels.read(results.sql)
    for name, sums in _SUMS.items():
        query = f"""SELECT * EXCLUDE (quantiles), unnest(quantiles) FROM (
            SELECT * EXCLUDE (trajectory, figure), fan(figure) AS quantiles
            FROM ({sums.format(areas=areas)}) GROUP BY ALL)"""
        # A year at a time, so that memory stays small.
        parameters = [{"year": year} for year in years] if "$year" in sums else [None]
        frame = pl.concat(results.sql(query, values) for values in parameters)
        frame = frame.sort(pl.exclude(QUANTILES))
        if round_to and name != "indicators":
            rounded = (pl.col(QUANTILES) / round_to).round(mode="half_away_from_zero") * round_to
            frame = frame.with_columns(rounded.cast(pl.Int64) if round_to % 1 == 0 else rounded)
        column = _LABELLED_BY.get(name)
        tables[name] = labels.add_columns(frame, column) if column else frame
    return tables


def export(
    folder: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    form: Format = "csv",
    round_to: float | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a run's quantile tables into `out`, by default `folder/export`. Returns the files."""
    if form not in ("csv", "parquet", "xlsx"):
        raise refuse("--format", f"{form!r} is not known", "Use csv, parquet or xlsx")
    results = Results(folder)
    out = results.path.parent / "export" if out is None else Path(out)
    workbook = out if out.suffix == ".xlsx" else out / "projection.xlsx"
    paths = {name: out / f"{name}.{form}" for name in _SUMS} | {"notes": out / f"notes.{form}"}
    files = [workbook] if form == "xlsx" else list(paths.values())
    check_no_overwrite(files, overwrite)
    tables = compute_quantile_tables(results, round_to)
    notes = [_NOTE, *BasisLabels.read(results.sql).explain(), *results.warnings]
    if form == "csv":
        for name, frame in tables.items():
            tables[name], changes = escape_formulas(frame)
            notes += [f"{name}: {change}" for change in changes]
    tables["notes"] = pl.DataFrame({"note": notes})
    if form == "xlsx":
        _write_workbook(tables, workbook)
        return files
    with write_together(out) as partial:
        for name, frame in tables.items():
            path = partial / paths[name].name
            if form == "csv":
                save_csv(escape_formulas(frame)[0], path)
            else:
                save_parquet(frame, path)
    return files


def _write_workbook(tables: dict[str, pl.DataFrame], out: Path) -> None:
    import xlsxwriter

    for name, frame in tables.items():
        if frame.height > _EXCEL_ROWS:
            fault = f"{name} has {frame.height:,} rows, which is more than a sheet holds"
            raise refuse(str(out), fault, "Export it as CSV or Parquet")
    options = {"strings_to_formulas": False, "strings_to_urls": False, "constant_memory": True}
    # XlsxWriter would leave a file open if it could not be finished.
    content = io.BytesIO()
    with write_atomically(out) as path:
        try:
            with xlsxwriter.Workbook(content, options) as workbook:
                for name, frame in tables.items():
                    _write_sheet(workbook, name, frame)
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None  # The system's own error.
        path.write_bytes(content.getbuffer())


def _write_sheet(workbook: Any, name: str, frame: pl.DataFrame) -> None:
    sheet = workbook.add_worksheet(name)
    # XlsxWriter would take text in {=braces} for a formula, whatever its options say.
    sheet.add_write_handler(str, lambda worksheet, *cell: worksheet.write_string(*cell))
    sheet.set_column(0, frame.width, 14)
    sheet.freeze_panes(1, 0)
    sheet.write_row(0, 0, frame.columns, workbook.add_format({"bold": True}))
    for number, row in enumerate(frame.iter_rows(), start=1):
        sheet.write_row(number, 0, row)
