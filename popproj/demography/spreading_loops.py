"""The loops of `spreading`, compiled by Numba. They work on a band of curves side by side."""

import math

import numpy as np

from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled, compiled_helper

_BAND_WIDTH = 32

Sparse = tuple[Integers, Floats]
"""A matrix: the span of rows in which each column is not zero, and [sex or 1, column, row]."""


def as_sparse(matrix: Floats) -> Sparse:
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
    out: Floats,
) -> None:
    """Spread `values`, [row, sex, group], into `out`, [row, sex, target group]."""
    averaging, interpolation, membership, regrouping = matrices
    count, sexes, groups = values.shape
    work = np.empty((6, len(shape), _BAND_WIDTH))
    root, means, curve, level = work[0], work[1], work[2], work[3]
    # Loops over a whole band are vectorised, and those along one of its rows are not.
    flat = work.reshape(len(work), -1)
    roots, ratios, curves, levels = flat[0], flat[1], flat[2], flat[3]
    given, shapes = flat[4], flat[5]
    for cell in range(len(shapes)):
        shapes[cell] = shape[cell // _BAND_WIDTH]
    for sex in range(sexes):
        for start in range(0, count, _BAND_WIDTH):
            width = min(_BAND_WIDTH, count - start)
            for row in range(_BAND_WIDTH):
                given_row = values[start + min(row, width - 1), sex]
                for group in range(groups):
                    work[4, group, row], root[group, row] = given_row[group], 1.0
            for cell in range(len(shapes)):
                curves[cell] = shapes[cell]
            for done in range(rounds + 1):
                _multiply(curve, averaging, sex, means)
                for cell in range(groups * _BAND_WIDTH):
                    ratios[cell] = given[cell] / ratios[cell] if ratios[cell] > 0 else 0.0
                if done < rounds:
                    for cell in range(groups * _BAND_WIDTH):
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
    """Multiply every curve of a band, [age or group, curve], by a sparse matrix."""
    spans, columns = matrix[0], matrix[1][min(sex, len(matrix[1]) - 1)]
    for column in range(len(spans)):
        total = target[column]
        for curve in range(len(total)):
            total[curve] = 0.0
        for row in range(spans[column, 0], spans[column, 1]):
            weight, terms = columns[column, row], source[row]
            for curve in range(len(total)):
                total[curve] += weight * terms[curve]
