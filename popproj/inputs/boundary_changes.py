"""Puts every table on the same regions, despite boundary changes and national totals."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.reading.checking import read_table
from popproj.reading.totals.removing import check_and_remove_totals
from popproj.tables.grid import PLACES
from popproj.tables.schemas import CONCORDANCE
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE, Table, keys_of, sum_counts


@dataclass(frozen=True)
class Concordance:
    """A map from old regions to new ones, with the share of each that goes to each.

    `links` has the columns region, new_region, weight, from_year and to_year.
    """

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
                (
                    pl.col(name).fill_null(default)
                    if name in table.frame.columns
                    else pl.lit(default)
                ).alias(name)
                for name, default in defaults.items()
            ),
        )

    def apply(self, table: Table, log: ValidationLog) -> Table:
        """Convert a table to the new regions. Regions and years with no link stay as they are."""
        frame, places = table.frame, [name for name in PLACES if name in table.frame.columns]
        links = self._links_by_year(frame["year"].unique())
        linked_regions = sorted(
            {region for place in places for region in frame[place].unique()} & {*links["region"]}
        )
        if not linked_regions:
            return table
        if len(places) == 2:
            frame = pl.concat([frame, _unrecorded_flows(frame, links)], how="diagonal")
        for place in places:
            frame = frame.join(
                links.rename({"region": place}),
                on=[place, "year"],
                how="left",
                maintain_order="left_right",
            )
            weight = pl.col("weight").fill_null(1)
            variance = (
                [pl.col(SUPPRESSION_VARIANCE) * weight**2]
                if SUPPRESSION_VARIANCE in frame.columns
                else []
            )
            frame = frame.with_columns(
                pl.coalesce("new_region", place).alias(place), pl.col("count") * weight, *variance
            )
            frame = frame.drop("new_region", "weight")
        log.warn(
            table.source,
            f"{listing([*map(repr, linked_regions)])} is merged or split as {self.source} says",
        )
        return replace(table, frame=sum_counts(frame, keys_of(frame)))

    def add_absent(self, totals: Table, log: ValidationLog) -> Table:
        """Add a blank for each absent part of a merged region, so that its total is unknown."""
        frame, keys = totals.frame, ["region", "year"]
        links = self._links_by_year(frame["year"].unique())
        merging = links.filter(pl.col("region") != pl.col("new_region")).join(frame, keys, "semi")
        absent = links.join(merging, ["new_region", "year"], "semi").join(frame, keys, "anti")
        if absent.is_empty():
            return totals
        regions = [repr(region) for region in absent["region"].unique().sort()]
        message = (
            f"{listing(regions)} has no total in {listing(sorted(set(absent['year'])))}, so the "
            f"regions that it joins have none. If it did not exist then, give to_year or "
            f"from_year in {self.source}"
        )
        log.warn(totals.source, message)
        blanks = (
            absent.select(keys).unique().sort(keys).with_columns(pl.lit(0, pl.UInt32).alias(ROW))
        )
        return replace(totals, frame=pl.concat([frame, blanks], how="diagonal"))

    def _links_by_year(self, years: pl.Series) -> pl.DataFrame:
        """The links in force in each year, with weights that add up to exactly one."""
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


def _unrecorded_flows(flows: pl.DataFrame, links: pl.DataFrame) -> pl.DataFrame:
    """Blank rows for the moves within each region that is split, unless the table has them.

    These become moves between the region's parts, which are unknown and not zero.
    """
    split = (
        links.filter(pl.len().over("region", "year") > 1).select("year", origin="region").unique()
    )
    cells = flows.select(ROW, *keys_of(flows, "destination")).unique(
        keys_of(flows, "destination"), keep="first", maintain_order=True
    )
    within = cells.join(split, on=["year", "origin"]).with_columns(destination="origin")
    return within.join(flows, on=keys_of(flows), how="anti")


def blank_before_starts(table: Table, starts: Mapping[str, int], log: ValidationLog) -> Table:
    """Make a region's counts unknown, and not zero, in the years before it starts."""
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
    """Warn of regions that have no rows in the first years, and so may not have existed."""
    place = next((name for name in PLACES if name in table.frame.columns), None)
    if place:
        first_years = table.frame.group_by(place).agg(
            pl.col("year").min(), size=pl.len() / pl.col("year").n_unique()
        )
        late = first_years.filter(
            pl.col("year") > pl.col("year").min(), pl.col("size") > pl.col("size").max() / 2
        ).sort(place)
        if names := [f"{name!r} ({year})" for name, year, _ in late.iter_rows()]:
            message = f"{listing(names)} has no rows in the first years, which counts as zero"
            log.warn(table.source, f"{message}. If it did not exist, give starts in [regions]")


def drop_areas(tables: dict[str, Table], log: ValidationLog) -> dict[str, Table]:
    """Drop from every table the regions that any table showed to be sums of others.

    Small counts may not prove that in each table alone.
    """
    areas = {area: parts for table in tables.values() for area, parts in table.areas.items()}
    kept = {}
    for name, table in tables.items():
        places = [column for column in PLACES if column in table.frame.columns]
        for place in places if areas else ():
            regions = {*table.frame[place].unique()}
            present = {area: _find_parts(area, areas, regions) for area in areas if area in regions}
            if present := {area: parts for area, parts in present.items() if parts}:
                # Moves within an area are in its parts' rows, and seldom in its own.
                table = check_and_remove_totals(
                    table, place, present, log, is_lenient=len(places) > 1, is_rounded=True
                )
        kept[name] = table
    return kept


def _find_parts(area: str, areas: Mapping[str, Sequence[str]], regions: set[str]) -> list[str]:
    """The largest of `regions` that make up an area."""
    others = {name: parts for name, parts in areas.items() if name != area}
    return [
        found
        for part in areas.get(area, ())
        for found in ([part] if part in regions else _find_parts(part, others, regions))
    ]


def drop_sum_of_regions(totals: Table, regions: Collection[str], log: ValidationLog) -> Table:
    """Drop from a table of totals a region that is not in `regions`, and is the sum of the rest."""
    for name in sorted({*totals.frame["region"]} - {*regions}):
        is_whole = pl.col("region") == name
        sums = totals.frame.group_by("year").agg(
            whole=pl.col("count").filter(is_whole).sum(),
            parts=pl.col("count").filter(~is_whole).sum(),
        )
        parts = sorted({*totals.frame["region"]} - {name})
        agrees = (sums["whole"] > 0) & (
            (sums["whole"] - sums["parts"]).abs() < 0.002 * sums["whole"]
        )
        # Beside a single region of the same size, it is more likely a misspelling.
        if len(parts) > 1 and agrees.any():
            return check_and_remove_totals(totals, "region", {name: parts}, log)
    return totals
