"""Scales the regions' rates, age by age, until together they have the country's given rates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popproj.components.age_schedules import component_schedule
from popproj.components.contract import Forecast, Request
from popproj.components.factor_table import FactorTable
from popproj.components.factors import Factors, read_factors
from popproj.config.sections import ProjectionSettings
from popproj.demography.history import History
from popproj.engine.rates import HalfStepRates
from popproj.errors import refuse
from popproj.inputs.requirements import check_usable
from popproj.numerics.arrays import Floats, ratio
from popproj.steering.protocols import StepContext

# The exposure by which regions are weighted changes a little with the rates.
_ROUNDS = 3
# Beyond these, a table holds counts, or rates per 1,000.
_HIGHEST_RATES = {"fertility": 1.0, "mortality": 10.0, "emigration": 10.0}


@dataclass(frozen=True)
class NationalTable:
    """The country's rates of one component, by age."""

    component: str
    table: FactorTable
    years: tuple[int, ...]

    @classmethod
    def read(
        cls, component: str, data: Any, history: History, settings: ProjectionSettings
    ) -> "NationalTable":
        table = FactorTable.read(data, history, component)
        if "region" in table.frame.columns:
            remedy = (
                f'Remove that column; or for rates by region, use model = "given" in [{component}]'
            )
            raise refuse(table.source, "national rates have no region", remedy)
        if "age" not in table.frame.columns:
            remedy = "Give rates by age; or steer the level by a scenario's path or change"
            raise refuse(table.source, "national rates need ages", remedy)
        if (highest := table.frame["value"].to_numpy().max()) > _HIGHEST_RATES[component]:
            remedy = "Give rates per person; multiply = 0.001 converts rates per 1,000"
            raise refuse(table.source, f"a rate of {highest:g} is impossible", remedy)
        rates = cls(component, table, settings.years)
        check_usable(rates._select(range(1, settings.trajectories + 1)), component, table.source)
        return rates

    def in_step(self, step: StepContext) -> Floats:
        """The rates, which broadcast to [trajectory, 1, stratum, age]."""
        base, key = step.base, f"national {self.component}"
        if key not in step.memory:
            factors = self._select(step.trajectories)
            step.memory[key] = component_schedule(self.component, factors, base, base.singles[None])
        years = range(step.index * base.step, (step.index + 1) * base.step)
        return np.asarray(np.mean([step.memory[key](year)[0] for year in years], axis=0))

    def _select(self, trajectories: range) -> Factors:
        request, table = Request(self.component, trajectories, self.years, 0), self.table
        return read_factors(Forecast([table.select(request)]), request, table.history, table.source)


@dataclass(frozen=True)
class NationalRates:
    """Gives components their national rates, and keeps the ratios between regions and groups."""

    tables: tuple[NationalTable, ...]

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        wanted = {table.component: table.in_step(step) for table in self.tables}
        strata = step.base.strata
        for component, national in wanted.items():
            rates = _fill_empty_ages(rates, component, national)
        for done in range(1 + _ROUNDS):
            exposure = (step.project(rates).exposure if done else step.people) + 1e-12
            for table, (component, national) in zip(self.tables, wanted.items(), strict=True):
                pooled = np.average(rates.of(component), 1, exposure, keepdims=True)
                if "subgroup" not in table.table.frame.columns:
                    people = exposure.sum(axis=1, keepdims=True)
                    pooled = strata.repeat(strata.pool_groups(pooled, people))
                rates = rates.scaled(component, ratio(national, pooled))
        return rates


def _fill_empty_ages(rates: HalfStepRates, component: str, national: Floats) -> HalfStepRates:
    """Where the model has no events at some age, it shows no difference between regions."""
    added = national * ~rates.of(component).any(axis=1, keepdims=True)
    return rates.map(lambda half: half.with_rate(component, half.of(component) + added))
