"""Reads and checks all that steers a projection, and puts it in the order in which it applies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from popproj.config.sections import Config
from popproj.config.steering_sections import BASELINE
from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import COMPONENT_OF_EVENTS
from popproj.errors import ValidationLog, refuse
from popproj.inputs.areas import Areas
from popproj.inputs.loading import Inputs
from popproj.numerics.sampling import random_stream
from popproj.steering.conflicts import (
    check_has_forecasts,
    check_paths_beside_housing,
    warn_of_inferred_flows,
    warn_of_undone_scenarios,
)
from popproj.steering.controls.loading import load_controls
from popproj.steering.drivers import Driver, read_location_codes
from popproj.steering.housing.led_projection import HousingSteering
from popproj.steering.housing.loading import load_housing
from popproj.steering.later_totals import LaterTotals, warn_of_revised_base
from popproj.steering.national_rates import NationalRates, NationalTable
from popproj.steering.nowcasts import NowcastSteering, NowcastWindow, fit_nowcast
from popproj.steering.protocols import EventChange, RateChange, ScenarioChanges, StockChange
from popproj.steering.scenarios.resolving import ResolvedScenario, resolve_scenarios
from popproj.steering.sex_ratio import SexRatio, find_sex_shares
from popproj.steering.special_history import SpecialHistory
from popproj.steering.special_population import SpecialPopulation, read_special_population
from popproj.store.digests import digest_any


@dataclass
class Steering:
    """The steering of a run.

    `rate_changes` and `stock_changes` apply in every scenario. The controls apply last, unless a
    scenario has `control = false`. `special` is the special population, which is at risk of the
    `special_components`. `nowcast_windows` go by component, and become a rate change once they are
    fitted. `housing` follows each scenario's own changes.
    """

    scenarios: list[ResolvedScenario] = field(default_factory=lambda: [ResolvedScenario(BASELINE)])
    rate_changes: list[RateChange] = field(default_factory=list)
    rate_controls: list[RateChange] = field(default_factory=list)
    event_controls: list[EventChange] = field(default_factory=list)
    stock_changes: list[StockChange] = field(default_factory=list)
    stock_controls: list[StockChange] = field(default_factory=list)
    special: SpecialPopulation | None = None
    areas: Areas | None = None
    special_components: tuple[str, ...] = ()
    nowcast_windows: dict[str, NowcastWindow] = field(default_factory=dict)
    housing: HousingSteering | None = None

    def by_scenario(self) -> list[ScenarioChanges]:
        """Each scenario's changes in order."""
        return [
            ScenarioChanges(
                scenario.name,
                (
                    *self.rate_changes,
                    scenario,
                    *filter(None, [self.housing]),
                    *self.rate_controls * scenario.is_controlled,
                ),
                tuple(self.event_controls * scenario.is_controlled),
                (*self.stock_changes, *self.stock_controls * scenario.is_controlled),
            )
            for scenario in self.scenarios
        ]


def load_steering(
    inputs: Inputs, base: BasePopulation, areas: Areas, scenarios: Sequence[str], log: ValidationLog
) -> tuple[Steering, Inputs]:
    """Read the steering of these scenarios before anything is fitted.

    Raises an InputError with every problem. Also returns the inputs without any special population,
    which are those to fit models to.
    """
    config, steering = inputs.config, Steering(areas=areas)
    if config.control.special_population is not None:
        with log.catching():
            inputs = _add_special_population(steering, inputs, base, log)
    with log.catching():
        steering.housing = load_housing(inputs, base, log)
        steering.stock_changes += filter(None, [steering.housing])
    if table := inputs.tables.get("population_totals"):
        warn_of_revised_base(table, base, log)
        if totals := LaterTotals.of(table, base, steering.special, log):
            steering.stock_changes.append(totals)
    with log.catching():
        steering.scenarios = resolve_scenarios(config, scenarios, base, areas, log)
    controlled = _add_controls(steering, inputs, base, areas, log)
    warn_of_undone_scenarios(config, scenarios, bool(steering.stock_controls), controlled, log)
    national = _add_assumptions(steering, inputs, base, log)
    with log.catching():
        _add_drivers(steering, config, base, ValidationLog(warnings=log.warnings))
    _add_nowcast_windows(steering, inputs, log)
    scaled = {name for scenario in steering.scenarios for name in scenario.scaled_components}
    steered = {*scaled, *controlled, *national, *config.nowcasts}
    check_has_forecasts(steering.scenarios, steered, inputs, log)
    if steering.housing:
        check_paths_beside_housing(steering.scenarios, steering.housing.plans, config.source, log)
    log.raise_problems()
    warn_of_inferred_flows({*scaled, *controlled}, inputs, log)
    return steering, inputs


def _add_special_population(
    steering: Steering, inputs: Inputs, base: BasePopulation, log: ValidationLog
) -> Inputs:
    """Add the special population, and return the inputs of everyone else."""
    settings, control = inputs.config.projection, inputs.config.control
    if control.special_events and settings.formula != "exponential":
        formula = "Rogers's formula" if settings.formula == "rogers" else "the linear formula"
        fault = f"{formula} has no special_events"
        raise refuse(inputs.config.source, fault, 'Use formula = "exponential"')
    table_log = ValidationLog(warnings=log.warnings)
    special = read_special_population(control.special_population, base, settings.chance, table_log)
    past = SpecialHistory.of(special, inputs.history, log)
    steering.special = replace(special, sources=past.sources, destinations=past.destinations)
    steering.special_components = tuple(
        map(COMPONENT_OF_EVENTS.__getitem__, control.special_events)
    )
    steering.stock_changes.append(steering.special)
    history = past.remove_from(inputs.history, control.special_events, log)
    imputations = [
        past.remove_from(imputed, control.special_events, ValidationLog())
        for imputed in inputs.imputations
    ]
    return replace(inputs, history=history, imputations=imputations)


def _add_controls(
    steering: Steering, inputs: Inputs, base: BasePopulation, areas: Areas, log: ValidationLog
) -> set[str]:
    """Add the tables of [control], and return the components whose events they control."""
    population, events = load_controls(inputs.config, base, areas, steering.special, log)
    if population:
        steering.stock_controls.append(population)
    if events:
        steering.rate_controls.append(events)
        steering.event_controls.append(events)
    return {COMPONENT_OF_EVENTS[name] for name in (events.constraints if events else ())}


def _add_assumptions(
    steering: Steering, inputs: Inputs, base: BasePopulation, log: ValidationLog
) -> list[str]:
    """Add the sex ratio and the national rates, and return the components of those."""
    config, settings = inputs.config, inputs.config.projection
    if isinstance(settings.sex_ratio_at_birth, Mapping):
        steering.rate_changes.append(SexRatio(find_sex_shares(settings, base)))
    tables = []
    for name, data in vars(config.national).items():
        if data is not None:
            with log.catching():
                tables.append(NationalTable.read(name, data, inputs.history, settings))
    if tables:
        steering.rate_changes.append(NationalRates(tuple(tables)))
    if config.components.get("immigration", {}).get("net") and "internal_migration" in inputs.specs:
        message = "the given figures are taken as net migration from abroad, and moves between"
        remedy = 'If they hold those too, give [internal_migration] model = "given" and values = 0'
        log.warn(f"{config.source} [net_migration]", f"{message} regions come on top. {remedy}")
    return [table.component for table in tables]


def _add_drivers(
    steering: Steering, config: Config, base: BasePopulation, log: ValidationLog
) -> None:
    codes = read_location_codes(config.drivers.locations, base.regions, log)
    for name, data in vars(config.drivers).items():
        if data is not None and name != "locations":
            driver = Driver.read(name, data, codes, base, config.projection, log)
            steering.rate_changes.append(driver)


def _add_nowcast_windows(steering: Steering, inputs: Inputs, log: ValidationLog) -> None:
    config = inputs.config
    for component, entry in config.nowcasts.items():
        if config.projection.step > 1:
            log.problem(config.source, "a nowcast needs annual steps", "Set step = 1")
        with log.catching():
            window = NowcastWindow.of(component, entry, inputs.history, log)
            steering.nowcast_windows[component] = window


def fit_nowcasts(
    steering: Steering, inputs: Inputs, log: ValidationLog, memo: dict[str, Any] | None
) -> tuple[Steering, list[tuple[str, pl.DataFrame]]]:
    """Return the steering with its nowcasts fitted, and their rows of `trend` and `diagnostics`."""
    settings, nowcasts, rows = inputs.config.projection, {}, []
    fitted = {} if memo is None else memo
    for component, window in steering.nowcast_windows.items():
        seed = int(random_stream(settings.seed, "nowcast", component).integers(2**62))
        entry = inputs.config.nowcasts[component]
        if (key := digest_any([component, window])) not in fitted:
            fitted[key] = fit_nowcast(window, entry, settings.trajectories, seed, log)
        nowcasts[component], model = fitted[key]
        label = pl.lit(component).alias("component")
        rows.append(("trend", model.smoothed().with_columns(label)))
        if entry.method == "bayes":
            names = ("nowcast." + pl.col("parameter")).alias("parameter")
            rows.append(("diagnostics", model.parameters.with_columns(label, names)))
    if nowcasts:
        steering = replace(
            steering, rate_changes=[*steering.rate_changes, NowcastSteering(nowcasts)]
        )
    return steering, rows
