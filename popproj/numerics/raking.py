"""Scales cells, as little as it can, until weighted sums of them are given totals.

The result is that of iterative proportional fitting. That is slow when one part is nearly all of
a total, so Newton's method is used, with conjugate gradients. Arrays have a row for each
trajectory, which stops changing once it is solved, and so is the same in any chunk.
"""

import numpy as np
from scipy.sparse import csr_array

from popproj.numerics.arrays import Floats, ratio

_ROUNDS, _INNER_ROUNDS, _TOLERANCE = 80, 200, 1e-13
_LARGEST_LOG_STEP = 2.0
# Totals that repeat each other would leave the equations without a solution.
_RIDGE = 1e-11


def multiply(matrix: csr_array, rows: Floats) -> Floats:
    """The matrix times each row."""
    return np.ascontiguousarray((matrix @ rows.T).T)


def rake(cells: Floats, sums: csr_array, totals: Floats) -> Floats:
    """Scale `cells` until `multiply(sums, cells)` gives the `totals` that are not NaN.

    `cells` is [row, cell], `sums` is [total, cell] and `totals` is [row, total]. A cell of zero
    stays zero. Totals that cannot be met are missed, so the caller must check them.
    """
    parts = sums.T.tocsr()
    cells = cells * (multiply(parts, (totals <= 0).astype(float)) == 0)
    found = multiply(sums, cells)
    is_used = (totals > 0) & (found > 0)
    totals = np.where(is_used, totals, 0)
    # This meets totals that share no cell, and brings any others near.
    overlaps = np.maximum(multiply(parts, is_used.astype(float)).max(axis=1, keepdims=True), 1)
    cells = cells * np.exp(multiply(parts, np.log(ratio(totals, found * is_used, 1.0))) / overlaps)
    rows = np.arange(len(cells))
    for _ in range(_ROUNDS):
        gaps = (totals[rows] - multiply(sums, cells[rows])) * is_used[rows]
        is_open = (np.abs(gaps) > _TOLERANCE * totals[rows]).any(axis=1)
        if not len(rows := rows[is_open]):
            break
        logs = multiply(
            parts, _solve(cells[rows], sums, parts, gaps[is_open], is_used[rows].astype(float))
        )
        logs *= cells[rows] > 0
        largest = np.abs(logs).max(axis=1)
        cells[rows] *= np.exp(logs / np.maximum(largest / _LARGEST_LOG_STEP, 1)[:, None])
        # A row whose steps are this small is done, even if rounding keeps it off its totals.
        rows = rows[largest > 100 * _TOLERANCE]
    return np.asarray(cells)


def _solve(cells: Floats, sums: csr_array, parts: csr_array, gaps: Floats, used: Floats) -> Floats:
    """The log of each total's multiplier that would close the gaps, were the sums linear in it."""
    sizes = multiply(sums, cells) * used
    logs, direction = np.zeros(gaps.shape), ratio(gaps, sizes)
    error = np.vecdot(gaps, direction)[:, None]
    enough = 1e-8 * error
    for _ in range(_INNER_ROUNDS):
        if not (is_open := error > enough).any():
            break
        change = multiply(sums, cells * multiply(parts, direction)) * used
        change += _RIDGE * sizes * direction
        length = ratio(error * is_open, np.vecdot(direction, change)[:, None])
        logs, gaps = logs + length * direction, gaps - length * change
        scaled, earlier = ratio(gaps, sizes), error
        error = np.vecdot(gaps, scaled)[:, None]
        direction = scaled + ratio(error * is_open, earlier) * direction
    return logs
