"""The `popproj flows` commands, which test and estimate origin-destination tables."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from popproj.cli.options import decode_argument
from popproj.errors import refuse

if TYPE_CHECKING:
    import polars as pl

app = typer.Typer(help="Test and estimate origin-destination tables.", no_args_is_help=True)

Diagonal = Annotated[bool, typer.Option("--diagonal", help="Keep the moves within regions.")]
Zeros = Annotated[
    list[str] | None,
    typer.Option("--zero", metavar="ORIGIN->DESTINATION", help="A structural zero."),
]
Json = Annotated[bool, typer.Option("--json", help="Answer as JSON.")]
OutFile = Annotated[Path | None, typer.Option(help="A CSV or Parquet file for the cells.")]
_MARGINS = "A table of region, internal_out and internal_in."


@app.command(epilog="Example: popproj flows qi flows.csv")
def qi(
    file: Annotated[Path, typer.Argument(help="A table of origin, destination and count.")],
    diagonal: Diagonal = False,
    zero: Zeros = None,
    as_json: Json = False,
    out: OutFile = None,
) -> None:
    """Fit quasi-independence, by default off the diagonal."""
    from popproj import flows

    fit = flows.quasi_independence(file, diagonal=diagonal, zeros=_parse_pairs(zero))
    statistics = {"deviance": fit.deviance, "df": fit.df, "p_value": fit.p_value}
    _write_answer(fit.cells, fit.warnings, as_json, out, statistics)
    if not as_json:
        p_value_text = "" if fit.p_value is None else f", p = {fit.p_value:.3f}"
        typer.echo(f"Deviance {fit.deviance:.3f} on {fit.df} degrees of freedom{p_value_text}")


@app.command(
    epilog="Example: popproj flows ipf margins.csv --seed-table census.csv --out flows.csv"
)
def ipf(
    margins: Annotated[Path, typer.Argument(help=_MARGINS)],
    seed_table: Annotated[Path | None, typer.Option(help="Flows whose pattern is kept.")] = None,
    diagonal: Diagonal = False,
    zero: Zeros = None,
    as_json: Json = False,
    out: OutFile = None,
) -> None:
    """Fit a table to its margins proportionally."""
    from popproj import flows

    fit = flows.from_margins(margins, seed_table, diagonal=diagonal, zeros=_parse_pairs(zero))
    _write_answer(fit.cells, fit.warnings, as_json, out, {})


@app.command(
    epilog="Example: popproj flows estimate survey.csv --margins margins.csv --out flows.csv"
)
def estimate(
    reports: Annotated[list[Path] | None, typer.Argument(help="Reported tables of flows.")] = None,
    margins: Annotated[Path | None, typer.Option(help=_MARGINS)] = None,
    error: Annotated[
        list[float] | None, typer.Option(help="The sd of each report's logs, if known.")
    ] = None,
    years_earlier: Annotated[
        list[float] | None, typer.Option(help="How much older each report is than the margins.")
    ] = None,
    margin_error: Annotated[float, typer.Option(help="The sd of the margins' logs.")] = 0.0,
    interaction: Annotated[
        float | None, typer.Option(help="The sd of logs around quasi-independence, if known.")
    ] = None,
    covariates: Annotated[
        Path | None, typer.Option(help="Origin, destination and, say, contiguity.")
    ] = None,
    diagonal: Diagonal = False,
    zero: Zeros = None,
    seed: Annotated[int, typer.Option(help="The seed of all random numbers.")] = 1,
    as_json: Json = False,
    out: OutFile = None,
    draws: Annotated[Path | None, typer.Option(help="A file for every draw.")] = None,
) -> None:
    """Estimate the true flows, with intervals, from reported ones and their margins."""
    from popproj import flows
    from popproj.cli import answers
    from popproj.numerics.sampling import Sampling

    files = reports or []
    for option, values in (("--error", error), ("--years-earlier", years_earlier)):
        if values and len(values) != len(files):
            fault = f"there are {len(values)} of {option} for {len(files)} reports"
            raise refuse("the command", fault, "Give one for each report, or none")
    interaction_option: dict[str, Any] = {} if interaction is None else {"interaction": interaction}
    fit = flows.estimate(
        [
            flows.Report(
                file, error[index] if error else None, (years_earlier or [0] * len(files))[index]
            )
            for index, file in enumerate(files)
        ],
        margins,
        margin_error=margin_error,
        covariates=covariates,
        diagonal=diagonal,
        zeros=_parse_pairs(zero),
        sampling=Sampling(seed),
        **interaction_option,
    )
    if draws:
        answers.write(fit.draws, draws)
    _write_answer(
        fit.cells, fit.warnings, as_json, out, {"diagnostics": fit.diagnostics.to_dicts()}
    )


def _parse_pairs(texts: list[str] | None) -> list[tuple[str, str]]:
    """Parse each ORIGIN->DESTINATION of `--zero`."""
    pairs = []
    for text in texts or []:
        origin, arrow, destination = decode_argument(text).partition("->")
        if not arrow:
            raise refuse("--zero", f"{text!r} is not a pair", 'Write --zero "Belfast->Belfast"')
        pairs.append((origin.strip(), destination.strip()))
    return pairs


def _write_answer(
    cells: "pl.DataFrame",
    warnings: list[str],
    as_json: bool,
    out: Path | None,
    statistics: dict[str, Any],
) -> None:
    """Show the warnings, and write the cells to a file, as JSON or as a table on the screen.

    `statistics` appear only in the JSON.
    """
    from popproj.cli import answers, display

    for warning in warnings:
        display.warn(warning)
    if out:
        answers.write(cells, out)
    if as_json:
        typer.echo(json.dumps({**statistics, "cells": cells.to_dicts(), "warnings": warnings}))
    elif not out:
        display.show_frame(cells)
