"""The commands that read finished results."""

import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

import typer

import popproj
from popproj.cli.options import Overwrite, Settings, decode_argument, parse_overrides
from popproj.errors import refuse

app = typer.Typer()


class Format(StrEnum):
    """How `popproj sql` writes its answer."""

    TABLE = "table"
    CSV = "csv"
    PARQUET = "parquet"


@app.command(epilog='Example: popproj sql results "FROM population_fan()" --out fan.csv')
def sql(
    folder: Annotated[Path, typer.Argument(help="The folder of a finished run.")],
    query: Annotated[str, typer.Argument(help="A query in DuckDB's SQL.")],
    form: Annotated[
        Format | None, typer.Option("--format", help="By default a table, or what --out ends with.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A file for the answer.")] = None,
) -> None:
    """Query the results, as a table, CSV or Parquet."""
    from popproj.cli import answers, display

    if form is None and out is not None:
        form = Format.PARQUET if out.suffix == ".parquet" else Format.CSV
    form = form or Format.TABLE
    if (form, out is None) in ((Format.PARQUET, True), (Format.TABLE, False)):
        remedy = "A table goes to the screen, Parquet to --out FILE, and CSV to either"
        raise refuse("the command", f"--format {form} does not suit --out", remedy)
    results = popproj.Results(folder)
    if out is not None and out.resolve() == results.path:
        raise refuse(str(out), "the answer would replace the results", "Choose another file")
    answer = results.sql(decode_argument(query))
    display.show_caveats(results)
    if form is Format.TABLE:
        display.show_frame(answer)
    elif form is Format.CSV:
        answers.write_csv(answer, out)
    elif out is not None:
        answers.write_parquet(answer, out)


@app.command(epilog="Example: popproj export results --format xlsx --round 10")
def export(
    folder: Annotated[
        Path, typer.Argument(help="A run's folder, or for another system a configuration.")
    ],
    form: Annotated[
        Literal["csv", "parquet", "xlsx", "bayespop", "propop"] | None,
        typer.Option("--format", help="By default csv, or xlsx if --out ends so."),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A folder; by default FOLDER/export.")] = None,
    round_to: Annotated[
        float | None, typer.Option("--round", help="Round counts to a multiple of this.")
    ] = None,
    trajectories: Annotated[int | None, typer.Option(help="How many, for another system.")] = None,
    overwrite: Overwrite = False,
    settings: Settings = None,
) -> None:
    """Write quantiles as CSV, Parquet or Excel, or the inputs of bayesPop or propop.

    For those two, --set changes the projection's settings, as it does in run.
    """
    from popproj.cli import display

    if form == "bayespop" or form == "propop":
        out = out or (folder if folder.is_dir() else folder.parent) / form
        overrides = parse_overrides(settings, trajectories=trajectories)
        messages = popproj.hand_over(
            folder, form, out, overrides=overrides, overwrite=overwrite, progress=True
        )
        for message in messages:
            display.warn(message)
        display.note(f"Wrote {out}, where run.R has the call")
        return
    form = form or ("xlsx" if out and out.suffix == ".xlsx" else "csv")
    if settings:
        fault = f"a {form} export copies finished results, so no setting can change it"
        remedy = "Give --set to popproj run first, or use it with --format bayespop or propop"
        raise refuse("--set", fault, remedy)
    for path in popproj.export(folder, out, form=form, round_to=round_to, overwrite=overwrite):
        display.note(f"Wrote {path}")
    display.show_caveats(popproj.Results(folder))


@app.command(epilog="Example: popproj report results --boundaries regions.geojson --key code")
def report(
    folder: Annotated[Path, typer.Argument(help="The folder of finished results.")],
    out: Annotated[Path | None, typer.Option(help="By default FOLDER/report.html.")] = None,
    backtest: Annotated[Path | None, typer.Option(help="The folder of a backtest to show.")] = None,
    overwrite: Overwrite = False,
    title: Annotated[str | None, typer.Option(help="Your own title.")] = None,
    note: Annotated[str | None, typer.Option(help="Your own text, to go below the title.")] = None,
    boundaries: Annotated[
        Path | None, typer.Option(help="A GeoJSON file of the regions' outlines, for maps.")
    ] = None,
    key: Annotated[
        str | None, typer.Option(help="The property of the outlines that holds the region.")
    ] = None,
) -> None:
    """Write one HTML file of findings and charts, which works offline."""
    from popproj.cli import display
    from popproj.report import write_report

    if out and out.suffix.lower() not in (".html", ".htm"):
        raise refuse("--out", f"{out.name} is not an HTML file", "End its name with .html")
    if (boundaries is None) != (key is None):
        remedy = "Write --boundaries regions.geojson --key code"
        raise refuse("the command", "--boundaries and --key go together", remedy)
    with warnings.catch_warnings(record=True) as caught:
        path = write_report(
            folder,
            out,
            backtest=backtest,
            overwrite=overwrite,
            title=title and decode_argument(title),
            note=note and decode_argument(note),
            boundaries={"path": boundaries, "key": key} if boundaries else None,
        )
    for warning in caught:
        display.warn(str(warning.message))
    display.note(f"Wrote {path}")
