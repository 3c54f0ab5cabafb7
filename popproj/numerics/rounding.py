"""Rounds to whole numbers without bias, and keeps the totals."""

import numpy as np

from popproj.numerics.arrays import Floats, Integers

# Running sums are cut to this many decimals, so that one that should be whole is.
_DECIMALS = 6


def round_systematically(values: Floats, offsets: Floats | float) -> Floats:
    """Round each value up or down, keeping the sums of consecutive values along the last axis.

    Such a sum is kept exactly if it is whole, and otherwise to within one. `offsets` has a number
    from 0 to 1 for each row. If they are uniformly random, each value's mean is the value itself.
    """
    whole, fractions = np.divmod(values, 1)
    sums = np.round(fractions.cumsum(axis=-1), _DECIMALS)
    reached = np.floor(sums + np.expand_dims(offsets, -1))
    return np.asarray(whole + np.diff(reached, axis=-1, prepend=0))


def round_in_groups(values: Floats, groups: Integers, offsets: Floats) -> Floats:
    """Round [row, cell] systematically within each group of cells, whose sum must be whole.

    `groups` has each cell's group, and `offsets` is [row, group].
    """
    order = np.argsort(groups, kind="stable")
    whole, fractions = np.divmod(values[:, order], 1)
    sums = np.round(fractions.cumsum(axis=-1), _DECIMALS)
    earlier = np.concatenate([0 * sums[:, :1], sums[:, :-1]], axis=1)
    shifts, rounded = offsets[:, groups[order]], np.empty(values.shape)
    rounded[:, order] = whole + np.floor(sums + shifts) - np.floor(earlier + shifts)
    return rounded
