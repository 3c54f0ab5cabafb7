"""Widens migration by as much as past stocks differ from what the events explain.

The residual is taken for errors in the counts of migrants, with a mean of zero. It has four parts:
one for the country, one for each region, one for each sex and age group, and one for each cell.
Each lasts five years.
"""

from dataclasses import dataclass

import numpy as np

from popproj.demography.balance import CohortResiduals
from popproj.demography.base_population import BasePopulation
from popproj.numerics.arrays import Floats, Integers, ratio
from popproj.numerics.sampling import random_stream

LASTING_YEARS = 5
# Where few migrate, no believable error in their number explains the whole residual.
_LARGEST_SD = 0.6


@dataclass(frozen=True)
class ClosureErrorModel:
    """`parts` are sds of the log of migration, [region, sex, group]. `groups` has each age's."""

    parts: tuple[Floats, ...]
    groups: Integers

    @classmethod
    def of(cls, past: CohortResiduals, base: BasePopulation) -> "ClosureErrorModel":
        is_known = np.isfinite(past.residual)
        people, residual, noise, migrants = (np.where(is_known, own, 0) for own in past[2:])
        sds = [
            np.sqrt(own * LASTING_YEARS / past.years) for own in _variances(people, residual, noise)
        ]
        turnover = ratio(migrants.sum(axis=0), people.sum(axis=0)) * LASTING_YEARS / past.years
        turnover = np.maximum(turnover, np.sqrt(sum(own**2 for own in sds)) / _LARGEST_SD)
        groups = np.searchsorted(past.ages.lower, base.ages.lower, side="right") - 1
        return cls(tuple(ratio(own, turnover) for own in sds), groups)

    def factors(self, seed: int, trajectories: range, start: int) -> dict[str, Floats]:
        """By component, [trajectory, region, sex, age], from `start` years on. Means are one."""
        regions, sexes, groups = self.parts[0].shape
        shapes = ((), (regions, 1, 1), (sexes, groups), (regions, sexes, groups))
        errors = np.zeros((len(trajectories), regions, sexes, groups))
        for error, trajectory in zip(errors, trajectories, strict=True):
            rng = random_stream(seed, "residual", trajectory, start)
            for sd, shape in zip(self.parts, shapes, strict=True):
                error += sd * rng.standard_normal(shape)
        variance = sum(own**2 for own in self.parts)
        return {
            component: np.exp(sign * errors - variance / 2).take(self.groups, axis=-1)
            for component, sign in (("immigration", 1), ("emigration", -1))
        }


def _variances(people: Floats, residual: Floats, noise: Floats) -> list[Floats]:
    """Of the four parts, as shares of the people, from arrays [span, region, sex, group]."""
    variances = []
    for shared in ((1, 2, 3), (2, 3), (1,), ()):
        size, total = (own.sum(axis=shared, keepdims=True) for own in (people, residual))
        residual = residual - people * ratio(total, size)
        # Noise moves people between groups, so it cancels in a sum over them.
        luck = 0 if 3 in shared else noise.sum(axis=shared, keepdims=True)
        squares, size = (_pooled(own) for own in (ratio(total**2 - luck, size), size))
        # A few spans say little of one region, so it goes halfway to the country's figure.
        variance = ratio(squares, size) + ratio(squares.sum(axis=0), size.sum(axis=0))
        variances.append(np.maximum(variance / 2, 0))
    return variances


def _pooled(cells: Floats) -> Floats:
    """[region, 1, group]: over spans, sexes and neighbouring groups."""
    sums = np.pad(cells.sum(axis=(0, 2)), ((0, 0), (1, 1)), mode="edge")[:, None]
    return np.asarray(sums[..., :-2] + 2 * sums[..., 1:-1] + sums[..., 2:])
