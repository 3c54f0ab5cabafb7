"""Checks the frames that a model gives as factors, and turns them into grids."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from popproj.components.contract import Request
from popproj.demography.history import History
from popproj.errors import listing, refuse
from popproj.numerics.arrays import Floats, Integers
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import (
    DIMENSIONS,
    GROUPS,
    Grid,
    Labels,
    SparseGrid,
    describe_cell,
    dimensions_of,
    key_frame,
    positions,
    shape_of,
)
from popproj.tables.schemas import GROUP_COMPONENTS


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
