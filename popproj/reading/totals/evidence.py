"""Weighs the evidence that one row of figures is the sum of other rows.

Evidence is the logarithm of the odds against an unrelated row agreeing as closely. It grows with
the number of digits that agree, so round numbers and tiny tables give little.
"""

import math
from typing import NamedTuple

import numpy as np

from popproj.numerics.arrays import Floats

PROOF = math.log(10_000)
"""The evidence on which a total is set aside."""
DOUBT = math.log(10)
"""The evidence on which a warning is given."""

# A total may hold a few people whom no part does, and a few of its cells may be wrong.
_REMAINDER, _WRONG_SHARE = 0.002, 0.1
_MAX_DECIMALS = 6


class Agreement(NamedTuple):
    """How a row agrees with a sum.

    `error` is the largest difference, where 1 is the most that rounding to the nearest unit gives.
    """

    evidence: float
    error: float


def find_units(counts: Floats) -> Floats:
    """The unit to which each column of [row, cell] seems to be rounded."""
    values = np.abs(np.nan_to_num(counts)).clip(max=1e12)
    for decimals in range(_MAX_DECIMALS + 1):
        scaled = values * 10**decimals
        if np.allclose(scaled, scaled.round(), rtol=1e-12, atol=1e-6):
            break
    divisors = np.gcd.reduce(scaled.round().astype(np.int64), axis=0)
    units = np.full(len(divisors), max(int(np.gcd.reduce(divisors)), 1))
    # Early years are often rounded to hundreds or thousands, and later ones not.
    for power in 10 ** np.arange(1, 7):
        units[(divisors % power == 0) & (divisors > 0) & (units < power)] = power
    return np.asarray(units / 10**decimals)


def allow_for_rounding(units: Floats, parts: int) -> Floats:
    """How far rounding, also at random, may put a total from the sum of so many parts."""
    return units * (2 + 2 * math.sqrt(parts))


def weigh_sum(
    total: Floats, parts: Floats, units: Floats, is_run: bool = False, max_error: float = math.inf
) -> Agreement | None:
    """Compare a row with the sum of [part, cell]. None if it differs, or by over `max_error`.

    NaN is unknown. Where a part is unknown, the total need only be as large as the others' sum.
    The parts of a run were added until they reached the total, which makes agreement likelier.
    """
    sums, unknown = np.nansum(parts, axis=0), np.isnan(parts).sum(axis=0)
    used = np.flatnonzero(~np.isnan(total) & (unknown < len(parts)) & ((total != 0) | (sums != 0)))
    if not len(used):
        return None
    total, units, has_gaps = total[used], units[used], unknown[used] > 0
    errors = total - sums[used]
    errors[np.abs(errors) < units / 100] = 0
    excess = np.where(has_gaps, np.maximum(-errors, 0), np.abs(errors))
    agrees = excess <= allow_for_rounding(units, len(parts)) + _REMAINDER * np.abs(total)
    agrees |= excess.sum() <= _REMAINDER * np.abs(total).sum()
    if (wrong := int((~agrees).sum())) > _WRONG_SHARE * len(total):
        return None
    errors = np.abs(errors) / units
    error = float(errors[has_gaps == has_gaps.all()].max()) * 2 / (len(parts) + 1)
    if error > max_error:
        return None
    # A window is the width of the range in which any figure would have agreed as well.
    windows = units.copy()
    for group in (has_gaps & agrees, ~has_gaps & agrees):
        windows[group] *= 1 + 2 * errors[group].max(initial=0)
    total, units, windows = np.abs(total[agrees]), units[agrees], windows[agrees]
    if (shape := _weigh_shape(total, parts[:, used[agrees]], units, windows)) is None:
        return Agreement(0.0, error)
    odds = float((total / windows).max())
    if is_run:
        odds /= len(parts)
    elif odds > 10:
        # Few places are as large as many others together.
        odds *= max(len(parts) - 1, 1)
    evidence = math.log(max(odds, 1)) + shape - math.log(math.comb(len(used), wrong))
    if len(total) == 1 and len(parts) < 3:
        # One addition of two figures is never proof.
        evidence = min(evidence, PROOF - 1)
    return Agreement(evidence, error)


def _weigh_shape(total: Floats, parts: Floats, units: Floats, windows: Floats) -> float | None:
    """The evidence of all cells but the first, given that the sizes agree.

    It comes from how much the parts differ from each other. It is None for parts in fixed
    proportion, as in made-up tables, which add up by coincidence.
    """
    cells = len(total)
    if cells == 1:
        return 0.0
    sizes = np.nansum(parts, axis=1) / np.maximum(~np.isnan(parts) @ total, 1e-12)
    deviations = np.nan_to_num(parts - sizes[:, None] * total)
    spread, is_tight = np.sqrt((deviations**2).sum(axis=0)), windows <= units
    blur = units * math.sqrt(len(parts)) if cells >= 8 and not is_tight.any() else units / 100
    if len(parts) > 1 and (spread <= blur + 1e-9 * total).all():
        return None
    # A trend counts once. Second differences leave what is peculiar to each cell.
    noise = np.zeros(cells)
    noise[1:-1] = np.sqrt((np.diff(deviations, 2) ** 2).sum(axis=0) / 6)
    noise[-1] = (spread / windows).max() * windows[-1]
    evidence = np.log(np.maximum(math.sqrt(2 * math.pi) * noise / windows, 1))
    # Counts of people vary by chance at least, however smooth the parts are.
    chance = np.log1p(0.5 * np.sqrt(total) / windows) * (is_tight & (units >= 1))
    # A cell that repeats another may have been copied from it.
    weights = np.full(cells, 0.25)
    weights[np.unique(np.nan_to_num(parts), axis=1, return_index=True)[1]] = 1
    return float(np.maximum(evidence, chance)[1:] @ weights[1:])
