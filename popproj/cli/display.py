"""Prints to the terminal: answers to standard output, and all else to standard error."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import polars as pl
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn
from rich.table import Table

from popproj.errors import InputError, listing
from popproj.reading.raw_tables import ACROSS, MEASURE
from popproj.store.labels import BasisLabels
from popproj.store.layout import CAVEATS, REPORT_NAME, SUMMARY_NAME

if TYPE_CHECKING:
    from popproj.reading.importing import ImportedTable
    from popproj.store.results import Results
    from popproj.workflow.check import CheckReport

_ROWS_SHOWN = 1000
_FIRST_ROWS, _TOTALS_SHOWN = 6, 150
_REGIONS_SHOWN = 25
_DISCREPANCIES_SHOWN = 5
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_MEASURE_TITLES = {
    "population": "Population",
    "tfr": "Total fertility",
    "e0_female": "Life expectancy, women",
    "e0_male": "Life expectancy, men",
    "median_age": "Median age",
}


def _make_console(*, stderr: bool = False) -> Console:
    # Users' text must not be read as markup, and output to a file or a pipe must not be wrapped.
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 100_000
    return console


def _escape_controls(text: str) -> str:
    """Escape control characters, so that text from a file cannot control the terminal."""
    return _CONTROL_CHARACTER.sub(lambda match: repr(match[0])[1:-1], text)


def note(text: str, style: str | None = None) -> None:
    """Print a message to standard error."""
    _make_console(stderr=True).print(_escape_controls(text), style=style, soft_wrap=True)


def warn(text: str) -> None:
    note(f"Warning: {text}", "bold red" if text.startswith(CAVEATS) else "yellow")


def show_caveats(results: "Results") -> None:
    """Print the warnings that must accompany any use of the results."""
    for warning in results.warnings:
        if warning.startswith(CAVEATS):
            warn(warning)


def _mark_if_approximate(title: str, results: "Results") -> str:
    is_approximate = any(warning.startswith("APPROXIMATE") for warning in results.warnings)
    return f"{title} (approximate)" if is_approximate else title


def show_problems(error: InputError) -> None:
    from popproj.store.failures import StoppedError

    count = len(error.problems)
    heading = f"{count} problem{'s' if count > 1 else ''} with the input:"
    note("The work has stopped:" if isinstance(error, StoppedError) else heading, "bold red")
    for problem in error.problems:
        note(f"- {problem}")


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a progress callback, which takes a stage, the tasks done and their total.

    In a terminal it draws bars. Elsewhere it prints a line at the start and end of each stage.
    """
    console = _make_console(stderr=True)
    if not console.is_terminal:

        def log(stage: str, done: int, total: int) -> None:
            if done in (0, total):
                note(f"{stage}: {done}/{total}")

        yield log
        return
    columns = ("{task.description:<11}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console) as bars:
        tasks: dict[str, TaskID] = {}

        def advance(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=total)
            bars.update(tasks[stage], completed=done)

        yield advance


def _print_table(
    headers: Sequence[str],
    rows: Iterable[Sequence[str]],
    is_numeric: Sequence[bool],
    title: str = "",
    stderr: bool = False,
) -> None:
    table = Table(title=title or None, title_justify="left", box=box.SIMPLE_HEAD, show_edge=False)
    console = _make_console(stderr=stderr)

    def escape(text: str) -> str:
        # Here and not in the stream, so that the columns stay aligned.
        encoded = _escape_controls(text).encode(console.encoding, "backslashreplace")
        return encoded.decode(console.encoding)

    for header, is_number in zip(headers, is_numeric, strict=True):
        table.add_column(escape(header), justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(escape, row))
    console.print(table)


def _format_cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1e7 else f"{value:.7g}"
    return "NULL" if value is None else str(value)


def show_frame(frame: pl.DataFrame, title: str = "", *, stderr: bool = False) -> None:
    """Print a frame as a table, up to `_ROWS_SHOWN` rows."""
    rows = ([_format_cell(value) for value in row] for row in frame.head(_ROWS_SHOWN).iter_rows())
    _print_table(frame.columns, rows, [dtype.is_numeric() for dtype in frame.dtypes], title, stderr)
    if frame.height > _ROWS_SHOWN:
        note(f"These are {_ROWS_SHOWN:,} of {frame.height:,} rows. --format csv gives all.")


def show_models(installed: pl.DataFrame) -> None:
    package = pl.concat_str("package", "version", separator=" ").alias("package")
    show_frame(installed.select("component", "model", package, "options", "summary"))


def show_import(result: "ImportedTable") -> None:
    """Print what an import understood, its recipe, its first rows and each year's total."""
    for line in result.notes:
        note(line)
    table = result.table
    for name in table.columns[: table.columns.index("count")]:
        labels = table[name].unique(maintain_order=True).to_list()
        note(f"{name} has {len(labels):,}: {listing(labels)}")
    note(f"\nTo read it in the same way in a configuration:\n\n{result.recipe}\n")
    show_frame(table.head(_FIRST_ROWS), "First rows", stderr=True)
    # Stocks of several months, or different measures, do not add up to anything.
    keys = [name for name in (MEASURE, ACROSS, "year", "quarter", "month") if name in table.columns]
    counts, blanks = table["count"], table["count"].null_count()
    if keys:
        totals = (
            table.group_by(keys)
            .agg(total=pl.col("count").sum(), blank=pl.col("count").null_count())
            .sort(keys)
        )
        note("")
        show_frame(totals.tail(_TOTALS_SHOWN), "Totals", stderr=True)
        if totals.height > _TOTALS_SHOWN:
            note(f"These are the last {_TOTALS_SHOWN} of {totals.height:,} totals.")
    note(f"{table.height:,} rows add up to {counts.sum():,.12g}, and {blanks:,} are blank.")
    if not result.hierarchy.is_empty():
        note("The areas that were set aside can be saved for [results], by --hierarchy FILE.")
    for warning in result.warnings:
        warn(warning)


def show_check_report(report: "CheckReport") -> None:
    """Print the input tables, how well they balance, and what a run will need."""
    for line in dict.fromkeys(report.notes):
        note(line)
    show_frame(
        report.tables.with_columns(pl.col("total").round().cast(pl.Int64, strict=False)), "Tables"
    )
    if not report.bases.is_empty():
        _make_console().print()
        show_frame(report.bases.select(component="name", basis="basis"), "Components")
    _make_console().print(f"\n{report.verdict}", soft_wrap=True)
    if not report.balance.is_empty():
        share = (100 * pl.col("residual_share").fill_nan(None)).alias("% of population")
        largest = (
            report.balance.sort(share.abs(), descending=True, nulls_last=True)
            .unique("region", keep="first", maintain_order=True)
            .head(_DISCREPANCIES_SHOWN)
            .select("region", "year", "end_year", pl.col("residual").round(), share.round(2))
        )
        _make_console().print()
        show_frame(largest, "Largest changes in population that the events do not explain")
    for warning in report.warnings:
        warn(warning)
    if report.memory_gb:
        note(
            f"A run needs about {report.memory_gb:.1f} GB of memory "
            f"and {report.disk_gb:.2f} GB of disk."
        )
    suspects = {text.split(": ")[1] for text in report.warnings if text.startswith("SUSPECT")}
    if suspects:
        verdict = "1 table looks" if len(suspects) == 1 else f"{len(suspects)} tables look"
        _make_console().print(f"{verdict} wrong: see the SUSPECT warnings.", style="bold red")
    else:
        _make_console().print("No problems found.", style="green")


def show_run_summary(results: "Results", title: str) -> None:
    """Print the headline figures of a run. Regions are left out if there are many."""
    summary, labels = results.summary(), BasisLabels.read(results.sql)
    if summary["region"].count() > _REGIONS_SHOWN:
        summary = summary.filter(pl.col("region").is_null())
    rows = []
    for measure, region, year, *values in summary.iter_rows():
        digits = {"population": 0, "tfr": 2}.get(measure, 1)
        median, *bounds = ("n/a" if value is None else f"{value:,.{digits}f}" for value in values)
        name = labels.mark(_MEASURE_TITLES[measure], measure) if region is None else f"  {region}"
        rows.append((name, str(year), median, " to ".join(bounds[:2]), " to ".join(bounds[2:])))
    _print_table(
        ("", "Year", "Median", "80% interval", "95% interval"),
        rows,
        (False, *[True] * 4),
        _mark_if_approximate(title, results),
    )
    _show_warnings_and_paths(results)


def show_fit_summary(results: "Results") -> None:
    title = "Posterior"
    for label, [component] in BasisLabels.read(results.sql).group().items():
        title += f" of {component} ({label})"
    show_frame(
        results.sql(
            "SELECT parameter, round(mean, 4) AS mean, round(sd, 4) AS sd, round(rhat, 3) AS rhat, "
            "round(ess_bulk) AS ess_bulk, round(ess_tail) AS ess_tail FROM diagnostics"
        ),
        _mark_if_approximate(title, results),
    )
    _show_warnings_and_paths(results)


def show_backtest_summary(results: "Results") -> None:
    from popproj.evaluation.summary import comparison_table, score_table

    show_frame(
        score_table(results, where="level <> 'age'"), _mark_if_approximate("Scores", results)
    )
    if not (compared := comparison_table(results)).is_empty():
        show_frame(compared, "The population, on the figures that both forecast")
    _show_warnings_and_paths(results)
    note(f"Scores by origin and horizon are in {results.path.with_name(SUMMARY_NAME)}")


def show_nowcast_summary(results: "Results") -> None:
    queries = {
        "Annual totals": """
            SELECT year, any_value(months_observed) AS "months observed",
                   median(count)::BIGINT AS median, quantile_cont(count, 0.1)::BIGINT AS q10,
                   quantile_cont(count, 0.9)::BIGINT AS q90
            FROM annual_totals WHERE year >= (SELECT max(year) - 1 FROM trend)
            GROUP BY year ORDER BY year""",
        "Turning points": """SELECT year, month, turning_point FROM trend
                             WHERE turning_point IS NOT NULL ORDER BY ALL""",
        "Means over the origins": """
            SELECT horizon, model, round(avg(COLUMNS('mape|mase|coverage')), 4) FROM evaluation
            GROUP BY ALL ORDER BY 1, 3""",
    }
    for title, query in queries.items():
        if not (frame := results.sql(query)).is_empty():
            show_frame(frame, title)
    _show_warnings_and_paths(results)


def _show_warnings_and_paths(results: "Results") -> None:
    from popproj.store.destination import is_generated

    for warning in results.warnings:
        warn(warning)
    note(f"The results are in {results.path}")
    if is_generated(report := results.path.with_name(REPORT_NAME), REPORT_NAME):
        note(f"The report is {report}")
