"""The rates of each area in one step, and the life tables and indicators that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popproj.demography import indicators
from popproj.demography.life_table import LifeTable, abridge_life_table, life_table
from popproj.numerics.arrays import Floats, ratio
from popproj.projection.step_cells import TINY_EXPOSURE, StepCells
from popproj.tables.ages import AgeGroups
from popproj.tables.detail_schemas import BOTH_SEXES, EXPECTANCY_AGES, RADIX


def list_life_table_sexes(sexes: tuple[str, ...]) -> tuple[str, ...]:
    """The population's sexes, and both together if it has two."""
    return (*sexes, BOTH_SEXES) if len(sexes) > 1 else sexes


@dataclass(frozen=True)
class AreaRates:
    """A step's rates, pooled by exposure as they are for the national indicators.

    `weights` is the share of each region that lies in each area, [area, region].
    """

    step: StepCells
    weights: Floats

    def compute_life_tables(self, groups: AgeGroups) -> dict[str, Floats]:
        """The stored columns of `life_tables` in these age groups, [trajectory, area, sex, age]."""
        mx, table = self._mortality, self._life_table
        if groups != (ages := self.step.pattern.ages):
            mx, table = abridge_life_table(table, ages.lower, groups.lower)
        columns = {
            "mx": mx,
            "qx": table.qx,
            "lx": RADIX * table.lx,
            "years_lived": RADIX * table.person_years,
            "ex": table.ex,
        }
        return {name: self._mark_undefined(values) for name, values in columns.items()}

    def compute_indicators(self) -> dict[str, Floats]:
        """The indicators by name, each [trajectory, area]."""
        base, ages = self.step.base, self.step.pattern.ages
        births = self._sum_regions(self._exposure * self.step.fertility)
        # Men's rates are zero, so the sum over the sexes is women's.
        fertility = ratio(births, self._sum_regions(self._exposure)).sum(axis=2)
        measures = {
            "tfr": indicators.total_fertility(fertility, base.ages),
            "mean_age_of_mothers": indicators.mean_age_of_mothers(fertility, base.ages),
        }
        for age in EXPECTANCY_AGES:
            expectancy = self._life_table.ex[..., ages.lower.index(age)]
            measures |= indicators.by_sex(f"e{age}", expectancy, list_life_table_sexes(base.sexes))
        return {name: self._mark_undefined(values) for name, values in measures.items()}

    @cached_property
    def _exposure(self) -> Floats:
        return self.step.exposure + TINY_EXPOSURE

    @cached_property
    def _mortality(self) -> Floats:
        """The death rates in the life table's ages. Both sexes together come last."""
        pattern = self.step.pattern
        exposure = self._exposure[..., pattern.groups.containing(pattern.ages)]
        deaths = exposure * pattern.by_age(self.step.mortality)
        sums = np.array([self._sum_regions(deaths), self._sum_regions(exposure)])
        if BOTH_SEXES in list_life_table_sexes(self.step.base.sexes):
            sums = np.concatenate([sums, sums.sum(axis=3, keepdims=True)], axis=3)
        return ratio(sums[0], sums[1])

    @cached_property
    def _life_table(self) -> LifeTable:
        return life_table(self._mortality, self.step.pattern.ages.lower)

    def _sum_regions(self, cells: Floats) -> Floats:
        # With the trajectory as a batch axis, a trajectory is the same in any chunk.
        sums = self.weights @ np.ascontiguousarray(cells).reshape(*cells.shape[:2], -1)
        return sums.reshape(len(cells), -1, *cells.shape[2:])

    def _mark_undefined(self, values: Floats) -> Floats:
        """Put NaN for an endless life, and for an area whose weights are all zero."""
        values = np.where(np.isfinite(values), values, np.nan)
        values[:, ~self.weights.any(axis=1)] = np.nan
        return values
