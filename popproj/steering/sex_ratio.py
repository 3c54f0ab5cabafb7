"""A sex ratio at birth that changes over the years."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from popproj.config.sections import ProjectionSettings
from popproj.config.steering_sections import FIRST_YEAR, LAST_YEAR
from popproj.demography.base_population import BasePopulation
from popproj.engine.rates import HalfStepRates
from popproj.numerics.arrays import Floats
from popproj.steering.paths import YearPath
from popproj.steering.protocols import StepContext


def find_sex_shares(settings: ProjectionSettings, base: BasePopulation) -> Floats:
    """Each sex's share of a group's births, [step, stratum]."""
    if not isinstance(settings.sex_ratio_at_birth, Mapping):
        return np.tile(base.sex_shares, (len(base.years), 1))
    path = YearPath.of(settings.sex_ratio_at_birth, (FIRST_YEAR, LAST_YEAR), base, "[projection]")
    girls = (1 / (1 + path.values)).mean(axis=1)
    by_sex = [girls if sex == "female" else 1 - girls for sex in base.sexes]
    return np.column_stack(by_sex * base.strata.group_count)


@dataclass(frozen=True)
class SexRatio:
    """Sets each sex's share of births, which is [step, stratum]."""

    shares: Floats

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        return rates.map(lambda half: replace(half, sex_shares=self.shares[step.index, :, None]))
