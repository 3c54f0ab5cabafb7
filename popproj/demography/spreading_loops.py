"""The loops of `spreading`, compiled by Numba. They run along many rows at once."""

import math

import numpy as np

from popproj.arrays import Floats, Integers
from popproj.compiling import compiled, compiled_helper

Sparse = tuple[Integers, Integers, Floats]
"""The rows and columns of a matrix's entries, and their values, [sex or 1, entry]."""
_ROWS = 64


def sparse(matrix: Floats) -> Sparse:
    by_sex = matrix.reshape(-1, *matrix.shape[-2:])
    rows, columns = np.argwhere(by_sex.any(axis=0)).T.copy()
    return rows, columns, np.ascontiguousarray(by_sex[:, rows, columns])


@compiled
def spread_rows(
    values: Floats,
    shape: Floats,
    rounds: int,
    matrices: tuple[Sparse, ...],
    out: Floats,
) -> None:
    """[row, sex, group] -> `out`, [row, sex, target group]."""
    averaging, interpolation, membership, regrouping = matrices
    count, sexes, groups = values.shape
    given, root, means = (
        np.zeros((groups, _ROWS)),
        np.empty((groups, _ROWS)),
        np.empty((groups, _ROWS)),
    )
    curve, level = np.empty((len(shape), _ROWS)), np.empty((len(shape), _ROWS))
    result = np.empty((out.shape[2], _ROWS))
    for sex in range(sexes):
        for start in range(0, count, _ROWS):
            width = min(_ROWS, count - start)
            for row in range(width):
                for group in range(groups):
                    given[group, row], root[group, row] = values[start + row, sex, group], 1.0
            for age in range(len(shape)):
                for row in range(width):
                    curve[age, row] = shape[age]
            for done in range(rounds + 1):
                _multiply(curve, averaging, sex, width, means)
                for group in range(groups):
                    for row in range(width):
                        mean = means[group, row]
                        means[group, row] = given[group, row] / mean if mean > 0 else 0.0
                if done < rounds:
                    for group in range(groups):
                        for row in range(width):
                            root[group, row] *= math.sqrt(math.sqrt(means[group, row]))
                    _multiply(root, interpolation, sex, width, curve)
                    for age in range(len(shape)):
                        own = shape[age]
                        for row in range(width):
                            square = curve[age, row] * curve[age, row]
                            curve[age, row] = own * square * square
            _multiply(means, membership, sex, width, level)
            for age in range(len(shape)):
                for row in range(width):
                    level[age, row] *= curve[age, row]
            _multiply(level, regrouping, sex, width, result)
            for row in range(width):
                for group in range(len(result)):
                    out[start + row, sex, group] = result[group, row]


@compiled_helper
def _multiply(source: Floats, matrix: Sparse, sex: int, width: int, target: Floats) -> None:
    rows, columns, weights = matrix
    for column in range(len(target)):
        for row in range(width):
            target[column, row] = 0.0
    for entry in range(len(rows)):
        weight = weights[min(sex, len(weights) - 1), entry]
        own, total = source[rows[entry]], target[columns[entry]]
        for row in range(width):
            total[row] += weight * own[row]
