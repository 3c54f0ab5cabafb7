"""Scenarios that build on others, and the configuration of one that has inputs of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from popproj.config.control_section import ControlSettings
from popproj.config.housing_section import HousingSettings
from popproj.config.sections import Config
from popproj.config.steering_sections import BASELINE, DriverSettings, NationalSettings, Scenario
from popproj.tables.schemas import ALL_COMPONENTS

SECTIONS: dict[str, type] = {
    "control": ControlSettings,
    "housing": HousingSettings,
    "national": NationalSettings,
    "drivers": DriverSettings,
}
"""The sections, besides the components', whose keys a scenario may replace."""

Sections = dict[str, dict[str, Any]]


def list_layers(scenarios: Mapping[str, Scenario], name: str) -> list[str]:
    """The scenarios that make up this one, from the baseline to itself, each once."""
    parents = scenarios[name].based_on if name in scenarios else ()
    below = (layer for parent in parents for layer in list_layers(scenarios, parent))
    return list(dict.fromkeys([BASELINE, *below, name]))


def is_controlled(scenarios: Mapping[str, Scenario], layers: Sequence[str]) -> bool:
    """Whether control totals apply. The baseline's `control = false` is for it alone."""
    controlled = True
    for layer in layers[1:] or layers:
        control = scenarios.get(layer, Scenario()).control
        controlled = control is not False and (controlled or _has_totals(control))
    return controlled


def _has_totals(control: bool | Mapping[str, Any]) -> bool:
    return isinstance(control, Mapping) and any(not key.startswith("special") for key in control)


def merge_sections(sections: Sections, scenarios: Mapping[str, Scenario], name: str) -> Sections:
    """The run's sections, as this scenario and those under it change them.

    A scenario's keys replace the same keys. A component that names its model is replaced whole.
    """
    layers = list_layers(scenarios, name)
    merged = {section: dict(sections.get(section, {})) for section in (*SECTIONS, *ALL_COMPONENTS)}
    for count, layer in enumerate(layers):
        scenario = scenarios.get(layer, Scenario())
        dropped = _list_overridden(scenario)
        if (
            _has_totals(scenario.control)
            and count > 1
            and not is_controlled(scenarios, layers[:count])
        ):
            dropped["control"] = [key for key in merged["control"] if not key.startswith("special")]
        for section, keys in merged.items():
            changes = getattr(scenario, section)
            is_replaced = (
                isinstance(changes, Mapping) and section in ALL_COMPONENTS and "model" in changes
            )
            if is_replaced or (changes is False and section != "control"):
                keys.clear()
            for key in dropped.get(section, ()):
                keys.pop(key, None)
            keys.update(changes if isinstance(changes, Mapping) else {})
    return merged


def _list_overridden(scenario: Scenario) -> dict[str, list[str]]:
    """The keys that would bring back the migration that a scenario sets to zero."""
    if not scenario.zero_migration:
        return {}
    control = ["population", "immigration", "emigration"]
    if scenario.zero_migration is True:
        return {"control": [*control, "internal_in", "internal_out"], "housing": ["dwellings"]}
    return {"control": control}


def configure_variant(config: Config, name: str) -> Config:
    """The configuration under which a scenario is projected."""
    sections = {section: vars(getattr(config, section)) for section in SECTIONS}
    merged = merge_sections(sections | config.components, config.scenarios, name)
    components = {
        component: merged[component]
        for component in ALL_COMPONENTS
        if merged[component] or component in config.components
    }
    settings = {section: kind(**merged[section]) for section, kind in SECTIONS.items()}
    return replace(config, components=components, **settings)
