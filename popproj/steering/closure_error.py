"""Widens international migration by the error of closure of past stocks.

The error of closure is the change in a cohort's size that its events do not explain. It is taken
for error in the counts of migrants, with a mean of zero. It has four parts: one for the country,
one for each region, one for each sex and age group, and one for each cell. Each lasts five years.
"""

from dataclasses import dataclass

import numpy as np

from popproj.demography.balance import CohortResiduals
from popproj.demography.base_population import BasePopulation
from popproj.engine.rates import HalfStepRates
from popproj.numerics.arrays import Floats, Integers, ratio
from popproj.numerics.sampling import random_stream
from popproj.steering.protocols import StepContext

_LASTING_YEARS = 5
# Where few migrate, no believable error in their number explains the whole residual.
_LARGEST_SD = 0.6


@dataclass(frozen=True)
class ClosureErrorModel:
    """Scales immigration by a random error, and emigration by its inverse.

    `sds` has each part's sd of log migration, [region, sex, group]. `groups` gives the group of
    each of the engine's ages.
    """

    sds: tuple[Floats, ...]
    groups: Integers

    @classmethod
    def of(cls, past: CohortResiduals, base: BasePopulation) -> "ClosureErrorModel":
        is_known = np.isfinite(past.residual)
        people, residual, noise, migrants = (np.where(is_known, cells, 0) for cells in past[2:])
        sds = [
            np.sqrt(variance * _LASTING_YEARS / past.years)
            for variance in _estimate_variances(people, residual, noise)
        ]
        turnover = ratio(migrants.sum(axis=0), people.sum(axis=0)) * _LASTING_YEARS / past.years
        turnover = np.maximum(turnover, np.sqrt(sum(sd**2 for sd in sds)) / _LARGEST_SD)
        return cls(tuple(ratio(sd, turnover) for sd in sds), past.ages.containing(base.ages))

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        elapsed = step.index * step.base.step
        if not elapsed % _LASTING_YEARS:
            step.memory["closure error"] = self._draw_multipliers(
                step.seed, step.trajectories, elapsed
            )
        for component, multiplier in step.memory["closure error"].items():
            rates = rates.scaled(component, multiplier)
        return rates

    def _draw_multipliers(self, seed: int, trajectories: range, start: int) -> dict[str, Floats]:
        """Draw the multipliers of the five years that begin `start` years after the base date.

        They go by component, are [trajectory, region, sex, age], and have a mean of one.
        """
        regions, sexes, groups = self.sds[0].shape
        shapes = ((), (regions, 1, 1), (sexes, groups), (regions, sexes, groups))
        errors = np.zeros((len(trajectories), regions, sexes, groups))
        for error, trajectory in zip(errors, trajectories, strict=True):
            rng = random_stream(seed, "residual", trajectory, start)
            for sd, shape in zip(self.sds, shapes, strict=True):
                error += sd * rng.standard_normal(shape)
        variance = sum(sd**2 for sd in self.sds)
        return {
            component: np.exp(sign * errors - variance / 2).take(self.groups, axis=-1)
            for component, sign in (("immigration", 1), ("emigration", -1))
        }


def _estimate_variances(people: Floats, residual: Floats, noise: Floats) -> list[Floats]:
    """Estimate the variances of the four parts, as shares of the people.

    The arguments are [span, region, sex, group].
    """
    variances = []
    for shared in ((1, 2, 3), (2, 3), (1,), ()):
        size, total = (cells.sum(axis=shared, keepdims=True) for cells in (people, residual))
        residual = residual - people * ratio(total, size)
        # Noise moves people between groups, so it cancels in a sum over them.
        noise_variance = 0 if 3 in shared else noise.sum(axis=shared, keepdims=True)
        squares, size = (
            _pool_cells(sums) for sums in (ratio(total**2 - noise_variance, size), size)
        )
        # A few spans say little of one region, so it goes halfway to the country's figure.
        variance = ratio(squares, size) + ratio(squares.sum(axis=0), size.sum(axis=0))
        variances.append(np.maximum(variance / 2, 0))
    return variances


def _pool_cells(cells: Floats) -> Floats:
    """Add up spans, sexes and neighbouring age groups, giving [region, 1, group]."""
    sums = np.pad(cells.sum(axis=(0, 2)), ((0, 0), (1, 1)), mode="edge")[:, None]
    return np.asarray(sums[..., :-2] + 2 * sums[..., 1:-1] + sums[..., 2:])
