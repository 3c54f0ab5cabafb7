"""Lays out tables as text, in which a user's labels are never markup or control characters."""

import io
import re
from collections.abc import Collection
from typing import Any

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_UNLIMITED_WIDTH = 100_000
_APPROXIMATE = re.compile(r"APPROXIMATE: (\w+) was (fitted .*)")


def make_console(**options: Any) -> Console:
    """A console that reads no markup, and wraps lines only in a terminal."""
    console = Console(markup=False, emoji=False, highlight=False, force_jupyter=False, **options)
    if not console.is_terminal:
        console.width = _UNLIMITED_WIDTH
    return console


def escape_controls(text: str) -> str:
    """Escape control characters, so that text from a file cannot control the terminal."""
    return _CONTROL_CHARACTER.sub(lambda match: repr(match[0])[1:-1], text)


def print_table(
    console: Console, frame: pl.DataFrame, title: str = "", figures: Collection[str] = ()
) -> None:
    """Print every row of a frame. Columns of text that are `figures` are aligned as numbers."""
    table = Table(title=title or None, title_justify="left", box=box.SIMPLE_HEAD, show_edge=False)

    def escape(text: str) -> str:
        # Here and not in the stream, so that the columns stay aligned.
        encoded = escape_controls(text).encode(console.encoding, "backslashreplace")
        return encoded.decode(console.encoding)

    for name, dtype in frame.schema.items():
        is_figure = dtype.is_numeric() or name in figures
        table.add_column(escape(name), justify="right" if is_figure else "left", overflow="fold")
    for row in frame.iter_rows():
        table.add_row(*(escape(_format_cell(value)) for value in row))
    console.print(table)


def format_table(frame: pl.DataFrame, title: str = "", figures: Collection[str] = ()) -> str:
    """The text of a table under its title. The arguments are those of `print_table`."""
    text = io.StringIO()
    print_table(make_console(file=text, force_terminal=False), frame, figures=figures)
    lines = [title] * bool(title) + text.getvalue().splitlines()
    return "\n".join(line.rstrip() for line in lines)


def format_warnings(warnings: list[str]) -> str:
    return "\n".join(f"Warning: {escape_controls(warning)}" for warning in warnings)


def _format_cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1e7 else f"{value:.7g}"
    return "NULL" if value is None else str(value)


def join_approximate(warnings: list[str]) -> list[str]:
    """Say once, after the other warnings, which components were fitted approximately."""
    fits = [match for text in warnings if (match := _APPROXIMATE.fullmatch(text))]
    # One that goes on to name a scenario stays as it is.
    fits = [fit for fit in fits if fit[2] == fits[0][2]]
    if len(fits) < 2:
        return warnings
    others = [text for text in warnings if text not in {fit[0] for fit in fits}]
    names = f"{', '.join(fit[1] for fit in fits[:-1])} and {fits[-1][1]}"
    return [*others, f"APPROXIMATE: {names} were {fits[0][2]}"]
