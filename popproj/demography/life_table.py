"""Period life tables from death rates. The last age group is open."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from popproj.arrays import Floats

# Reed and Merrell's allowance for mortality that rises within a group: a slope of 0.096 / 12.
_RISE = 0.008


class LifeTable(NamedTuple):
    """Each column is [..., age group], for one birth."""

    qx: Floats
    lx: Floats
    person_years: Floats
    ex: Floats


def life_table(mx: ArrayLike, lower: Sequence[int], ax: ArrayLike | None = None) -> LifeTable:
    """From death rates in groups that start at the ages `lower`.

    `ax` is the time lived in a group by those who die in it. Without it, every probability of
    dying stays between 0 and 1 at any rate.
    """
    qx, lx, person_years = survival(mx, lower, ax)
    with np.errstate(all="ignore"):
        remaining = np.cumsum(person_years[..., ::-1], axis=-1)[..., ::-1]
        return LifeTable(qx, lx, person_years, remaining / lx)


def survival(
    mx: ArrayLike, lower: Sequence[int], ax: ArrayLike | None = None
) -> tuple[Floats, Floats, Floats]:
    """The first three columns of the life table."""
    mx, width = np.asarray(mx, dtype=float), np.diff(lower).astype(float)
    if mx.shape[-1] != len(lower):
        raise ValueError(f"there are {mx.shape[-1]} rates for {len(lower)} ages")
    if (width <= 0).any() or not (mx >= 0).all():
        raise ValueError("ages must increase, and each rate must be a number of at least 0")
    closed = mx[..., :-1]
    if ax is None:
        qx = -np.expm1(-width * closed * (1 + _RISE * width**2 * closed))
        for index, lived in _years_lived_in_childhood(mx, lower):
            rate = closed[..., index]
            qx[..., index] = np.minimum(_probability(rate, width[index], lived), 1)
    else:
        qx = np.minimum(_probability(closed, width, np.asarray(ax)[..., :-1]), 1)
    ones = np.ones_like(mx[..., :1])
    qx = np.concatenate([qx, ones], axis=-1)
    lx = np.concatenate([ones, np.cumprod(1 - qx[..., :-1], axis=-1)], axis=-1)
    with np.errstate(all="ignore"):
        return qx, lx, lx * np.where(mx > 0, qx / mx, np.append(width, np.inf))


def _probability(mx: Floats, width: Floats, ax: Floats) -> Floats:
    return np.asarray(width * mx / (1 + (width - ax) * mx))


def _years_lived_in_childhood(mx: Floats, lower: Sequence[int]) -> list[tuple[int, Floats]]:
    """Children die early in their age group: `ax` for those groups, by their index."""
    infant = np.interp(mx[..., 0], [0, 0.023, 0.08], [0.149, 0.103, 0.305])
    if tuple(lower[:3]) == (0, 1, 5):
        return [(0, infant), (1, np.array(1.55))]
    if tuple(lower[:2]) == (0, 1):
        return [(0, infant)]
    return [(0, np.array(0.7))] if tuple(lower[:2]) == (0, 5) else []
