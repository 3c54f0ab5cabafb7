"""Shares totals out over cells."""

import numpy as np

from popproj.numerics.arrays import Floats, ratio


def apportion(totals: Floats, weights: Floats, whole: bool) -> Floats:
    """Share each row's total in proportion to its `weights`, [row, cell].

    With `whole`, the shares are whole people, rounded by the method of largest remainders.
    """
    totals = np.rint(totals) if whole else totals
    shares = weights * ratio(totals, weights.sum(axis=1))[:, None]
    if not whole:
        return np.asarray(shares)
    floors = np.floor(shares + 1e-9)
    ranks = np.argsort(np.argsort(floors - shares, axis=1, kind="stable"), axis=1)
    return np.asarray(floors + (ranks < (totals - floors.sum(axis=1))[:, None]))
