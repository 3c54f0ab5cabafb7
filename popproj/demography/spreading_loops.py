"""The loops of `spreading`, compiled by Numba. They work on a band of curves side by side."""

import math

import numpy as np

from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled, compiled_helper

_BAND_WIDTH = 32

Sparse = tuple[Integers, Floats]
"""A matrix: the span of rows in which each column is not zero, and its values [column, row]."""


def as_sparse(matrix: Floats) -> Sparse:
    is_used = matrix.T != 0
    stops = (is_used * np.arange(1, len(matrix) + 1)).max(axis=1)
    return np.column_stack([is_used.argmax(axis=1), stops]), np.array(matrix.T, order="C")


def as_bands(curves: Floats) -> Floats:
    """Lay out curves [..., age] as [band, age and curve]. The last curve fills the last band."""
    rows = curves.reshape(-1, curves.shape[-1])
    rows = np.pad(rows, ((0, -len(rows) % _BAND_WIDTH), (0, 0)), mode="edge")
    bands = rows.reshape(-1, _BAND_WIDTH, rows.shape[1]).swapaxes(1, 2)
    return np.array(bands.reshape(len(bands), -1), order="C")


def spread_rows(counts: Floats, bands: Floats, rounds: int, matrices: tuple[Sparse, ...]) -> Floats:
    """Spread `counts`, [row, group], along their shapes in `bands`, into [row, target group]."""
    out = np.empty((len(counts), len(matrices[-1][0])))
    # The row of `root` after the last group stays at one: it is the level of the shape itself.
    work = np.ones((5, bands.shape[1] // _BAND_WIDTH + 1, _BAND_WIDTH))
    _spread_bands(counts, bands, rounds, matrices, work, work.reshape(len(work), -1), out)
    return out


@compiled
def _spread_bands(
    counts: Floats,
    bands: Floats,
    rounds: int,
    matrices: tuple[Sparse, ...],
    work: Floats,
    flat: Floats,
    out: Floats,
) -> None:
    grouping, interpolation, membership, regrouping = matrices
    count, groups = counts.shape
    root, totals, curve, level = work[0], work[1], work[2], work[3]
    # Loops over a whole band are vectorised, and those along one of its rows are not.
    roots, ratios, curves, levels, given = flat[0], flat[1], flat[2], flat[3], flat[4]
    for band in range(len(bands)):
        shapes, start = bands[band], band * _BAND_WIDTH
        width = min(_BAND_WIDTH, count - start)
        for row in range(_BAND_WIDTH):
            given_row = counts[start + min(row, width - 1)]
            for group in range(groups):
                work[4, group, row], root[group, row] = given_row[group], 1.0
        for cell in range(len(shapes)):
            curves[cell] = shapes[cell]
        for done in range(rounds + 1):
            _multiply(curve, grouping, totals)
            for cell in range(groups * _BAND_WIDTH):
                ratios[cell] = given[cell] / ratios[cell] if ratios[cell] > 0 else 0.0
            if done < rounds:
                for cell in range(groups * _BAND_WIDTH):
                    roots[cell] *= math.sqrt(math.sqrt(ratios[cell]))
                _multiply(root, interpolation, curve)
                for cell in range(len(shapes)):
                    square = curves[cell] * curves[cell]
                    curves[cell] = shapes[cell] * square * square
        _multiply(totals, membership, level)
        for cell in range(len(shapes)):
            levels[cell] *= curves[cell]
        _multiply(level, regrouping, curve)
        for row in range(width):
            out_row = out[start + row]
            for group in range(len(out_row)):
                out_row[group] = curve[group, row]


@compiled_helper
def _multiply(source: Floats, matrix: Sparse, target: Floats) -> None:
    """Multiply every curve of a band, [age or group, curve], by a sparse matrix."""
    spans, columns = matrix
    for column in range(len(spans)):
        total = target[column]
        for curve in range(len(total)):
            total[curve] = 0.0
        for row in range(spans[column, 0], spans[column, 1]):
            weight, terms = columns[column, row], source[row]
            for curve in range(len(total)):
                total[curve] += weight * terms[curve]
