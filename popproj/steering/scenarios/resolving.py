"""Turns the configured scenarios, each on top of those that it builds on, into arrays by step."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from popproj.config.sections import Config
from popproj.config.steering_sections import BASELINE, Change, Scenario
from popproj.config.variants import is_controlled, list_layers
from popproj.demography.base_population import BasePopulation
from popproj.engine.rates import HalfStepRates
from popproj.errors import ValidationLog, listing, refuse
from popproj.inputs.areas import Areas
from popproj.numerics.arrays import Floats
from popproj.steering.paths import YearPath, describe_years
from popproj.steering.protocols import StepContext
from popproj.steering.scenarios.changes import RateAdjustment, resolve_change
from popproj.steering.scenarios.path_tables import gather_paths
from popproj.steering.scenarios.targets import MEASURES, AreaMeasure, Target, apply_shifts
from popproj.store.layout import ALL_REGIONS

_PATHS_DESCRIBED = 12


@dataclass(frozen=True)
class ResolvedScenario:
    """A scenario's changes and expert paths, as arrays by step.

    `targets` are the paths, and `shifts` the changes to the rates that meet them. A path may
    replace one of an underlying scenario. `replaced` then has that scenario, whose shifts still
    apply in the years outside the new path's bounds.
    """

    name: str
    changes: tuple[RateAdjustment, ...] = ()
    targets: Mapping[AreaMeasure, Target] = field(default_factory=dict)
    is_controlled: bool = True
    shifts: Mapping[AreaMeasure, Floats] = field(default_factory=dict)
    replaced: Mapping[AreaMeasure, "ResolvedScenario"] = field(default_factory=dict)

    @property
    def scaled_components(self) -> set[str]:
        """The components that need a forecast, because the scenario multiplies it."""
        scaled: set[str] = {each.change.component for each in self.changes if each.change.scale}
        is_steered = any(key[:2] == ("net_migration", ALL_REGIONS) for key in self.targets)
        return scaled | ({"immigration"} if is_steered else set())

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        for change in self.changes:
            rates = change.change_rates(rates, step)
        return apply_shifts(rates, self.targets, self.shifts, step)


def resolve_scenarios(
    config: Config, names: Iterable[str], base: BasePopulation, areas: Areas, log: ValidationLog
) -> list[ResolvedScenario]:
    """Resolve the scenarios of these names, and note how each path will be used."""
    scenarios, resolved = {BASELINE: Scenario(), **config.scenarios}, []
    layers: dict[str, ResolvedScenario] = {}
    for name in names:
        scenario, lineage = ResolvedScenario(name), list_layers(config.scenarios, name)
        for count, layer in enumerate(lineage, start=1):
            section = f"{config.source} [scenarios.{layer}]"
            if layer not in layers:
                layers[layer] = _resolve_layer(scenarios[layer], base, areas, section, log)
            label = name if count == len(lineage) else "+".join(lineage[1:count]) or BASELINE
            controlled = is_controlled(config.scenarios, lineage[:count])
            closes = bool(scenarios[layer].zero_migration)
            scenario = _add_layer(scenario, layers[layer], label, controlled, closes)
        _check_independent(scenario, f"{config.source} [scenarios.{name}]")
        resolved.append(scenario)
    return resolved


def _add_layer(
    under: ResolvedScenario, layer: ResolvedScenario, name: str, controlled: bool, closes: bool
) -> ResolvedScenario:
    """Put a scenario's own changes and paths on top of those `under` it.

    If it `closes` the population, the paths of net migration under it are dropped.
    """
    kept = {key: each for key, each in under.targets.items() if not (closes and _is_migration(key))}
    replaced = {key: each for key, each in under.replaced.items() if key in kept}
    replaced |= dict.fromkeys(kept.keys() & layer.targets.keys(), under)
    changes, targets = (*under.changes, *layer.changes), {**kept, **layer.targets}
    return ResolvedScenario(name, changes, targets, controlled, replaced=replaced)


def _is_migration(key: AreaMeasure) -> bool:
    return key.measure == "net_migration"


def _resolve_layer(
    scenario: Scenario, base: BasePopulation, areas: Areas, section: str, log: ValidationLog
) -> ResolvedScenario:
    """A scenario's own changes and paths."""
    bounds = (scenario.from_year, scenario.to_year)
    zeros = [Change(component, scale=0) for component in scenario.closed_components]
    changes = [resolve_change(each, bounds, base, section) for each in (*zeros, *scenario.changes)]
    paths = gather_paths(scenario, base, areas, section, log)
    names = list(dict.fromkeys(key.area for key in paths))
    weights = dict(zip(names, areas.weights(names), strict=True)) if names else {}
    targets = {
        key: _resolve_target(key, weights[key.area], path, bounds, base, section)
        for key, path in paths.items()
    }
    spans: dict[tuple[str, ...], list[str]] = {}
    for change in changes:
        log.note(section, change.describe())
        neutral = None if change.change.scale is None else 1
        _warn_of_years_beyond(change.name, change.path.years_beyond(neutral), section, log)
    for count, (key, target) in enumerate(targets.items()):
        if count < _PATHS_DESCRIBED:
            log.note(section, target.describe())
        spans.setdefault(tuple(target.path.years_beyond()), []).append(str(key))
    if len(targets) > _PATHS_DESCRIBED:
        log.note(section, f"it has {len(targets) - _PATHS_DESCRIBED:,} more paths")
    for years, measures in spans.items():
        _warn_of_years_beyond(f"the path of {listing(measures)}", list(years), section, log)
    return ResolvedScenario("", tuple(changes), targets)


def _warn_of_years_beyond(name: str, spans: list[str], section: str, log: ValidationLog) -> None:
    if spans:
        message = f"{name} also acts in {' and '.join(spans)}, outside the years that it names"
        log.warn(section, f"{message}. Give from_year and to_year to say when it acts")


def _resolve_target(
    key: AreaMeasure,
    weights: Floats,
    path: Mapping[int, float],
    bounds: tuple[int, int],
    base: BasePopulation,
    section: str,
) -> Target:
    groups = (
        np.isin(base.groups, key.subgroup) if key.subgroup else np.ones(base.strata.group_count)
    )
    target = Target(key, weights, groups.astype(float), YearPath.of(path, bounds, base, section))
    if np.isnan(target.medians).all() or min(path) > base.years[-1] + base.step:
        years = describe_years(target.path.years[target.path.is_active])
        raise refuse(section, f"no year of {key} is steered", f"Give years from {years}")
    return target


def _check_independent(scenario: ResolvedScenario, section: str) -> None:
    """Refuse a path for an area whose every part has one in the same step."""
    for measure in MEASURES:
        targets = [target for key, target in scenario.targets.items() if key.measure == measure]
        targets.sort(key=lambda target: target.places.sum())
        is_steered = np.array([np.isfinite(target.medians) for target in targets])
        for chosen in np.unique(is_steered.T, axis=0) if len(targets) > 1 else ():
            steered = [targets[index] for index in np.flatnonzero(chosen)]
            if len(steered) < 2:
                continue
            # In order of size, the first area that adds nothing new is a sum of smaller ones.
            new = np.zeros(len(steered))
            triangle = np.linalg.qr(np.column_stack([each.places for each in steered])).R
            new[: len(triangle)] = np.abs(triangle.diagonal())
            for index in np.flatnonzero(new < 1e-9):
                parts = "groups" if any(each.key.subgroup for each in steered) else "regions"
                fault = f"the path of {steered[index].key} is already fixed by those of its {parts}"
                raise refuse(section, fault, f"Remove it, or leave one of its {parts} without one")
