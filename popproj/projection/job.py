"""All that a worker needs to project any chunk of trajectories."""

from dataclasses import dataclass

from popproj.components.factors import Factors
from popproj.config.sections import ProjectionSettings
from popproj.demography.balance import cohort_residuals
from popproj.demography.base_population import BasePopulation
from popproj.demography.history import History
from popproj.forecasting.pooled_fit import PooledFit
from popproj.inputs.loading import Inputs
from popproj.inputs.requirements import check_usable
from popproj.projection.starting_population import StartingPopulation, draw_starting_population
from popproj.steering.closure_error import ClosureErrorModel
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
    closure_error: ClosureErrorModel | None

    @classmethod
    def of(
        cls, inputs: Inputs, base: BasePopulation, fits: list[PooledFit], steering: Steering
    ) -> "ProjectionJob":
        settings, residuals = inputs.config.projection, None
        # Given assumptions are taken as they are.
        estimated = {fit.component for fit in fits if fit.method}
        if settings.residual_doubt and {"immigration", "emigration"} <= estimated:
            residuals = cohort_residuals(inputs.history, base.sex_shares)
        closure_error = ClosureErrorModel.of(residuals, base) if residuals else None
        if steering.special:
            base = base.without(steering.special.in_year(base.years[0]))
        return cls(settings, inputs.history, base, fits, steering, closure_error)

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
        """The changes that complete the forecasts' rates: the error of closure, and counts."""
        counts = tuple(
            ComponentCounts(component, factors, self.base)
            for component, factors in forecasts.items()
            if factors.kind == "count" and component != "immigration"
        )
        changes: list[RateChange] = [self.closure_error] if self.closure_error else []
        return [*changes, GivenCounts(counts)] if counts else changes
