"""Carries the uncertainty of the past account into the trajectories."""

from dataclasses import dataclass, replace

import numpy as np

from popproj.accounts.uncertainty import LASTING_YEARS, MigrationErrors
from popproj.engine.rates import HalfStepRates, Rates
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.steering.protocols import StepContext


@dataclass(frozen=True)
class MigrationErrorModel:
    """Multiplies arrivals by a random error, and departures by its inverse."""

    errors: MigrationErrors

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        elapsed = step.index * step.base.step
        if not elapsed % LASTING_YEARS:
            step.memory["migration error"] = self._draw_multipliers(step, elapsed)
        arriving, leaving, *internal = step.memory["migration error"]

        def change(half: Rates) -> Rates:
            half = half.scaled("immigration", arriving).scaled("emigration", leaving)
            if not internal:
                return half
            moves = replace(half.moves, destination=half.moves.destination * internal[0])
            return replace(half, moves=moves).scaled("internal_migration", internal[1])

        return rates.map(change)

    def _draw_multipliers(self, step: StepContext, start: int) -> list[Floats]:
        """Draw the multipliers of the five years that begin `start` years after the base date.

        They are those of arrivals and departures, abroad and then at home, and have a mean of one.
        """
        groups, sds, are_internal = self.errors
        regions, *cells = sds[0].shape
        shapes = ((), (regions, 1, 1), cells, sds[0].shape)
        parts = np.zeros((len(sds), len(step.trajectories), *sds[0].shape))
        for index, trajectory in enumerate(step.trajectories):
            rng = random_stream(step.seed, "residual", trajectory, start)
            parts[:, index] = [
                sd * rng.standard_normal(shape) for sd, shape in zip(sds, shapes, strict=True)
            ]
        ages = groups.containing(step.base.ages)
        everywhere, regional = slice(None), slice(1, None, 2)
        return [
            np.exp(sign * parts[used].sum(axis=0) - np.square(sds[used]).sum(axis=0) / 2)[..., ages]
            for used in (everywhere, regional)[: 1 + are_internal]
            for sign in (1, -1)
        ]
