"""Finds people whom a stock counts twice, because some of its regions hold others."""

import json
import math

import numpy as np

from popproj.inputs.plausibility.nested_regions import MAX_CELLS, Nest, find_nests
from popproj.inputs.plausibility.stock_counts import STOCK_AXES, find_rounding
from popproj.numerics.arrays import Floats
from popproj.tables.grid import Grid
from popproj.tables.table import Table


def judge_regions(table: Table, stock: Grid) -> str | None:
    """Give a message if some regions are sums of others."""
    regions = stock.labels.get("region", ())
    if len(regions) < 3:
        return None
    people = stock.along(STOCK_AXES)
    # Years that are far apart tell the most.
    step = math.ceil(len(people) / max(1, MAX_CELLS // people[0, 0].size))
    cells = np.moveaxis(people[::-step], 1, 0).reshape(len(regions), -1)
    # A region that starts late costs its early years, and one that has ended is left out.
    is_current = np.isfinite(people[-1]).mean(axis=(1, 2)) > 0.5
    cells = np.nan_to_num(cells[:, np.isfinite(cells[is_current]).all(axis=0)])
    cells[~is_current] = 0
    row_of = {region: row for row, region in enumerate(regions)}
    listed = table.frame["region"].unique(maintain_order=True)
    in_file = np.array([row_of[region] for region in listed if region in row_of])
    orders = [in_file, np.arange(len(regions))]
    nests = find_nests(cells, orders, find_rounding(people[-1]))
    if not nests:
        return None
    return _describe_nests(
        nests, regions, np.nansum(people[-1], axis=(1, 2)), stock.labels["year"][-1]
    )


def _describe_nests(nests: list[Nest], regions: tuple[str, ...], sizes: Floats, year: int) -> str:
    """Name the largest totals, and say how to exclude all. `sizes` are the people of `year`."""
    nests = sorted(nests, key=lambda nest: -sizes[nest.total])

    def describe(nest: Nest) -> str:
        total = f"{regions[nest.total]!r} ({sizes[nest.total]:,.0f})"
        names = [repr(regions[part]) for part in nest.parts]
        if len(names) == 1:
            return f"{total} is the same as {names[0]}"
        parts = ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
        relation = "the sum" if nest.times == 1 else f"1/{nest.times} of the sum"
        return f"{total} is {relation} of {parts} ({sizes[nest.parts].sum():,.0f})"

    shown = "; ".join(map(describe, nests[:3]))
    if len(nests) > 3:
        shown += f"; and {len(nests) - 3:,} more likewise"
    totals = ", ".join(json.dumps(regions[nest.total], ensure_ascii=False) for nest in nests)
    remedy = f"Keep one level of regions in every table: set exclude.region = [{totals}]"
    if any(nest.times > 1 for nest in nests):
        remedy += ", with the other regions that hold smaller ones"
    remedy += ". For moves between regions, exclude them as origin and as destination"
    return f"people are counted more than once. In {year}, and cell by cell, {shown}. {remedy}"
