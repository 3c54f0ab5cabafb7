"""Fits births into the ages at which another system lets women bear children."""

import numpy as np

from popproj.errors import ValidationLog
from popproj.numerics.arrays import Floats

# Most countries have a few births outside any such limits, and those need no warning.
_NOTABLE_SHARE = 0.01


def fold_ages(values: Floats, ages: range) -> Floats:
    """Move the values outside the indices `ages` of the last axis to the nearest of those."""
    folded = np.zeros_like(values)
    folded[..., ages] = np.add.reduceat(values, [0, *ages[1:]], axis=-1)
    return folded


def warn_of_folded_ages(
    values: Floats, ages: range, step: int, system: str, log: ValidationLog
) -> None:
    """Warn if much of the births or fertility in `values`, by age group, lies outside `ages`."""
    outside = values.sum() - values[..., ages].sum()
    if outside > _NOTABLE_SHARE * values.sum():
        message = (
            f"it takes mothers aged {ages[0] * step} to {ages.stop * step - 1} only, so "
            f"{outside / values.sum():.1%} of fertility is moved to the nearest of those ages. "
            "For fertility by the mother's age, use our own results"
        )
        log.warn(system, message)
