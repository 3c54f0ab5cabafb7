"""Checks a forecast's frames against the request, and turns them into arrays."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from popproj.components.contract import FactorFrames, Forecast, Request
from popproj.components.probabilities import as_rates, as_shares_of_cohorts, check_child_shares
from popproj.demography.history import History
from popproj.errors import listing, refuse
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.sparse_matrices import MOST_REGIONS_FOR_DENSE_ONES, Matrices, SparseMatrices
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import (
    DIMENSIONS,
    GROUPS,
    Grid,
    Labels,
    SparseGrid,
    all_pairs,
    describe_cell,
    dimensions_of,
    key_frame,
    positions,
    product,
    shape_of,
)
from popproj.tables.schemas import GROUP_COMPONENTS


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


def factor_grid(
    frame: pl.DataFrame | Grid, request: Request, history: History, source: str
) -> Grid:
    """One factor's values for exactly the cells of the request."""
    if isinstance(frame, Grid):
        if _is_as_requested(frame.labels, request, history):
            if isinstance(frame, SparseGrid) and frame.matrices.is_valid:
                return frame
            return _check_values(frame.labels, frame.values, source)
        frame = frame.to_frame()
    labels = check_columns(frame, request, history, source)
    values: Floats = frame["value"].cast(pl.Float64).to_numpy()
    if not _is_canonical(frame, labels):
        values = _reorder_values(frame, labels, source)
    return _check_values(labels, values, source)


def _check_values(labels: Labels, values: Floats, source: str) -> Grid:
    """Check that values are finite and not negative, and return them as a grid."""
    # NaN fails both comparisons.
    if not (values.min() >= 0 and values.max() < np.inf):
        position = int(np.argmin(np.isfinite(values) & (values >= 0)))
        cell = describe_cell(labels, position) or "all cells"
        fault = f"the value for {cell} is {values.flat[position]}"
        raise refuse(source, fault, "Give every cell a finite value of at least 0")
    return Grid(labels, values.reshape(shape_of(labels)))


def _is_as_requested(labels: Labels, request: Request, history: History) -> bool:
    expected = _requested_labels(request, history)
    if "age" in labels:
        with suppress(ValueError):
            expected["age"] = AgeGroups.from_labels(labels["age"]).labels
    return list(labels.items()) == [
        (name, expected.get(name)) for name in DIMENSIONS if name in labels
    ]


def _requested_labels(request: Request, history: History) -> dict[str, tuple[Any, ...]]:
    expected: dict[str, tuple[Any, ...]] = {
        "trajectory": tuple(request.trajectories),
        "year": request.years,
    }
    places = ("origin", "destination") if request.component == "internal_migration" else ("region",)
    expected |= dict.fromkeys(places, history.regions)
    if history.groups:
        expected |= dict.fromkeys(
            GROUPS[: 1 + (request.component in GROUP_COMPONENTS)], history.groups
        )
    if request.component not in ("fertility", "child_subgroup"):
        expected["sex"] = history.sexes
    return expected


def check_columns(frame: pl.DataFrame, request: Request, history: History, source: str) -> Labels:
    """Check a factor's columns, and return the labels that its dimensions must have."""
    expected = _requested_labels(request, history)
    remedy = f"Give a Polars frame with numbers in `value`, and any of {', '.join(expected)}, age"
    if not isinstance(frame, pl.DataFrame) or not frame.schema.get("value", pl.Null).is_numeric():
        raise refuse(source, "a factor has no numeric column `value`", remedy)
    if unknown := [name for name in frame.columns if name not in (*expected, "age", "value")]:
        raise refuse(
            source, f"a factor of {request.component} has a column {listing(unknown)}", remedy
        )
    if frame.is_empty():
        raise refuse(source, "a factor has no rows", remedy)
    if "age" in frame.columns:
        try:
            expected["age"] = AgeGroups.from_labels(frame["age"].unique()).labels
        except ValueError as error:
            raise refuse(source, str(error), "Give adjoining age groups") from None
    return {name: expected[name] for name in dimensions_of(frame)}


def _is_canonical(frame: pl.DataFrame, labels: Labels) -> bool:
    """Whether the frame already has exactly one row for each cell, in the grid's order."""
    return frame.height == math.prod(shape_of(labels)) and all(
        frame[key.name].dtype == key.dtype
        and frame[key.name].to_physical().equals(key.to_physical())
        for key in key_frame(labels)
    )


def _reorder_values(frame: pl.DataFrame, labels: Labels, source: str) -> Floats:
    """Put a frame's values in the grid's order, and check that each cell has one row."""
    for name in {"trajectory", "year"} & labels.keys():
        if not frame[name].dtype.is_integer():
            raise refuse(source, f"{name} is of type {frame[name].dtype}", "Give whole numbers")
        frame = frame.filter(pl.col(name).cast(pl.Int64).is_in(labels[name]))
    try:
        row_positions = positions(frame, labels)
    except KeyError as error:
        name, label = error.args
        raise refuse(
            source, f"{name} {label!r} is unknown", f"Use {listing(labels[name])}"
        ) from None
    _check_one_row_a_cell(row_positions, labels, source)
    values = np.zeros(math.prod(shape_of(labels)))
    values[row_positions] = frame["value"].cast(pl.Float64).to_numpy()
    return values


def _check_one_row_a_cell(row_positions: Integers, labels: Labels, source: str) -> None:
    """Refuse rows, given as positions in the flattened grid, that miss a cell or repeat one."""
    rows = np.bincount(row_positions, minlength=math.prod(shape_of(labels)))
    if "origin" in labels and "destination" in labels:
        # Nobody moves to their own region, so those rows may be left out.
        diagonal = Grid(
            {name: labels[name] for name in ("origin", "destination")},
            np.eye(len(labels["origin"])),
        )
        rows = np.maximum(
            rows,
            np.broadcast_to(diagonal.along(labels), shape_of(labels)).ravel().astype(int),
        )
    if {*GROUPS} <= labels.keys():
        # Most pairs of groups have no changes, so a pair may be left out whole.
        cells = Grid(labels, rows.reshape(shape_of(labels)).astype(float))
        rows = (cells.values + (cells.sum_to(GROUPS).along(labels) == 0)).ravel().astype(int)
    if (rows != 1).any():
        index = int(np.argmax(rows != 1))
        fault = f"there are {rows[index]} rows for {describe_cell(labels, index) or 'the one cell'}"
        others = (
            f" (and {(rows != 1).sum() - 1:,} other cells are amiss)"
            if (rows != 1).sum() > 1
            else ""
        )
        raise refuse(
            source, fault + others, "Give each cell one row, with 0 where there are no events"
        )
