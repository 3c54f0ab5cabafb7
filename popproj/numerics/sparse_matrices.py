"""Matrices between regions, whose cost follows the pairs that are listed."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from popproj.numerics.arrays import Floats, Integers, as_whole, ratio

MOST_REGIONS_FOR_DENSE_ONES = 64
"""Beyond this many regions, matrices of ones are quicker in the sparse form."""
_RAKING_ROUNDS = 30


@dataclass(frozen=True)
class PairList:
    """Some ordered pairs of different regions, sorted by their row.

    `rows` and `columns` are each pair's places among so many `regions`, counted from zero.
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
        """Where each row's pairs start, and then their number."""
        return np.searchsorted(self.rows, np.arange(self.regions + 1))

    @cached_property
    def transposed(self) -> tuple["PairList", Integers]:
        """The pairs the other way round, and the place in this list of each."""
        order = np.argsort(self.columns, kind="stable")
        return PairList(self.regions, self.columns[order], self.rows[order]), order


@lru_cache(maxsize=2)
def list_all_pairs(regions: int) -> PairList:
    rows, columns = map(np.ascontiguousarray, np.nonzero(~np.eye(regions, dtype=bool)))
    return PairList(regions, rows, columns)


@dataclass(frozen=True)
class SparseMatrices:
    """Matrices [..., region, region] with zero diagonals. `np.asarray` makes them dense.

    Entry i, j is `left[i] * right[j]`, plus its value in `listed`, [..., pair], if it has one.
    `left` and `right` are [..., region], and `pairs` are those that are listed.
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
        none, ones = np.zeros(0, np.int64), np.ones(regions)
        return cls(PairList(regions, none, none), np.zeros(0), ones, ones)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.left.shape, self.pairs.regions)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_valid(self) -> bool:
        """Whether every part is finite and at least zero."""
        parts = (self.listed, self.left, self.right)
        return all(part.min(initial=0) >= 0 and part.max(initial=0) < np.inf for part in parts)

    @property
    def mT(self) -> "SparseMatrices":  # noqa: N802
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
        """The dense matrices of some regions alone, which are given in order."""
        pairs = self.pairs
        is_kept = np.isin(pairs.rows, regions) & np.isin(pairs.columns, regions)
        ends = (np.searchsorted(regions, end[is_kept]) for end in (pairs.rows, pairs.columns))
        parts = self.listed[..., is_kept], self.left[..., regions], self.right[..., regions]
        return np.asarray(SparseMatrices(PairList(len(regions), *ends), *parts))

    def __matmul__(self, cells: Floats) -> Floats:
        from popproj.numerics.sparse_loops import multiply  # Numba is slow to import.

        batch = np.broadcast_shapes(self.shape[:-2], cells.shape[:-2])
        whole, result = self.repeated(batch), np.empty((*batch, *cells.shape[-2:]))
        cells, pooled = as_whole(cells, result.shape), np.empty(cells.shape[-1])
        for index in np.ndindex(batch):
            matrix = whole.listed[index], whole.left[index], whole.right[index]
            pairs = self.pairs.starts, self.pairs.columns
            multiply(*pairs, *matrix, cells[index], pooled, result[index])
        return result

    def repeated(self, batch: tuple[int, ...]) -> "SparseMatrices":
        """Broadcast the leading axes to this shape, in contiguous arrays."""
        parts = (self.listed, self.left, self.right)
        return SparseMatrices(self.pairs, *(as_whole(p, (*batch, p.shape[-1])) for p in parts))

    def times_products(self, first: Floats, second: Floats) -> "SparseMatrices":
        """Multiply entry i, j by the dot product of `first[i]` and `second[j]`.

        Both are [matrix, region, column]. What is not listed keeps its exact sums by row and by
        column, and within those is shared out in proportion.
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
