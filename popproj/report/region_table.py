"""Tabulates every region's headline figures, for the page and for the CSV file that it saves."""

from typing import NamedTuple

import polars as pl

from popproj.report.figures import Figures
from popproj.report.wording import MINUS
from popproj.tables.saving import escape_formulas


class RegionRow(NamedTuple):
    """`labels` are the region and any name. Each cell has a number to sort by, and its text."""

    labels: list[str]
    cells: list[tuple[float | None, str]]
    csv: str


class RegionTable(NamedTuple):
    """A row for each of `Figures.areas`. `csv` is the header's line."""

    labels: list[str]
    headings: list[str]
    csv: str
    rows: list[RegionRow]


def tabulate_regions(figures: Figures, names: dict[str, str]) -> RegionTable:
    """`names` has the name of each region that is known by a code."""
    base, end = figures.settings["base_year"], figures.settings["end_year"]
    columns = {
        f"People in {base}": ("base", 0),
        f"People in {end}": ("median", 0),
        "80% interval, from": ("q10", 0),
        "80% interval, to": ("q90", 0),
        "Growth, %": ("growth", 1),
        "Chance of decline, %": ("decline", 0),
        f"Aged 65+ in {base}, %": ("old_base", 1),
        f"Aged 65+ in {end}, %": ("old_end", 1),
        figures.labels.mark("Net migration a year", "net_migration"): ("net_migration", 0),
    }
    labels = {"Region": pl.col("area")}
    if names:
        labels["Name"] = pl.col("area").replace_strict(names, default=None)
    numbers = {
        heading: pl.col(name).round(digits).cast(pl.Float64 if digits else pl.Int64)
        for heading, (name, digits) in columns.items()
    }
    frame = figures.headlines.select(**labels, **numbers)
    safe, _ = escape_formulas(frame)
    rows = [
        RegionRow(
            [label or "" for label in row[: len(labels)]],
            [(value, _format(value)) for value in row[len(labels) :]],
            safe[index].write_csv(include_header=False),
        )
        for index, row in enumerate(frame.iter_rows())
    ]
    return RegionTable(list(labels), list(columns), safe.clear().write_csv(), rows)


def _format(value: float | None) -> str:
    return "" if value is None else f"{value + 0:,}".replace("-", MINUS)
