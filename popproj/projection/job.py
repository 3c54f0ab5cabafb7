"""All that a worker needs to project any chunk of trajectories."""

from dataclasses import dataclass, replace
from typing import Any

from popproj.components.factors import Factors
from popproj.config.sections import ProjectionSettings
from popproj.demography.base_population import BasePopulation
from popproj.demography.history import History
from popproj.forecasting.pooled_fit import PooledFit
from popproj.inputs.loading import Inputs
from popproj.inputs.requirements import check_usable
from popproj.net_migration.age_patterns import AgePatterns
from popproj.net_migration.groups import GroupNetMigration
from popproj.net_migration.model import NetMigrationFit
from popproj.net_migration.past_rates import past_rates
from popproj.projection.starting_population import StartingPopulation, draw_starting_population
from popproj.steering.account_error import build_error_models
from popproj.steering.counts import ComponentCounts, GivenCounts
from popproj.steering.loading import Steering
from popproj.steering.net_migration import NetMigration
from popproj.steering.protocols import RateChange
from popproj.store.digests import digest_any
from popproj.tables.schemas import MIGRATION_COMPONENTS

# The age patterns are corrected by the mean forecast of these trajectories, in the first years.
_SAMPLE = [range(first, first + 8) for first in range(1, 64, 8)]
_SAMPLE_YEARS = 3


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
    net_migration: NetMigration | None
    age_patterns: AgePatterns

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        base: BasePopulation,
        fits: list[PooledFit],
        steering: Steering,
        memo: dict[str, Any] | None = None,
    ) -> "ProjectionJob":
        """Build the job, and fit net migration. Calls with the same `memo` reuse that fit."""
        settings = inputs.config.projection
        errors: tuple[RateChange, ...] = ()
        if inputs.account and settings.residual_doubt:
            estimated = [fit.component for fit in fits if fit.method]
            errors = tuple(build_error_models(inputs.account, estimated))
        if steering.special:
            base = base.without(steering.special.in_year(base.years[0]))
        models = [inputs.specs[name] for name in inputs.specs if name in MIGRATION_COMPONENTS]
        memo, key = ({}, "") if memo is None else (memo, digest_any([models, fits[0].history]))
        if key not in memo:
            memo[key] = _fit_net_migration(inputs, fits)
        net, patterns = memo[key]
        return cls(settings, inputs.history, base, fits, steering, errors, net, patterns)

    def draw_forecasts(self, trajectories: range) -> dict[str, Factors]:
        """Draw each component's forecast, in its model's age groups."""
        forecasts = {}
        for fit in self.fits:
            factors = fit.forecast(trajectories, self.settings.years, self.history.stock_date)
            check_usable(factors, fit.component, fit.label)
            forecasts[fit.component] = self.age_patterns.correct(
                fit.component, factors, self.settings.years
            )
        return forecasts

    def draw_start(self, forecasts: dict[str, Factors], trajectories: range) -> StartingPopulation:
        seed, chance = self.settings.seed, self.settings.chance
        return draw_starting_population(
            self.base, forecasts["mortality"], trajectories, seed, chance
        )

    def list_rate_changes(
        self, forecasts: dict[str, Factors]
    ) -> tuple[tuple[RateChange, ...], tuple[RateChange, ...]]:
        """The changes that complete the forecasts' rates.

        Net migration and the account's errors are common to all scenarios, and see only the
        starting population. Counts come second, and are met in each scenario.
        """
        components = tuple(
            ComponentCounts(component, factors, self.base)
            for component, factors in forecasts.items()
            if factors.kind == "count" and component != "immigration"
        )
        counts = (GivenCounts(components),) if components else ()
        net = (replace(self.net_migration, counts=counts),) if self.net_migration else ()
        return (*net, *self.account_errors), counts


def _fit_net_migration(
    inputs: Inputs, fits: list[PooledFit]
) -> tuple[NetMigration | None, AgePatterns]:
    """Fit net migration and its age pattern, for the components that follow them."""
    if not (components := tuple(inputs.net_components)):
        return None, AgePatterns({})
    # The fits' history lacks any special population.
    history = inputs.masked(fits[0].history, components)
    years = tuple(range(history.base_year, history.base_year + _SAMPLE_YEARS))
    by_group = any(fit.differences for fit in fits if fit.component in components)
    sample, dispersions = {}, {}
    for fit in fits:
        if fit.component in components and fit.events:
            sample[fit.component] = [
                fit.forecast(part, years, history.stock_date, by_group=by_group) for part in _SAMPLE
            ]
            dispersions[fit.component] = fit.dispersion(fit.events.name, 1).factor
    rates = NetMigrationFit.of(past_rates(history, components))
    groups = GroupNetMigration.of(history, components) if by_group else None
    net = NetMigration(rates, components, groups=groups) if rates else None
    return net, AgePatterns.of(history, sample, dispersions)
