"""Describes a projection's main findings in sentences."""

import polars as pl

from popproj.report.account_summaries import UNEXPLAINED
from popproj.report.figures import FIGURE_OF, Figures


def describe_findings(figures: Figures) -> dict[str, list[str]]:
    """Return a few sentences for each area."""
    base, end = figures.settings["base_year"], figures.settings["end_year"]
    fans = figures.fans.drop_nulls("median").partition_by("area", as_dict=True)
    growth = (
        figures.growth.group_by("area", "part").agg(pl.col("value").mean()).sort("area", "part")
    )
    growth_probabilities = dict(figures.summaries.chance_of_growth.iter_rows())
    is_old = pl.col("age") >= 65
    old_shares = figures.pyramids.group_by("area").agg(
        pl.col(column).filter(is_old).sum() / pl.col(column).sum()
        for column in ("observed", "median")
    )

    def name_part(part: str) -> str:
        return figures.labels.mark(part.lower(), FIGURE_OF.get(part, part))

    sentences, fertility = {}, figures.labels.mark("total fertility", "tfr")
    if "population" not in figures.fans["measure"]:
        return {area: ["There is nobody in any year."] for area in figures.areas}
    for area, base_share, end_share in old_shares.fill_nan(None).iter_rows():
        area_fans = fans[area,]
        first, last = area_fans.filter(measure="population")[[0, -1]].to_dicts()
        lines = [
            f"The population goes from {first['median']:,.0f} in {base} "
            f"to about {_format_people(last['median'])} in {end}."
            + _format_interval(last, " There is an 80% chance that it will be between {} and {}."),
        ]
        if last["q10"] < last["q90"]:
            lines.append(
                f"The chance that it will be larger than in {base} is "
                f"{_format_probability(growth_probabilities[area])}."
            )
        if parts := [
            f"{_format_signed(value)} from {name_part(part)}"
            for _, part, value in growth.filter(area=area).iter_rows()
        ]:
            lines.append(f"The mean change in a year is {_join_with_and(parts)}.")
        if base_share is not None and end_share is not None:
            lines.append(
                f"People of 65 and over are {base_share:.0%} in {base}, "
                f"and about {end_share:.0%} in {end}."
            )
        for row in area_fans.filter(measure="tfr").tail(1).to_dicts():
            bounds = f" (80% interval {row['q10']:.2f} to {row['q90']:.2f})" * (
                row["q10"] < row["q90"]
            )
            lines.append(
                f"By then, {fertility} is about {row['median']:.2f} children per woman{bounds}."
            )
        sources = figures.uncertainty.filter(
            pl.col("part") != UNEXPLAINED, pl.col("value") > 0.2, area=area, year=end
        )
        for _, _, part, share in sources.top_k(1, by="value").iter_rows():
            lines.append(
                f"The largest source of uncertainty is {name_part(part)}, "
                f"with {share:.0%} of the variance."
            )
        sentences[area] = lines
    return sentences


def _format_people(count: float) -> str:
    """Format a count to three significant figures."""
    return f"{float(f'{count:.3g}'):,.0f}"


def _format_signed(count: float) -> str:
    return ("+" if count >= 0 else "\u2212") + _format_people(abs(count))


def _format_interval(row: dict[str, float], text: str) -> str:
    """Fill `text` with the 80% interval, or return "" if the interval has no width."""
    return (
        text.format(_format_people(row["q10"]), _format_people(row["q90"]))
        if row["q10"] < row["q90"]
        else ""
    )


def _format_probability(share: float) -> str:
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def _join_with_and(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
