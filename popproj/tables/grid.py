"""A dense array with labelled axes, and its conversion to and from a long frame."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import polars as pl

from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.sparse_matrices import SparseMatrices

PLACES = ("region", "origin", "destination")
GROUPS = ("subgroup", "new_subgroup")
DIMENSIONS = ("trajectory", "year", *PLACES, *GROUPS, "sex", "age")
"""Every dimension, in canonical order: a frame's rows change fastest in the last."""

Labels = Mapping[str, tuple[Any, ...]]


@dataclass(frozen=True)
class Grid:
    """A dense array with labelled axes.

    `values` has one axis for each entry of `labels`, in that order.
    """

    labels: Labels
    values: Floats

    def __post_init__(self) -> None:
        if self.values.shape != shape_of(self.labels):
            raise ValueError(
                f"values of shape {self.values.shape} do not fit the labels of "
                f"{tuple(self.labels)}, which need {shape_of(self.labels)}"
            )

    @classmethod
    def from_frame(cls, frame: pl.DataFrame, labels: Labels, column: str, absent: float) -> "Grid":
        """Build a grid from a column of a long frame, whose keys must be unique and known.

        A cell with no row gets the value `absent`, and a null becomes NaN.
        """
        values = np.full(math.prod(shape_of(labels)), absent, dtype=float)
        values[positions(frame, labels)] = frame[column].cast(pl.Float64).to_numpy()
        return cls(labels, values.reshape(shape_of(labels)))

    def to_frame(self, column: str = "value") -> pl.DataFrame:
        """A long frame with one row for each cell, in canonical order if the axes are."""
        values = pl.Series(column, self.values.ravel())
        return key_frame(self.labels).with_columns(values) if self.labels else values.to_frame()

    def along(self, dimensions: Iterable[str]) -> Floats:
        """The values with an axis for each dimension, of length one where the grid has none."""
        present, wanted = list(self.labels), list(dimensions)
        ordered = self.values.transpose([present.index(name) for name in wanted if name in present])
        return ordered.reshape(
            [len(self.labels[name]) if name in present else 1 for name in wanted]
        )

    def broadcast_to(self, labels: Labels) -> "Grid":
        """Repeat the values along those of the dimensions in `labels` that the grid lacks."""
        return Grid(labels, np.broadcast_to(self.along(labels), shape_of(labels)))

    def sum_to(self, dimensions: Iterable[str]) -> "Grid":
        """Add over every other dimension."""
        kept = set(dimensions)
        axes = tuple(axis for axis, name in enumerate(self.labels) if name not in kept)
        labels = {name: levels for name, levels in self.labels.items() if name in kept}
        return Grid(labels, np.asarray(self.values.sum(axis=axes)))

    def select(self, dimension: str, levels: Sequence[Any]) -> "Grid":
        """Keep only the given levels of a dimension, in the order given."""
        index_of = {level: index for index, level in enumerate(self.labels[dimension])}
        axis = list(self.labels).index(dimension)
        values = self.values.take([index_of[level] for level in levels], axis=axis)
        return Grid({**self.labels, dimension: tuple(levels)}, values)

    def rename(self, **names: str) -> "Grid":
        """Rename dimensions, as in `rename(origin="region")`."""
        return Grid(
            {names.get(old, old): levels for old, levels in self.labels.items()}, self.values
        )


class SparseGrid(Grid):
    """A grid that ends with `origin` and `destination`, and is made dense only if it is read so.

    `matrices` have one axis for each entry of `labels`, in that order.
    """

    matrices: SparseMatrices

    def __init__(self, labels: Labels, matrices: SparseMatrices) -> None:
        if matrices.shape != shape_of(labels) or list(labels)[-2:] != ["origin", "destination"]:
            raise ValueError(f"matrices of shape {matrices.shape} do not fit {tuple(labels)}")
        vars(self).update(labels=labels, matrices=matrices)

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.matrices)

    @property
    def by_year(self) -> SparseMatrices:
        """The matrices as [trajectory or 1, year or 1, origin, destination]."""
        axes = (slice(None) if name in self.labels else None for name in ("trajectory", "year"))
        return self.matrices[tuple(axes)]


def dimensions_of(frame: pl.DataFrame) -> list[str]:
    return [name for name in DIMENSIONS if name in frame.columns]


def shape_of(labels: Labels) -> tuple[int, ...]:
    return tuple(len(levels) for levels in labels.values())


def all_pairs(dimensions: tuple[str, str], levels: tuple[str, ...]) -> Grid:
    """One for each pair of different levels, and zero for a level with itself."""
    return Grid(dict.fromkeys(dimensions, levels), 1 - np.eye(len(levels)))


def product(grids: Sequence[Grid]) -> Grid:
    """Multiply grids that agree on the labels of the dimensions they share."""
    if len(grids) == 1:
        return grids[0]
    found = {name: levels for grid in grids for name, levels in grid.labels.items()}
    labels = {name: found[name] for name in DIMENSIONS if name in found}
    values = np.ones(shape_of(labels))
    # In an order that does not depend on how many trajectories there are, nor then does rounding.
    for grid in sorted(
        grids, key=lambda grid: grid.values.size / len(grid.labels.get("trajectory", "1"))
    ):
        values *= grid.along(labels)
    return Grid(labels, values)


def key_frame(labels: Labels) -> pl.DataFrame:
    """Every combination of the labels, the last dimension changing fastest."""
    shape = shape_of(labels)
    return pl.DataFrame(
        _key_column(name, tuple(levels), math.prod(shape[:axis]), math.prod(shape[axis + 1 :]))
        for axis, (name, levels) in enumerate(labels.items())
    )


# Chunks of trajectories have the same keys but for `trajectory`, so each column is built once.
@lru_cache(maxsize=32)
def _key_column(name: str, levels: tuple[Any, ...], cycles: int, run_length: int) -> pl.Series:
    """A column that repeats each level `run_length` times, and all of them `cycles` times."""
    if levels and isinstance(levels[0], str):
        codes = np.tile(np.repeat(np.arange(len(levels), dtype=np.uint32), run_length), cycles)
        return pl.Series(name, levels, dtype=pl.Enum(levels)).gather(codes)
    return pl.Series(name, np.tile(np.repeat(np.array(levels, dtype=np.int32), run_length), cycles))


def positions(frame: pl.DataFrame, labels: Labels) -> Integers:
    """Each row's place in the flattened grid. An unknown label raises a KeyError."""
    flat = np.zeros(frame.height, dtype=np.int64)
    for name, levels in labels.items():
        if isinstance(levels[0], str):
            column = frame[name].cast(pl.String)
            codes = column.cast(pl.Enum(levels), strict=False).to_physical()
        else:
            column = frame[name]
            codes = column.replace_strict(
                levels, range(len(levels)), default=None, return_dtype=pl.Int32
            )
        if codes.has_nulls():
            raise KeyError(name, column.filter(codes.is_null())[0])
        flat *= len(levels)
        flat += codes.to_numpy()
    return flat


def describe_cell(labels: Labels, position: int) -> str:
    """A cell's labels in words, from its place in the flattened grid."""
    indices = np.unravel_index(position, shape_of(labels))
    pairs = zip(labels.items(), indices, strict=True)
    return ", ".join(f"{name} {levels[index]!r}" for (name, levels), index in pairs)
