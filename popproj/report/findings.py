"""Describes a projection's main findings in sentences."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from popproj.report.account_summaries import UNEXPLAINED
from popproj.report.figures import FIGURE_OF, Figures
from popproj.report.wording import (
    format_people,
    format_probability,
    format_signed,
    join_with_and,
)


def describe_findings(figures: Figures) -> dict[str, list[str]]:
    """Return a few sentences for each area."""
    if "population" not in figures.fans["measure"]:
        return {area: ["There is nobody in any year."] for area in figures.areas}
    return {
        row["area"]: list(_describe_area(figures, row))
        for row in figures.headlines.iter_rows(named=True)
    }


def _describe_area(figures: Figures, row: dict[str, Any]) -> Iterator[str]:
    """The sentences for one row of `Figures.headlines`."""
    base, end = figures.settings["base_year"], figures.settings["end_year"]

    def name_part(part: str) -> str:
        return figures.labels.mark(part.lower(), FIGURE_OF.get(part, part))

    change = (
        f"The population goes from {row['base']:,.0f} in {base} "
        f"to about {format_people(row['median'])} in {end}."
    )
    if row["q10"] < row["q90"]:
        bounds = f"{format_people(row['q10'])} and {format_people(row['q90'])}"
        yield f"{change} There is an 80% chance that it will be between {bounds}."
        yield (
            f"The chance that it will be larger than in {base} is "
            f"{format_probability(row['grows'])}."
        )
    else:
        yield change
    growth = figures.growth.filter(area=row["area"]).group_by("part").agg(pl.mean("value"))
    if parts := [
        f"{format_signed(value)} from {name_part(part)}"
        for part, value in growth.sort("part").iter_rows()
    ]:
        sentence = f"The mean change in a year is {join_with_and(parts)}."
        mean = row["base"] + (end - base) * float(growth["value"].sum())
        # A reader who adds up the parts would otherwise find that they miss the median.
        if mean > 1.02 * row["median"] > 0:
            sentence += (
                f" That leads to a mean of {format_people(mean)}, which is above the median "
                "because some futures grow very fast."
            )
        yield sentence
    if row["old_base"] is not None and row["old_end"] is not None:
        yield (
            f"People of 65 and over are {row['old_base']:.0f}% in {base}, "
            f"and about {row['old_end']:.0f}% in {end}."
        )
    sources = figures.uncertainty.filter(
        pl.col("part") != UNEXPLAINED, pl.col("value") > 0.2, area=row["area"], year=end
    )
    for _, _, part, share in sources.top_k(1, by="value").iter_rows():
        yield (
            f"The largest source of uncertainty is {name_part(part)}, "
            f"with {share:.0%} of the variance."
        )
