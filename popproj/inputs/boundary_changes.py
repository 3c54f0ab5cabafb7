"""Puts every table on the same regions, through a concordance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.reading.checking import read_table
from popproj.reading.totals import set_aside
from popproj.tables.grid import PLACES
from popproj.tables.schemas import CONCORDANCE
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE, Table, added_up, keys_of


@dataclass(frozen=True)
class Concordance:
    """`links` has region, new_region, weight, from_year and to_year."""

    source: str
    links: pl.DataFrame

    @classmethod
    def read(cls, data: Any) -> "Concordance":
        log = ValidationLog()
        table = read_table(data, "concordance", CONCORDANCE, log, strict=True)
        log.raise_problems()
        defaults = {"weight": 1.0, "from_year": 1000, "to_year": 2999}
        return cls(
            table.source,
            table.frame.with_columns(
                (pl.col(name).fill_null(own) if name in table.frame.columns else pl.lit(own)).alias(
                    name
                )
                for name, own in defaults.items()
            ),
        )

    def applied(self, table: Table, log: ValidationLog) -> Table:
        """A region and year that it does not name stay as they are."""
        frame, places = table.frame, [name for name in PLACES if name in table.frame.columns]
        links = self._by_year(frame["year"].unique())
        named = sorted(
            {own for place in places for own in frame[place].unique()} & {*links["region"]}
        )
        if not named:
            return table
        if len(places) == 2:
            frame = pl.concat([frame, _unrecorded(frame, links)], how="diagonal")
        for place in places:
            frame = frame.join(
                links.rename({"region": place}),
                on=[place, "year"],
                how="left",
                maintain_order="left_right",
            )
            weight = pl.col("weight").fill_null(1)
            doubt = (
                [pl.col(SUPPRESSION_VARIANCE) * weight**2]
                if SUPPRESSION_VARIANCE in frame.columns
                else []
            )
            frame = frame.with_columns(
                pl.coalesce("new_region", place).alias(place), pl.col("count") * weight, *doubt
            )
            frame = frame.drop("new_region", "weight")
        log.warn(
            table.source, f"{listing([*map(repr, named)])} is merged or split as {self.source} says"
        )
        return replace(table, frame=added_up(frame, keys_of(frame)))

    def _by_year(self, years: pl.Series) -> pl.DataFrame:
        links = self.links.join(years.sort().to_frame(), how="cross").filter(
            pl.col("year").is_between("from_year", "to_year")
        )
        sums = links.group_by("region", "year", maintain_order=True).agg(
            ROW, pl.col("weight").sum()
        )
        for region, year, rows, total in (
            sums.filter((pl.col("weight") - 1).abs() > 1e-3).head(1).iter_rows()
        ):
            fault = f"the weights of {region!r} add up to {total:g} in {year}"
            raise refuse(self.source, fault, "Make them add up to 1, so that nobody is lost", rows)
        weight = pl.col("weight") / pl.col("weight").sum().over("region", "year")
        return links.select("region", "year", "new_region", weight)


def _unrecorded(flows: pl.DataFrame, links: pl.DataFrame) -> pl.DataFrame:
    """Moves between the parts of a split region were moves within it: unknown, unless given."""
    split = (
        links.filter(pl.len().over("region", "year") > 1).select("year", origin="region").unique()
    )
    cells = flows.select(ROW, *keys_of(flows, "destination")).unique(
        keys_of(flows, "destination"), keep="first", maintain_order=True
    )
    within = cells.join(split, on=["year", "origin"]).with_columns(destination="origin")
    return within.join(flows, on=keys_of(flows), how="anti")


def from_starts(table: Table, starts: Mapping[str, int], log: ValidationLog) -> Table:
    """Before a region starts, its counts are unknown and not zero."""
    frame, places = table.frame, [name for name in PLACES if name in table.frame.columns]
    if not starts or not places:
        return table
    regions = pl.concat([frame[place] for place in places]).unique().drop_nulls().sort()
    for name in starts.keys() - set(regions):
        raise refuse(
            table.source, f"starts names {name!r}, which is not here", suggestion(name, regions)
        )
    is_early = pl.any_horizontal(
        pl.col("year") < pl.col(place).replace_strict(starts, default=0) for place in places
    )
    if total := frame.filter(is_early)["count"].sum():
        log.warn(table.source, f"{total:,.0f} counted before their region starts are set aside")
    blanks = (
        frame.filter(pl.col("year") < max(starts.values()))
        .select(keys_of(frame, *places))
        .unique(maintain_order=True)
    )
    for place in places:
        blanks = blanks.join(regions.alias(place).to_frame(), how="cross")
    blanks = blanks.filter(is_early).with_columns(pl.lit(0, pl.UInt32).alias(ROW))
    return replace(table, frame=pl.concat([frame.filter(~is_early), blanks], how="diagonal"))


def warn_of_late_regions(table: Table, log: ValidationLog) -> None:
    place = next((name for name in PLACES if name in table.frame.columns), None)
    if place:
        firsts = table.frame.group_by(place).agg(
            pl.col("year").min(), size=pl.len() / pl.col("year").n_unique()
        )
        late = firsts.filter(
            pl.col("year") > pl.col("year").min(), pl.col("size") > pl.col("size").max() / 2
        ).sort(place)
        if names := [f"{name!r} ({year})" for name, year, _ in late.iter_rows()]:
            message = f"{listing(names)} has no rows in the first years, which counts as zero"
            log.warn(table.source, f"{message}. If it did not exist, give starts in [regions]")


def without_nation(tables: dict[str, Table], log: ValidationLog) -> dict[str, Table]:
    """Sets aside a region that is the sum of the others in the first table with regions."""
    owner = next((own for own in tables.values() if "region" in own.frame.columns), None)
    if owner is None or (nation := _nation(owner.frame)) is None:
        return tables
    kept = {}
    for name, table in tables.items():
        for place in (own for own in PLACES if own in table.frame.columns):
            regions = table.frame[place].unique().to_list()
            if nation in regions:
                table = set_aside(
                    table, place, nation, [own for own in regions if own != nation], log
                )
        kept[name] = table
    return kept


def _nation(frame: pl.DataFrame) -> str | None:
    sizes = frame.group_by("region").agg(pl.col("count").sum()).sort("count", "region")
    if sizes.height < 3 or not np.isclose(
        2 * sizes["count"][-1], float(sizes["count"].sum()), rtol=0.002
    ):
        return None
    others, counts = keys_of(frame, "region"), pl.col("count")
    own = frame.with_columns(
        excess=(2 * counts - counts.sum().over(others)).abs(),
        runner_up=counts.top_k(2).min().over(others) / counts,
    ).filter(region=sizes["region"][-1])
    # Regions in fixed proportion, as in made-up data, can add up by coincidence.
    varies = (own["runner_up"].drop_nans().std() or 0) > 0.002  # type: ignore[operator]
    return (
        sizes["region"][-1]
        if varies and own["excess"].sum() < 0.002 * float(own["count"].sum())
        else None
    )
