"""Arguments and options that several commands share."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from popproj.errors import refuse

ConfigFile = Annotated[Path, typer.Argument(help="The configuration, a TOML file.")]
Out = Annotated[Path, typer.Option(help="The folder for results.duckdb.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier files there.")]
Resume = Annotated[bool, typer.Option("--resume", help="Take up the work where it stopped.")]
BaseYear = Annotated[int | None, typer.Option(help="The year of the starting population.")]
EndYear = Annotated[int | None, typer.Option(help="The year of the last population.")]
Trajectories = Annotated[int | None, typer.Option(help="How many futures to draw.")]
Seed = Annotated[int | None, typer.Option(help="The seed of all random numbers.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Any setting, such as projection.chance=false."
    ),
]


def decode_argument(text: str) -> str:
    """Take as UTF-8 the bytes of an argument that the locale could not decode."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def parse_overrides(settings: list[str] | None, **flags: int | None) -> dict[str, Any]:
    """Turn `--set KEY=VALUE` options and flags into overrides of the configuration.

    A value is read as TOML, or else kept as text. `flags` are keys of `[projection]`, and take
    precedence over `--set`.
    """
    overrides: dict[str, Any] = {}
    for setting in settings or []:
        key, equals, text = (part.strip() for part in decode_argument(setting).partition("="))
        if not (key and equals):
            raise refuse("--set", f"{setting!r} is not KEY=VALUE", "Write --set projection.seed=2")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text
    return overrides | {
        f"projection.{key}": value for key, value in flags.items() if value is not None
    }
