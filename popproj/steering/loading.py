"""Reads and checks all that steers a projection, and puts it in the order in which it applies."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from popproj.config.steering_sections import BASELINE
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog
from popproj.inputs.loading import Inputs
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.steering.controls import ControlTotals, EventControls, PopulationControl
from popproj.steering.drivers import Driver, read_location_codes
from popproj.steering.nowcasts import NowcastSteering, NowcastWindow, fit_nowcast
from popproj.steering.protocols import RateChange, ScenarioChanges, StockChange
from popproj.steering.scenarios import ResolvedScenario, resolve_scenarios
from popproj.steering.special_population import read_special_population

_COMPONENT_OF_EVENTS = {"births": "fertility", "deaths": "mortality"}


@dataclass
class Steering:
    """The steering of a run.

    `rate_changes` and `stock_changes` apply in every scenario. The controls apply last, unless a
    scenario has `control = false`. `base_special` is the special population of the base year.
    `nowcast_windows` go by component, and become a rate change once they are fitted.
    """

    scenarios: list[ResolvedScenario] = field(default_factory=lambda: [ResolvedScenario(BASELINE)])
    rate_changes: list[RateChange] = field(default_factory=list)
    rate_controls: list[RateChange] = field(default_factory=list)
    stock_changes: list[StockChange] = field(default_factory=list)
    stock_controls: list[StockChange] = field(default_factory=list)
    base_special: Floats = field(default_factory=lambda: np.zeros((1, 1, 1)))
    nowcast_windows: dict[str, NowcastWindow] = field(default_factory=dict)

    def by_scenario(self) -> list[ScenarioChanges]:
        """Each scenario's changes in order. The baseline comes first."""
        return [
            ScenarioChanges(
                scenario.name,
                (*self.rate_changes, scenario, *self.rate_controls * scenario.is_controlled),
                (*self.stock_changes, *self.stock_controls * scenario.is_controlled),
            )
            for scenario in self.scenarios
        ]


def load_steering(inputs: Inputs, base: BasePopulation, log: ValidationLog) -> Steering:
    """Read the steering before anything is fitted. Raises an InputError with every problem."""
    config, steering = inputs.config, Steering()
    with log.catching():
        steering.scenarios = resolve_scenarios(config.scenarios, base, config.source)
    controlled = _add_controls(steering, inputs, base, log)
    with log.catching():
        table_log, count = ValidationLog(warnings=log.warnings), config.projection.trajectories
        codes = read_location_codes(config.drivers.locations, table_log)
        for name, data in vars(config.drivers).items():
            if data is not None and name != "locations":
                steering.rate_changes.append(Driver.read(name, data, codes, base, count, table_log))
    for component, entry in config.nowcasts.items():
        if config.projection.step > 1:
            log.problem(config.source, "a nowcast needs annual steps", "Set step = 1")
        with log.catching():
            window = NowcastWindow.of(component, entry, inputs.history, log)
            steering.nowcast_windows[component] = window
    scaled = {name for scenario in steering.scenarios for name in scenario.scaled_components}
    for component in sorted({*scaled, *controlled, *config.nowcasts} - inputs.specs.keys()):
        fault = f"{component} is steered, but has no forecast to scale"
        log.problem(config.source, fault, 'Give it a table, or model = "given"')
    log.raise_problems()
    return steering


def _add_controls(
    steering: Steering, inputs: Inputs, base: BasePopulation, log: ValidationLog
) -> list[str]:
    """Add the tables of [control], and return the components whose events they control."""
    settings, events = inputs.config.projection, {}
    for name, data in vars(inputs.config.control).items():
        if data is None:
            continue
        with log.catching():
            # With a log of its own, a table is not stopped by the problems of those before it.
            table_log = ValidationLog(warnings=log.warnings)
            if name == "special_population":
                special = read_special_population(data, base, settings.chance, table_log)
                steering.stock_changes.append(special)
                steering.base_special = special.people[0]
                continue
            totals = ControlTotals.read(data, name, base, settings.trajectories, table_log)
            if name == "population":
                steering.stock_controls.append(PopulationControl(totals))
            else:
                events[_COMPONENT_OF_EVENTS.get(name, name)] = totals
    if events:
        steering.rate_controls.append(EventControls(events))
    return list(events)


def fit_nowcasts(
    steering: Steering, inputs: Inputs, log: ValidationLog
) -> tuple[Steering, list[pl.DataFrame]]:
    """Return the steering with its nowcasts fitted, and the rows of the table `trend`."""
    settings, nowcasts, trends = inputs.config.projection, {}, []
    for component, window in steering.nowcast_windows.items():
        seed = int(random_stream(settings.seed, "nowcast", component).integers(2**62))
        entry = inputs.config.nowcasts[component]
        nowcasts[component], model = fit_nowcast(window, entry, settings.trajectories, seed, log)
        trends.append(model.smoothed().with_columns(component=pl.lit(component)))
    if nowcasts:
        steering = replace(
            steering, rate_changes=[*steering.rate_changes, NowcastSteering(nowcasts)]
        )
    return steering, trends
