"""The loops of `spreading`, compiled by Numba. They take a band of curves at a time."""

import math

import numpy as np

from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.bands import WIDTH, weighted_sum
from popproj.numerics.jit import compiled, compiled_helper

Sparse = tuple[Integers, Floats]
"""Where each column of a matrix is not zero, and the columns, [sex or 1, column, row]."""


def sparse(matrix: Floats) -> Sparse:
    columns = np.ascontiguousarray(matrix.reshape(-1, *matrix.shape[-2:]).swapaxes(1, 2))
    is_used = columns.any(axis=0)
    stops = (is_used * np.arange(1, is_used.shape[1] + 1)).max(axis=1)
    return np.column_stack([is_used.argmax(axis=1), stops]), columns


@compiled
def spread_rows(
    values: Floats,
    shape: Floats,
    rounds: int,
    matrices: tuple[Sparse, ...],
    work: Floats,
    out: Floats,
) -> None:
    """[row, sex, group] -> `out`, [row, sex, target group]. `work` has six bands of all ages."""
    averaging, interpolation, membership, regrouping = matrices
    count, sexes, groups = values.shape
    root, means, curve, level = work[0], work[1], work[2], work[3]
    # Loops over a whole band are vectorised, and those along one of its rows are not.
    flat = work.reshape(len(work), -1)
    roots, ratios, curves, levels, given, shapes = (
        flat[0],
        flat[1],
        flat[2],
        flat[3],
        flat[4],
        flat[5],
    )
    for cell in range(len(shapes)):
        shapes[cell] = shape[cell // WIDTH]
    for sex in range(sexes):
        for start in range(0, count, WIDTH):
            width = min(WIDTH, count - start)
            for row in range(WIDTH):
                given_row = values[start + min(row, width - 1), sex]
                for group in range(groups):
                    work[4, group, row], root[group, row] = given_row[group], 1.0
            for cell in range(len(shapes)):
                curves[cell] = shapes[cell]
            for done in range(rounds + 1):
                _multiply(curve, averaging, sex, means)
                for cell in range(groups * WIDTH):
                    ratios[cell] = given[cell] / ratios[cell] if ratios[cell] > 0 else 0.0
                if done < rounds:
                    for cell in range(groups * WIDTH):
                        roots[cell] *= math.sqrt(math.sqrt(ratios[cell]))
                    _multiply(root, interpolation, sex, curve)
                    for cell in range(len(shapes)):
                        square = curves[cell] * curves[cell]
                        curves[cell] = shapes[cell] * square * square
            _multiply(means, membership, sex, level)
            for cell in range(len(shapes)):
                levels[cell] *= curves[cell]
            _multiply(level, regrouping, sex, curve)
            for row in range(width):
                out_row = out[start + row, sex]
                for group in range(len(out_row)):
                    out_row[group] = curve[group, row]


@compiled_helper
def _multiply(source: Floats, matrix: Sparse, sex: int, target: Floats) -> None:
    spans, columns = matrix[0], matrix[1][min(sex, len(matrix[1]) - 1)]
    for column in range(len(spans)):
        start, stop = spans[column, 0], spans[column, 1]
        weighted_sum(columns[column][start:stop], source[start:stop], target[column])
