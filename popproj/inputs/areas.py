"""Reads the hierarchy: the areas that hold the regions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from popproj.errors import ValidationLog, listing, suggestion
from popproj.numerics.arrays import Floats
from popproj.reading.checking import read_table
from popproj.store.layout import ALL_REGIONS
from popproj.tables.grid import Grid
from popproj.tables.schemas import AREA, HIERARCHY
from popproj.tables.table import ROW


@dataclass(frozen=True)
class Areas:
    """Every area with its regions. Each region is an area too, and so is `ALL_REGIONS`.

    `frame` has the rows of the results table `areas`.
    """

    regions: tuple[str, ...]
    frame: pl.DataFrame

    @property
    def names(self) -> list[str]:
        return self.frame["area"].unique(maintain_order=True).to_list()

    def weights(self, names: Sequence[str]) -> Floats:
        """The share of each region that lies in each of these areas, [area, region]."""
        rows = self.frame.filter(pl.col("area").is_in(names))
        labels = {"area": tuple(names), "region": self.regions}
        return Grid.from_frame(rows, labels, "weight", 0.0).values


class _HierarchyRow(NamedTuple):
    """A row of the hierarchy: a share of a region or area, and the areas that hold it."""

    weight: float
    areas: list[str]


def read_areas(hierarchy: Any, regions: tuple[str, ...], log: ValidationLog) -> Areas:
    """List each area's regions once, with the share of each that it holds."""
    parts: dict[str, list[_HierarchyRow]] = {}
    if hierarchy is not None:
        parts = _read_hierarchy(hierarchy, regions, log)
    shares = {name: {name: 1.0} for name in {*regions, *parts}}
    # Each round follows one more link, so this ends even if an area is its own parent.
    for _ in parts:
        earlier = shares
        shares = {name: _share_out(parts.get(name, []), earlier) | {name: 1.0} for name in earlier}
        if shares == earlier:
            break
    rows = [
        (area, region, weight)
        for region in regions
        for area, weight in sorted((shares[region] | {ALL_REGIONS: 1.0}).items())
    ]
    return Areas(regions, pl.DataFrame(rows, schema=["area", "region", "weight"], orient="row"))


def _share_out(parts: list[_HierarchyRow], shares: dict[str, dict[str, float]]) -> dict[str, float]:
    """The share of a place in each area, given its parts and the shares of their areas."""
    totals: dict[str, float] = {}
    for part in parts:
        reached = [shares.get(area, {area: 1.0}) for area in part.areas]
        for area in {area for further in reached for area in further}:
            # However many paths lead from a part to an area, it is there once.
            share = part.weight * max(further.get(area, 0.0) for further in reached)
            totals[area] = min(round(totals.get(area, 0.0) + share, 12), 1.0)
    return totals


def _read_hierarchy(
    data: Any, regions: tuple[str, ...], log: ValidationLog
) -> dict[str, list[_HierarchyRow]]:
    """Read the parts of each region or area."""
    table = read_table(data, "hierarchy", HIERARCHY, log, further=AREA)
    columns = [name for name in table.frame.columns if name not in (ROW, "region", "weight")]
    weight = pl.col("weight").fill_null(1) if "weight" in table.frame.columns else pl.lit(1.0)
    rows = table.frame.select(ROW, "region", weight.alias("weight"), *columns).rows()
    parts: dict[str, list[_HierarchyRow]] = {}
    for _, child, share, *areas in rows:
        parts.setdefault(child, []).append(_HierarchyRow(share, [*filter(None, areas)]))
    known = {*regions, *(area for _, _, _, *areas in rows for area in areas if area)}
    for row, child, *_ in rows:
        if child not in known:
            fault = f"{child!r} is neither a region nor an area"
            log.problem(table.source, fault, suggestion(child, known), [row])
    for name in columns:
        numbers = table.frame[name].cast(pl.Float64, strict=False)
        if ((numbers > 0) & (numbers < 1)).any():
            fault = f"the column {name} has shares, which would be taken for names of areas"
            log.problem(table.source, fault, "Name it weight, or remove it")
    sums = {name: sum(part.weight for part in found if part.areas) for name, found in parts.items()}
    if unassigned := [repr(region) for region in regions if not sums.get(region)]:
        log.warn(table.source, f"{listing(unassigned)} is in no area")
    if uneven := [
        f"{name!r} ({total:g})" for name, total in sums.items() if abs(total - round(total)) > 1e-3
    ]:
        message = f"the weights of {listing(uneven)} do not add up to 1"
        log.warn(table.source, f"{message}, so the areas do not add up to the country")
    return parts
