"""Carries the uncertainty of the past account into the trajectories."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from popproj.accounts.account import Account
from popproj.accounts.uncertainty import LASTING_YEARS, MigrationErrors, VitalErrors
from popproj.engine.rates import HalfStepRates, Rates
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import mirrored_stream, random_stream
from popproj.steering.net_shifts import scale_moves
from popproj.steering.protocols import RateChange, StepContext

# The correlation of an error in migration with that of the five years before.
_PERSISTENCE = 0.5
# The further error in the death rates of the young fades between these ages.
_YOUNG_AGES = (40, 65)


def build_error_models(account: Account, estimated: Collection[str]) -> Iterator[RateChange]:
    """The errors of the `estimated` components. Given assumptions are taken as they are."""
    errors = account.migration_errors
    if errors and {"immigration", "emigration"} <= {*estimated}:
        are_internal = errors.are_internal and "internal_migration" in estimated
        yield MigrationErrorModel(errors._replace(are_internal=are_internal))
    for component, sds in account.vital_errors.items():
        if component in estimated:
            yield VitalErrorModel(component, sds)


@dataclass(frozen=True)
class MigrationErrorModel:
    """Multiplies arrivals by a random error, and departures by its inverse.

    Any further part of the error, `errors.net_sds`, is added as a rate of net migration.
    """

    errors: MigrationErrors

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        elapsed = step.index * step.base.step
        if not elapsed % LASTING_YEARS:
            parts = self._draw_parts(step, elapsed)
            if elapsed:
                earlier = step.memory["migration error"][0]
                parts = _PERSISTENCE * earlier + math.sqrt(1 - _PERSISTENCE**2) * parts
            changes = self._as_net_rates(parts, step), *self._as_multipliers(parts, step)
            step.memory["migration error"] = parts, changes
        net, arriving, leaving, *internal = step.memory["migration error"][1]

        def change(half: Rates) -> Rates:
            half = half.scaled("immigration", arriving).scaled("emigration", leaving)
            if net is not None:
                # Emigration that is forecast as counts has no rate yet, and would lose its half.
                added = net * (half.emigration > 0)
                admission = half.admission + np.maximum(added, 0)
                emigration = half.emigration - np.minimum(added, 0)
                half = replace(half, admission=admission, emigration=emigration)
            return scale_moves(half, *internal) if internal else half

        return rates.map(change)

    def _draw_parts(self, step: StepContext, start: int) -> Floats:
        """Draw normals, [part, trajectory, region, sex, group], for the years from `start`."""
        sds = self.errors.sds
        regions, *cells = sds[0].shape
        shapes = ((), (regions, 1, 1), cells, sds[0].shape)
        parts = np.zeros((len(sds), len(step.trajectories), *sds[0].shape))
        for index, trajectory in enumerate(step.trajectories):
            rng, sign = mirrored_stream(step.seed, trajectory, "residual", start)
            for part, shape in zip(parts, shapes, strict=True):
                part[index] = sign * rng.standard_normal(shape)
        return parts

    def _as_net_rates(self, parts: Floats, step: StepContext) -> Floats | None:
        """The added net migration a person-year, [trajectory, region, sex, age], if any."""
        sds = np.array(self.errors.net_sds)
        ages = self.errors.groups.containing(step.base.ages)
        if not sds.any():
            return None
        return step.base.strata.repeat((parts * sds[:, None]).sum(axis=0).take(ages, axis=-1))

    def _as_multipliers(self, parts: Floats, step: StepContext) -> list[Floats]:
        """The multipliers of arrivals and departures, abroad and then between regions.

        Each is [trajectory, region, sex, age], and has a mean of one.
        """
        groups, sds, are_internal, _ = self.errors
        parts = parts * np.array(sds)[:, None]
        everywhere, regional = slice(None), slice(1, None, 2)
        logs = (
            sign * parts[used].sum(axis=0) - np.square(sds[used]).sum(axis=0) / 2
            for used in (everywhere, regional)[: 1 + are_internal]
            for sign in (1, -1)
        )
        ages = groups.containing(step.base.ages)
        return [step.base.strata.repeat(np.exp(each).take(ages, axis=-1)) for each in logs]


@dataclass(frozen=True)
class VitalErrorModel:
    """Multiplies inferred birth or death rates by a random error, which has a median of one."""

    component: str
    sds: VitalErrors

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        key, base, sds = f"{self.component} error", step.base, self.sds
        if not step.index:
            streams = (random_stream(step.seed, key, number) for number in step.trajectories)
            normals = np.array([rng.standard_normal(3 + len(base.years)) for rng in streams]).T
            step.memory[key] = (*normals[:3], normals[3:].cumsum(axis=0))
        level, young, drift, walk = step.memory[key]
        errors = sds.level * level + sds.walk * math.sqrt(base.step) * walk[step.index]
        errors += sds.drift * drift * (step.index + 0.5) * base.step
        by_age = sds.young * np.interp(base.ages.lower, _YOUNG_AGES, (1, 0))
        multipliers = np.exp(errors[:, None] + young[:, None] * by_age)
        return rates.scaled(self.component, multipliers[:, None, None])
