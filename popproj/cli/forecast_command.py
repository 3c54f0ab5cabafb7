"""The command `forecast`, for host systems that are not in Python."""

import re
from pathlib import Path
from typing import Annotated, Literal

import typer

from popproj.cli.options import BaseYear, Overwrite, Seed, Settings, parse_overrides
from popproj.errors import refuse

app = typer.Typer()


@app.command(epilog="Example: popproj forecast projection.toml fertility --out fertility.parquet")
def forecast(
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="[CONFIG] COMPONENT",
            help="A configuration, unless there is --data; then a component, such as fertility.",
        ),
    ],
    out: Annotated[Path, typer.Option(help="A file that ends in .parquet or .csv.")],
    data: Annotated[
        list[str] | None, typer.Option(metavar="NAME=FILE", help="A table, such as births=b.csv.")
    ] = None,
    years: Annotated[
        str | None, typer.Option(metavar="FIRST-LAST", help="The years, such as 2025-2049.")
    ] = None,
    trajectories: Annotated[
        str | None, typer.Option(metavar="N|FIRST-LAST", help="How many futures, or which.")
    ] = None,
    model: Annotated[str | None, typer.Option(help="An installed model's name.")] = None,
    ages: Annotated[
        Literal["table", "single"], typer.Option(help="The table's age groups, or single ages.")
    ] = "table",
    measure: Annotated[
        Literal["rate", "probability", "count"] | None,
        typer.Option(help="By default what the model gives."),
    ] = None,
    exposure: Annotated[
        Path | None, typer.Option(help="Future person-years, to turn rates into counts.")
    ] = None,
    chance: Annotated[bool, typer.Option("--chance", help="Draw whole counts.")] = False,
    factors: Annotated[
        bool, typer.Option("--factors", help="Write a file for each factor, not their product.")
    ] = False,
    alone: Annotated[
        bool | None,
        typer.Option("--alone/--in-run", help="Fit the table as recorded, or as a run does."),
    ] = None,
    base_year: BaseYear = None,
    seed: Seed = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Write one component's trajectories, as a run would use them, to Parquet or CSV."""
    from popproj.cli import display
    from popproj.execution.progress import open_progress
    from popproj.tables.saving import check_no_overwrite
    from popproj.trajectories import chunks, files
    from popproj.trajectories.fitting import FittedComponent
    from popproj.trajectories.measures import check_choices
    from popproj.trajectories.verbs import collect_overrides

    *config, component = words
    if len(config) > 1 or not (config or data):
        remedy = "Write `forecast CONFIG COMPONENT`, or `forecast COMPONENT --data NAME=FILE`"
        raise refuse("the command", "it needs a component, and a configuration or tables", remedy)
    if factors and (measure or exposure or chance):
        fault = "factors are of the model's own rates or counts"
        raise refuse("--factors", fault, "Leave out --measure, --exposure and --chance")
    tables = dict(map(_parse_table, data or ()))
    changes = parse_overrides(settings)
    if config:
        changes = {
            f"data.{name}.path": str(path.resolve()) for name, path in tables.items()
        } | changes
    overrides = collect_overrides(component, model, seed, base_year, None, changes)
    if not (config or years or "end_year" in overrides):
        raise refuse("--years", "there are none", "Give them, as in --years 2025-2049")
    wanted = None if years is None else _parse_span("--years", years)
    numbers = None if trajectories is None else _parse_span("--trajectories", trajectories)
    check_choices(component, ages, measure)
    check_no_overwrite(files.list_files(out, factors), overwrite)
    with open_progress(True) as progress:
        source = Path(config[0]) if config else tables
        fitted = FittedComponent.of(component, source, overrides, alone, progress, wanted, numbers)
        files.check_spares_inputs(out, fitted, exposure)
        selection = fitted.select(None, None, ages, measure, exposure, chance)
        record = files.describe_forecast(fitted, selection)
        frames = (
            chunks.draw_factor_chunks(selection, progress)
            if factors
            else ([frame] for frame in chunks.draw_chunks(selection, None, progress))
        )
        paths, notes = files.write_forecast(frames, record, out, factors)
    for warning in (*record["warnings"], *notes):
        display.warn(warning)
    for path in paths:
        display.note(f"Wrote {path}")


def _parse_table(text: str) -> tuple[str, Path]:
    name, _, path = text.partition("=")
    if not (name and path):
        raise refuse("--data", f"{text!r} is not NAME=FILE", "Write --data births=births.csv")
    return name, Path(path)


def _parse_span(option: str, text: str) -> int | range:
    """A number, or the numbers from a first to a last."""
    match = re.fullmatch(r"([0-9]{1,7})(?:[-:]([0-9]{1,7}))?", text.strip())
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise refuse(
            option, f"{text!r} is not valid", "Give a number, or the first and the last: 2025-2049"
        )
    return range(int(match[1]), int(match[2]) + 1) if match[2] else int(match[1])
