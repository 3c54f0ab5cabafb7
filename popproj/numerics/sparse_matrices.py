"""Matrices between regions, whose cost follows the pairs that are listed."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from popproj.numerics.arrays import Floats, Integers, as_contiguous, ratio

MOST_REGIONS_FOR_DENSE_ONES = 64
"""With more regions than this, a matrix of ones is quicker to use as `SparseMatrices`."""
_RAKING_ROUNDS = 30


@dataclass(frozen=True)
class PairList:
    """A list of ordered pairs of regions, such as the origins and destinations that have moves.

    Regions are given by their positions, counted from 0. A pair is a row and a column of a matrix
    between regions, so in a matrix of moves the row is the origin.

    Parameters
    ----------
    regions
        The number of regions.
    rows
        The first region of each pair, as an array [pair] in ascending order.
    columns
        The second region of each pair, as an array [pair].

    Raises
    ------
    ValueError
        If a pair is repeated, joins a region to itself or is out of range, or if `rows` is not
        sorted.

    Examples
    --------
    Among three regions, list the moves from 0 to 1, from 0 to 2 and from 2 to 1:

    >>> import numpy as np
    >>> from popproj.plugin import PairList
    >>> pairs = PairList(3, rows=np.array([0, 0, 2]), columns=np.array([1, 2, 1]))
    >>> pairs.starts
    array([0, 2, 2, 3])
    """

    regions: int
    rows: Integers
    columns: Integers

    def __post_init__(self) -> None:
        # The compiled loops do not check their indices.
        ends = np.array([self.rows, self.columns])
        is_valid = ((ends >= 0) & (ends < self.regions)).all() and (ends[0] != ends[1]).all()
        places = ends[0] * self.regions + ends[1]
        if not is_valid or (np.diff(self.rows) < 0).any() or len(np.unique(places)) < len(places):
            raise ValueError("pairs must be distinct, sorted by row, and of two different regions")

    @cached_property
    def starts(self) -> Integers:
        """The index at which each row's pairs start, followed by the number of pairs."""
        return np.searchsorted(self.rows, np.arange(self.regions + 1))

    @cached_property
    def transposed(self) -> tuple["PairList", Integers]:
        """The list with rows and columns swapped, and each of its pairs' index in this list."""
        order = np.argsort(self.columns, kind="stable")
        return PairList(self.regions, self.columns[order], self.rows[order]), order


@lru_cache(maxsize=2)
def list_all_pairs(regions: int) -> PairList:
    rows, columns = map(np.ascontiguousarray, np.nonzero(~np.eye(regions, dtype=bool)))
    return PairList(regions, rows, columns)


@dataclass(frozen=True)
class SparseMatrices:
    """Matrices between regions, which store values of their own for only some pairs.

    They stand for an array [..., region, region], whose leading axes may be trajectories and
    years. The entry in row i and column j is `left[i] * right[j]`, plus the value in `listed` if
    that pair is listed. The diagonal is zero.

    `np.asarray(matrices)` gives the dense array, and `matrices[index]` selects along the leading
    axes. `matrices @ cells` is the matrix product with an array [..., region, column].

    Parameters
    ----------
    pairs
        The pairs that are listed, which are the same in every matrix.
    listed
        The value that is added for each listed pair, as an array [..., pair].
    left
        The factor of each row, as an array [..., region].
    right
        The factor of each column, as an array [..., region].

    Raises
    ------
    ValueError
        If the shapes of the arrays do not fit `pairs`, or their leading axes differ.

    Examples
    --------
    Each of three regions has the rate 0.001 to every other. The first has a further 0.02 to the
    second:

    >>> import numpy as np
    >>> from popproj.plugin import PairList, SparseMatrices
    >>> pairs = PairList(3, rows=np.array([0]), columns=np.array([1]))
    >>> rates = SparseMatrices(pairs, np.array([0.02]), left=np.full(3, 0.001), right=np.ones(3))
    >>> np.asarray(rates)
    array([[0.   , 0.021, 0.001],
           [0.001, 0.   , 0.001],
           [0.001, 0.001, 0.   ]])
    """

    pairs: PairList
    listed: Floats
    left: Floats
    right: Floats

    def __post_init__(self) -> None:
        batch, pairs = self.left.shape[:-1], self.pairs
        shapes = self.listed.shape[: len(batch) + 1], self.left.shape, self.right.shape
        if shapes != ((*batch, len(pairs.rows)), *[(*batch, pairs.regions)] * 2):
            raise ValueError(f"arrays of shapes {shapes} do not fit the pairs and their regions")

    @classmethod
    def of_ones(cls, regions: int) -> "SparseMatrices":
        """Make a matrix with ones everywhere but on its diagonal.

        Parameters
        ----------
        regions
            The number of regions.

        Returns
        -------
        SparseMatrices
            One matrix [region, region], with no pair listed.
        """
        none, ones = np.zeros(0, np.int64), np.ones(regions)
        return cls(PairList(regions, none, none), np.zeros(0), ones, ones)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense array, [..., region, region]."""
        return (*self.left.shape, self.pairs.regions)

    @property
    def ndim(self) -> int:
        """The number of axes of the dense array."""
        return len(self.shape)

    @property
    def is_valid(self) -> bool:
        """Whether all of `listed`, `left` and `right` are finite and at least zero."""
        parts = (self.listed, self.left, self.right)
        return all(part.min(initial=0) >= 0 and part.max(initial=0) < np.inf for part in parts)

    @property
    def mT(self) -> "SparseMatrices":  # noqa: N802
        """The transposed matrices, as with NumPy's attribute of this name."""
        pairs, order = self.pairs.transposed
        return SparseMatrices(pairs, self.listed.take(order, axis=-1), self.right, self.left)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        dense = self.left[..., None] * self.right[..., None, :]
        dense[..., self.pairs.rows, self.pairs.columns] += self.listed
        np.einsum("...ii->...i", dense)[...] = 0
        return dense

    def __getitem__(self, index: Any) -> "SparseMatrices":
        """Select along the leading axes."""
        return SparseMatrices(self.pairs, self.listed[index], self.left[index], self.right[index])

    def between(self, regions: Integers) -> Floats:
        """Make the dense matrices of some of the regions.

        Parameters
        ----------
        regions
            The positions of the regions to keep, in ascending order.

        Returns
        -------
        numpy.ndarray
            An array [..., kept region, kept region].
        """
        pairs = self.pairs
        is_kept = np.isin(pairs.rows, regions) & np.isin(pairs.columns, regions)
        ends = (np.searchsorted(regions, end[is_kept]) for end in (pairs.rows, pairs.columns))
        parts = self.listed[..., is_kept], self.left[..., regions], self.right[..., regions]
        return np.asarray(SparseMatrices(PairList(len(regions), *ends), *parts))

    def __matmul__(self, cells: Floats) -> Floats:
        from popproj.numerics.sparse_loops import multiply  # Numba is slow to import.

        batch = np.broadcast_shapes(self.shape[:-2], cells.shape[:-2])
        whole, result = self.repeated(batch), np.empty((*batch, *cells.shape[-2:]))
        cells, pooled = as_contiguous(cells, result.shape), np.empty(cells.shape[-1])
        for index in np.ndindex(batch):
            matrix = whole.listed[index], whole.left[index], whole.right[index]
            pairs = self.pairs.starts, self.pairs.columns
            multiply(*pairs, *matrix, cells[index], pooled, result[index])
        return result

    def repeated(self, batch: tuple[int, ...]) -> "SparseMatrices":
        """Repeat the matrices along their leading axes, by NumPy's rules of broadcasting.

        Parameters
        ----------
        batch
            The shape that the leading axes are to have.

        Returns
        -------
        SparseMatrices
            Matrices with these leading axes, whose arrays are contiguous in memory.
        """
        parts = (self.listed, self.left, self.right)
        return SparseMatrices(self.pairs, *(as_contiguous(p, (*batch, p.shape[-1])) for p in parts))

    def times_products(self, first: Floats, second: Floats) -> "SparseMatrices":
        """Multiply each entry (i, j) by the dot product of `first[i]` and `second[j]`.

        The matrices must have exactly one leading axis. The listed values are multiplied exactly.
        The part `left[i] * right[j]` would lose its form, so a new `left` and `right` are fitted,
        by iterative proportional fitting, to the sums by row and by column of its exact product.

        Parameters
        ----------
        first
            A vector for each row of each matrix, as an array [matrix, region, element].
        second
            A vector for each column of each matrix, as an array of the same shape.

        Returns
        -------
        SparseMatrices
            The products, with the same pairs listed.
        """
        from popproj.numerics.sparse_loops import dot_pairs

        first, second = (np.array(cells, order="C") for cells in (first, second))
        products = np.empty(self.listed.shape)
        dot_pairs(self.pairs.rows, self.pairs.columns, first, second, products)
        first *= self.left[..., None]
        second *= self.right[..., None]
        by_row, by_column = (
            np.vecdot(first, sum_others(second)),
            np.vecdot(second, sum_others(first)),
        )
        right = by_column
        for _ in range(_RAKING_ROUNDS):
            left = ratio(by_row, sum_others(right, -1))
            right = ratio(by_column, sum_others(left, -1))
        return SparseMatrices(self.pairs, self.listed * products, left, right)


Matrices = Floats | SparseMatrices


def sum_others(cells: Floats, axis: int = -2) -> Floats:
    """For each region, the sum over all the others."""
    return np.asarray(cells.sum(axis=axis, keepdims=True) - cells)
