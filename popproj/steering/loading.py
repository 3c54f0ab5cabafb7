"""Reads and checks all that steers a projection, before anything is fitted."""

from dataclasses import dataclass, field, replace

import polars as pl

from popproj.config.steering_sections import BASELINE
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog
from popproj.inputs.loading import Inputs
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.steering.controls import Totals, special_population
from popproj.steering.drivers import Driver, location_codes
from popproj.steering.nowcasts import Nowcast, Window, fitted_nowcast
from popproj.steering.scenarios import ResolvedScenario, plans_for

_CONTROLLED = {"births": "fertility", "deaths": "mortality"}
_NEEDS = {"net_migration": "immigration"}


@dataclass(frozen=True)
class Steering:
    """`events` and the nowcasts go by component. `special` is [stock, region, sex, age]."""

    plans: list[ResolvedScenario] = field(default_factory=lambda: [ResolvedScenario(BASELINE)])
    drivers: list[Driver] = field(default_factory=list)
    population: Totals | None = None
    events: dict[str, Totals] = field(default_factory=dict)
    special: Floats | None = None
    windows: dict[str, Window] = field(default_factory=dict)
    nowcasts: dict[str, Nowcast] = field(default_factory=dict)


def load_steering(inputs: Inputs, base: BasePopulation, log: ValidationLog) -> Steering:
    config, settings = inputs.config, inputs.config.projection
    steering, count = Steering(), settings.trajectories
    with log.catching():
        steering = replace(steering, plans=plans_for(config.scenarios, base, config.source))
    for name, data in vars(config.control).items():
        if data is not None:
            with log.catching():
                own = ValidationLog(warnings=log.warnings)
                if name == "special_population":
                    special = special_population(data, base, settings.chance, own)
                    steering = replace(steering, special=special)
                elif name == "population":
                    steering = replace(
                        steering, population=Totals.read(data, name, base, count, own)
                    )
                else:
                    steering.events[_CONTROLLED.get(name, name)] = Totals.read(
                        data, name, base, count, own
                    )
    with log.catching():
        own = ValidationLog(warnings=log.warnings)
        codes = location_codes(config.drivers.locations, own)
        for name, data in vars(config.drivers).items():
            if data is not None and name != "locations":
                steering.drivers.append(Driver.read(name, data, codes, base, count, own))
    for component, entry in config.nowcasts.items():
        if settings.step > 1:
            log.problem(config.source, "a nowcast needs annual steps", "Set step = 1")
        with log.catching():
            steering.windows[component] = Window.of(component, entry, inputs.history, log)
    steered: set[str] = {
        change.change.component
        for plan in steering.plans
        for change in plan.changes
        if change.change.scale is not None
    }
    steered |= {_NEEDS[own] for plan in steering.plans for own in plan.targets if own in _NEEDS}
    for component in sorted({*steered, *steering.events, *config.nowcasts} - inputs.specs.keys()):
        fault = f"{component} is steered, but has no forecast to scale"
        log.problem(config.source, fault, 'Give it a table, or model = "given"')
    log.raise_problems()
    return steering


def with_nowcasts(
    steering: Steering, inputs: Inputs, log: ValidationLog
) -> tuple[Steering, list[pl.DataFrame]]:
    """Also gives the rows of `trend`."""
    settings, nowcasts, trends = inputs.config.projection, {}, []
    for component, window in steering.windows.items():
        seed = int(random_stream(settings.seed, "nowcast", component).integers(2**62))
        entry = inputs.config.nowcasts[component]
        nowcasts[component], model = fitted_nowcast(window, entry, settings.trajectories, seed, log)
        trends.append(model.smoothed().with_columns(component=pl.lit(component)))
    return replace(steering, nowcasts=nowcasts), trends
