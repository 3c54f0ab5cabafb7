"""The findings in plain words."""

import polars as pl

from popproj.report.figures import REST, Figures


def findings(figures: Figures) -> dict[str, list[str]]:
    """A few sentences for each area."""
    base, end = figures.settings["base_year"], figures.settings["end_year"]
    fans = figures.fans.drop_nulls("median").partition_by("area", as_dict=True)
    growth = (
        figures.growth.group_by("area", "part").agg(pl.col("value").mean()).sort("area", "part")
    )
    ends = (
        figures.accounts.sort("year")
        .group_by("area", "trajectory")
        .agg(grows=pl.col("population_end").last() > pl.col("population_start").first())
    )
    chances = dict(ends.group_by("area").agg(pl.col("grows").mean()).iter_rows())
    is_old = pl.col("age") >= 65
    old = figures.pyramids.group_by("area").agg(
        pl.col(own).filter(is_old).sum() / pl.col(own).sum() for own in ("observed", "median")
    )
    sentences = {}
    for area, before, after in old.fill_nan(None).iter_rows():
        own = fans[area,]
        first, last = own.filter(measure="population")[[0, -1]].to_dicts()
        lines = [
            f"The population goes from {first['median']:,.0f} in {base} "
            f"to about {_people(last['median'])} in {end}."
            + _interval(last, " There is an 80% chance that it will be between {} and {}."),
        ]
        if last["q10"] < last["q90"]:
            lines.append(
                f"The chance that it will be larger than in {base} is {_chance(chances[area])}."
            )
        if parts := [
            f"{_signed(value)} from {part.lower()}"
            for _, part, value in growth.filter(area=area).iter_rows()
        ]:
            lines.append(f"The mean change in a year is {_listed(parts)}.")
        if before is not None and after is not None:
            lines.append(
                f"People of 65 and over are {before:.0%} in {base}, and about {after:.0%} in {end}."
            )
        for row in own.filter(measure="tfr").tail(1).to_dicts():
            bounds = f" (80% interval {row['q10']:.2f} to {row['q90']:.2f})" * (
                row["q10"] < row["q90"]
            )
            lines.append(
                f"By then, total fertility is about {row['median']:.2f} children per woman{bounds}."
            )
        sources = figures.uncertainty.filter(
            pl.col("part") != REST, pl.col("value") > 0.2, area=area, year=end
        )
        for _, _, part, share in sources.top_k(1, by="value").iter_rows():
            lines.append(
                f"The largest source of uncertainty is {part.lower()}, "
                f"with {share:.0%} of the variance."
            )
        sentences[area] = lines
    return sentences


def _people(count: float) -> str:
    return f"{float(f'{count:.3g}'):,.0f}"


def _signed(count: float) -> str:
    return ("+" if count >= 0 else "\u2212") + _people(abs(count))


def _interval(row: dict[str, float], text: str) -> str:
    return text.format(_people(row["q10"]), _people(row["q90"])) if row["q10"] < row["q90"] else ""


def _chance(share: float) -> str:
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
