"""Prints to the terminal: answers to standard output, and all else to standard error."""

from typing import TYPE_CHECKING

import polars as pl

from popproj.errors import InputError, listing
from popproj.reading.raw_tables import ACROSS, MEASURE
from popproj.store.layout import CAVEATS, REPORT_NAME, SUMMARY_NAME
from popproj.tables.printing import escape_controls, join_approximate, make_console, print_table

if TYPE_CHECKING:
    from popproj.reading.importing import ImportedTable
    from popproj.store.results import Results
    from popproj.workflow.check import CheckReport

_ROWS_SHOWN = 1000
_FIRST_ROWS, _TOTALS_SHOWN = 6, 150


def note(text: str, style: str | None = None) -> None:
    """Print a message to standard error."""
    make_console(stderr=True).print(escape_controls(text), style=style, soft_wrap=True)


def warn(text: str) -> None:
    note(f"Warning: {text}", "bold red" if text.startswith(CAVEATS) else "yellow")


def show_caveats(results: "Results") -> None:
    """Print the warnings that must accompany any use of the results."""
    for warning in join_approximate(results.warnings):
        if warning.startswith(CAVEATS):
            warn(warning)


def show_problems(error: InputError) -> None:
    from popproj.store.failures import StoppedError

    count = len(error.problems)
    heading = f"{count} problem{'s' if count > 1 else ''} with the input:"
    note("The work has stopped:" if isinstance(error, StoppedError) else heading, "bold red")
    for problem in error.problems:
        note(f"- {problem}")


def show_frame(frame: pl.DataFrame, title: str = "", *, stderr: bool = False) -> None:
    """Print a frame as a table, up to `_ROWS_SHOWN` rows."""
    print_table(make_console(stderr=stderr), frame.head(_ROWS_SHOWN), title)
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
    from popproj.accounts.balance import list_discrepancies

    for line in dict.fromkeys(report.notes):
        note(line)
    show_frame(
        report.tables.with_columns(pl.col("total").round().cast(pl.Int64, strict=False)), "Tables"
    )
    if not report.bases.is_empty():
        make_console().print()
        show_frame(report.bases.select(component="name", basis="basis"), "Components")
    make_console().print(f"\n{report.verdict}", soft_wrap=True)
    if not report.balance.is_empty():
        largest = list_discrepancies(report.balance)
        make_console().print()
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
        make_console().print(f"{verdict} wrong: see the SUSPECT warnings.", style="bold red")
    elif report.memory_gb is None:
        make_console().print("These tables suit `fit`, but not `run`: see the last warning.")
    else:
        make_console().print("No problems found.", style="green")


def show_results(results: "Results", title: str = "Projection") -> None:
    """Print the headline tables of any command's results, its warnings and where its files are."""
    from popproj.store.destination import is_generated
    from popproj.store.results import list_headlines

    for headline in list_headlines(results, title):
        print_table(make_console(), *headline)
    for warning in join_approximate(results.warnings):
        warn(warning)
    note(f"The results are in {results.path}")
    if is_generated(report := results.path.with_name(REPORT_NAME), REPORT_NAME):
        note(f"The report is {report}")
    if results.record["command"] == "backtest":
        note(f"Scores by origin and horizon are in {results.path.with_name(SUMMARY_NAME)}")
