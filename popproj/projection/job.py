"""All that a worker needs to project any chunk of trajectories."""

from dataclasses import dataclass

from popproj.components.factors import Factors
from popproj.config.sections import ProjectionSettings
from popproj.demography.base_population import BasePopulation
from popproj.demography.history import History
from popproj.forecasting.pooled_fit import PooledFit
from popproj.inputs.loading import Inputs
from popproj.inputs.requirements import check_usable
from popproj.projection.starting_population import StartingPopulation, draw_starting_population
from popproj.steering.account_error import account_error_models
from popproj.steering.counts import ComponentCounts, GivenCounts
from popproj.steering.loading import Steering
from popproj.steering.protocols import RateChange


@dataclass(frozen=True)
class ProjectionJob:
    """The base population, the fits and the steering of one projection.

    `base` has the ordinary people alone.
    """

    settings: ProjectionSettings
    history: History
    base: BasePopulation
    fits: list[PooledFit]
    steering: Steering
    account_errors: tuple[RateChange, ...]

    @classmethod
    def of(
        cls, inputs: Inputs, base: BasePopulation, fits: list[PooledFit], steering: Steering
    ) -> "ProjectionJob":
        settings = inputs.config.projection
        errors: tuple[RateChange, ...] = ()
        if inputs.account and settings.residual_doubt:
            estimated = [fit.component for fit in fits if fit.method]
            errors = tuple(account_error_models(inputs.account, estimated))
        if steering.special:
            base = base.without(steering.special.in_year(base.years[0]))
        return cls(settings, inputs.history, base, fits, steering, errors)

    def draw_forecasts(self, trajectories: range) -> dict[str, Factors]:
        """Draw each component's forecast, in its model's age groups."""
        forecasts = {}
        for fit in self.fits:
            factors = fit.forecast(trajectories, self.settings.years, self.history.stock_date)
            check_usable(factors, fit.component, fit.label)
            forecasts[fit.component] = factors
        return forecasts

    def draw_start(self, forecasts: dict[str, Factors], trajectories: range) -> StartingPopulation:
        seed, chance = self.settings.seed, self.settings.chance
        return draw_starting_population(
            self.base, forecasts["mortality"], trajectories, seed, chance
        )

    def forecast_changes(self, forecasts: dict[str, Factors]) -> list[RateChange]:
        """The changes that complete the forecasts' rates: the account's errors, and counts."""
        counts = tuple(
            ComponentCounts(component, factors, self.base)
            for component, factors in forecasts.items()
            if factors.kind == "count" and component != "immigration"
        )
        changes: list[RateChange] = list(self.account_errors)
        return [*changes, GivenCounts(counts)] if counts else changes
