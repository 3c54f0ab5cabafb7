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
    """An array with labelled axes, like an R array with `dimnames`.

    A model can pass one to `Forecast.times` as a factor. popproj's own order of the dimensions
    is trajectory, year, region, origin, destination, subgroup, new_subgroup, sex and age.

    Parameters
    ----------
    labels
        A dictionary from the name of each dimension to a tuple of its levels. Years and
        trajectories are whole numbers, and other levels are text.
    values
        An array with one axis for each entry of `labels`, in that order.

    Raises
    ------
    ValueError
        If the shape of `values` does not fit `labels`.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.plugin import Grid
    >>> labels = {"year": (2025, 2026), "region": ("North", "South")}
    >>> births = Grid(labels, np.array([[120.0, 80.0], [110.0, 85.0]]))
    >>> births.sum_to(["year"]).values
    array([200., 195.])
    >>> births.select("region", ["South"]).to_frame("count").rows()
    [(2025, 'South', 80.0), (2026, 'South', 85.0)]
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
        """Build a grid from a long frame, which has at most one row for each cell.

        Parameters
        ----------
        frame
            A Polars frame with a column for each dimension in `labels`.
        labels
            The dimensions of the grid, each with its levels.
        column
            The name of the column that holds the values. A null in it becomes NaN.
        absent
            The value of a cell that has no row.

        Returns
        -------
        Grid
            A grid with these labels.

        Raises
        ------
        KeyError
            If the frame has a level that `labels` lacks.
        """
        values = np.full(math.prod(shape_of(labels)), absent, dtype=float)
        values[positions(frame, labels)] = frame[column].cast(pl.Float64).to_numpy()
        return cls(labels, values.reshape(shape_of(labels)))

    def to_frame(self, column: str = "value") -> pl.DataFrame:
        """Convert the grid to a long frame.

        Parameters
        ----------
        column
            The name to give to the column of values.

        Returns
        -------
        polars.DataFrame
            A column for each dimension and one for the values, with a row for each cell. The last
            dimension changes fastest.
        """
        values = pl.Series(column, self.values.ravel())
        return key_frame(self.labels).with_columns(values) if self.labels else values.to_frame()

    def along(self, dimensions: Iterable[str]) -> Floats:
        """Arrange the values along given dimensions, so that they broadcast with another array.

        Parameters
        ----------
        dimensions
            The names of the axes, in the order wanted. They must include all those of the grid.

        Returns
        -------
        numpy.ndarray
            The values, with an axis of length 1 for each dimension that the grid lacks.
        """
        present, wanted = list(self.labels), list(dimensions)
        ordered = self.values.transpose([present.index(name) for name in wanted if name in present])
        return ordered.reshape(
            [len(self.labels[name]) if name in present else 1 for name in wanted]
        )

    def broadcast_to(self, labels: Labels) -> "Grid":
        """Repeat the values along further dimensions.

        Parameters
        ----------
        labels
            The labels of the result. They must include the grid's dimensions, with the same levels.

        Returns
        -------
        Grid
            A grid with these labels, whose values are read-only.
        """
        return Grid(labels, np.broadcast_to(self.along(labels), shape_of(labels)))

    def sum_to(self, dimensions: Iterable[str]) -> "Grid":
        """Add up the values over all dimensions but the given ones.

        Parameters
        ----------
        dimensions
            The names of the dimensions to keep. Any that the grid lacks are ignored.

        Returns
        -------
        Grid
            The sums, with the dimensions in the grid's own order.
        """
        kept = set(dimensions)
        axes = tuple(axis for axis, name in enumerate(self.labels) if name not in kept)
        labels = {name: levels for name, levels in self.labels.items() if name in kept}
        return Grid(labels, np.asarray(self.values.sum(axis=axes)))

    def select(self, dimension: str, levels: Sequence[Any]) -> "Grid":
        """Keep only some levels of one dimension.

        Parameters
        ----------
        dimension
            The name of the dimension.
        levels
            The levels to keep, in the order wanted.

        Returns
        -------
        Grid
            A grid with the same dimensions.
        """
        index_of = {level: index for index, level in enumerate(self.labels[dimension])}
        axis = list(self.labels).index(dimension)
        values = self.values.take([index_of[level] for level in levels], axis=axis)
        return Grid({**self.labels, dimension: tuple(levels)}, values)

    def rename(self, **names: str) -> "Grid":
        """Rename dimensions, as in `grid.rename(origin="region")`.

        Parameters
        ----------
        **names
            The new name of each dimension, with its old name as the keyword.

        Returns
        -------
        Grid
            A grid with the same levels and values.
        """
        return Grid(
            {names.get(old, old): levels for old, levels in self.labels.items()}, self.values
        )


class SparseGrid(Grid):
    """A grid between origins and destinations, whose values are held as sparse matrices.

    Use it for a factor of a forecast of moves between many regions. The dense array is built only
    if `values` is read, as the methods that come from `Grid` do.

    Parameters
    ----------
    labels
        A dictionary from the name of each dimension to a tuple of its levels. The last two
        dimensions must be `origin` and `destination`. `trajectory` and `year` may come before them.
    matrices
        The values, with one axis for each entry of `labels`, in that order.

    Raises
    ------
    ValueError
        If `labels` does not end with those two dimensions, or does not fit `matrices`.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.plugin import PairList, SparseGrid, SparseMatrices
    >>> regions = ("A", "B", "C")
    >>> pairs = PairList(3, rows=np.array([0]), columns=np.array([1]))
    >>> rates = SparseMatrices(pairs, np.array([0.02]), left=np.full(3, 0.001), right=np.ones(3))
    >>> grid = SparseGrid({"origin": regions, "destination": regions}, rates)
    >>> grid.sum_to(["origin"]).values
    array([0.022, 0.002, 0.002])
    """

    matrices: SparseMatrices

    def __init__(self, labels: Labels, matrices: SparseMatrices) -> None:
        if matrices.shape != shape_of(labels) or list(labels)[-2:] != ["origin", "destination"]:
            raise ValueError(f"matrices of shape {matrices.shape} do not fit {tuple(labels)}")
        vars(self).update(labels=labels, matrices=matrices)

    @cached_property
    def values(self) -> Floats:
        """The dense array, which is built when it is first read."""
        return np.asarray(self.matrices)

    @property
    def by_year(self) -> SparseMatrices:
        """The matrices as [trajectory, year, origin, destination]. An absent axis has length 1."""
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
    # Sorted by their size for one trajectory, so that rounding is the same in chunks of any size.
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
