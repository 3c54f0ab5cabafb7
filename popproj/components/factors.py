"""Checks a forecast's frames against the request, and turns them into arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from popproj.components.contract import FactorFrames, Forecast, Request
from popproj.components.factor_checks import factor_grid
from popproj.components.probabilities import as_rates, as_shares_of_cohorts, check_child_shares
from popproj.demography.history import History
from popproj.errors import refuse
from popproj.numerics.sparse_matrices import MOST_REGIONS_FOR_DENSE_ONES, Matrices, SparseMatrices
from popproj.tables.grid import (
    DIMENSIONS,
    GROUPS,
    Grid,
    SparseGrid,
    all_pairs,
    product,
    shape_of,
)


@dataclass(frozen=True)
class Factors:
    """A checked forecast. Its grids agree on their labels, which follow the request's order."""

    grids: tuple[Grid, ...]
    kind: str
    age_shift: float
    from_life_table: bool | None = False

    @property
    def labels(self) -> dict[str, tuple[Any, ...]]:
        return {name: levels for grid in self.grids for name, levels in grid.labels.items()}

    def times(self, grid: Grid) -> "Factors":
        return replace(self, grids=(*self.grids, grid))

    def of_group(self, group: str) -> "Factors":
        """One group's forecast, without the dimension `subgroup`."""
        grids = (
            grid.select("subgroup", [group]).sum_to(grid.labels.keys() - {"subgroup"})
            if "subgroup" in grid.labels
            else grid
            for grid in self.grids
        )
        return replace(self, grids=tuple(grids))

    def migration_factors(self, regions: tuple[str, ...]) -> tuple[Grid, Grid, Grid]:
        """Group the factors of internal migration into three: origin, pair and destination."""
        origin = [Grid({"origin": regions}, np.ones(len(regions)))]
        pair: list[Grid] = []
        destination = [origin[0].rename(origin="destination")]
        for grid in self.grids:
            if "destination" not in grid.labels:
                origin.append(grid)
            else:
                (pair if "origin" in grid.labels else destination).append(grid)
        ends = ("origin", "destination")
        if not pair and len(regions) > MOST_REGIONS_FOR_DENSE_ONES:
            pair = [SparseGrid(dict.fromkeys(ends, regions), SparseMatrices.of_ones(len(regions)))]
        if len(pair) != 1 or not isinstance(pair[0], SparseGrid):
            pair = [all_pairs(ends, regions), *pair]
        return product(origin), product(pair), product(destination)

    def product_by_region(self, component: str, regions: tuple[str, ...]) -> Grid:
        """The product of the factors. For internal migration it is summed over destinations."""
        if component != "internal_migration":
            return product(self.grids)
        origin, pair, destination = self.migration_factors(regions)
        return product([origin, _sum_over_destinations(pair, destination)]).rename(origin="region")


def _pairs_by_year(pair: Grid) -> Matrices:
    """A factor without sexes or ages, as [trajectory or 1, year or 1, origin, destination]."""
    if isinstance(pair, SparseGrid):
        return pair.by_year
    return pair.along(("trajectory", "year", "origin", "destination"))


def _sum_over_destinations(pair: Grid, destination: Grid) -> Grid:
    """Sum the product over destinations, without forming it if the pairs have only places."""
    if {"subgroup", "sex", "age"} & pair.labels.keys():
        both = product([pair, destination])
        return both.sum_to(both.labels.keys() - {"destination"})
    weights = destination.along(("trajectory", "year", "destination", "subgroup", "sex", "age"))
    total = _pairs_by_year(pair) @ weights.reshape(*weights.shape[:3], -1)
    found = {**pair.labels, **destination.labels}
    labels = {name: found[name] for name in DIMENSIONS if name in found and name != "destination"}
    return Grid(labels, total.reshape(shape_of(labels)))


def read_factors(forecast: Forecast, request: Request, history: History, source: str) -> Factors:
    """Check a forecast, and convert its factors to grids and its probabilities to rates.

    Raises an InputError that names `source` if the forecast breaks the contract.
    """
    if not isinstance(forecast, Forecast) or not len(forecast.factors):
        raise refuse(source, "it gave no factors", "Return Forecast([frame, ...])")
    if forecast.kind not in ("rate", "count", "probability"):
        raise refuse(
            source, f"its kind is {forecast.kind!r}", 'Use "rate", "count" or "probability"'
        )
    if forecast.from_life_table and (request.component != "mortality" or forecast.kind == "count"):
        raise refuse(source, "only death rates can be from a life table", "Remove life_table")
    grids = tuple(factor_grid(part, request, history, source) for part in parts_of(forecast))
    if len({grid.labels["age"] for grid in grids if "age" in grid.labels}) > 1:
        raise refuse(source, "its factors have different age groups", "Give them the same ones")
    component, age_shift = request.component, forecast.age_shift
    if component == "child_subgroup":
        shares = check_child_shares(product(grids), forecast.kind, history.groups, source)
        return Factors((shares,), "rate", age_shift)
    if component == "subgroup_change":
        grids = (*grids, all_pairs(GROUPS, history.groups))
    if forecast.kind != "probability":
        return Factors(grids, forecast.kind, age_shift, forecast.from_life_table)
    if component in ("fertility", "immigration"):
        raise refuse(source, f"{component} has no probabilities", "Give rates or counts")
    if request.formula == "linear":
        grids, age_shift = as_shares_of_cohorts(grids, age_shift, component, source)
    else:
        if component == "internal_migration":
            grids = (*grids, all_pairs(("origin", "destination"), history.regions))
        grids = (as_rates(product(grids), age_shift, source),)
    return Factors(grids, "rate", age_shift, forecast.from_life_table)


def parts_of(forecast: Forecast) -> Sequence[pl.DataFrame | Grid]:
    """A forecast's factors as they were given, without converting grids to frames."""
    factors = getattr(forecast, "factors", ())
    return factors.parts if isinstance(factors, FactorFrames) else factors
