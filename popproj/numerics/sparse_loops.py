"""The loops of `sparse_matrices`, compiled by Numba."""

from functools import partial

from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled


@compiled
def multiply(
    starts: Integers,
    others: Integers,
    listed: Floats,
    left: Floats,
    right: Floats,
    cells: Floats,
    pooled: Floats,
    out: Floats,
) -> None:
    """Put in `out` the product of one sparse matrix and `cells`, which are [region, column].

    `starts` and `others` are the `starts` and `columns` of its pairs. `pooled` is working space,
    with one entry for each column.
    """
    regions, columns = cells.shape
    for column in range(columns):
        pooled[column] = 0.0
    for region in range(regions):
        weight = right[region]
        for column in range(columns):
            pooled[column] += weight * cells[region, column]
    for region in range(regions):
        size, weight, pair, stop = left[region], right[region], starts[region], starts[region + 1]
        for column in range(columns):
            out[region, column] = size * (pooled[column] - weight * cells[region, column])
        # Four pairs at a time save most of the writing.
        while pair + 4 <= stop:
            a, b, c, d = listed[pair], listed[pair + 1], listed[pair + 2], listed[pair + 3]
            i, j, k, m = others[pair], others[pair + 1], others[pair + 2], others[pair + 3]
            for column in range(columns):
                near = a * cells[i, column] + b * cells[j, column]
                out[region, column] += near + (c * cells[k, column] + d * cells[m, column])
            pair += 4
        for last in range(pair, stop):
            other, weight = others[last], listed[last]
            for column in range(columns):
                out[region, column] += weight * cells[other, column]


@partial(compiled, fastmath={"reassoc"})
def dot_pairs(
    rows: Integers, columns: Integers, first: Floats, second: Floats, out: Floats
) -> None:
    """Put in `out`, [matrix, pair], the dot product of each pair's rows of the two arrays."""
    for matrix in range(len(out)):
        for pair in range(len(rows)):
            row, other, total = rows[pair], columns[pair], 0.0
            for column in range(first.shape[2]):
                total += first[matrix, row, column] * second[matrix, other, column]
            out[matrix, pair] = total
