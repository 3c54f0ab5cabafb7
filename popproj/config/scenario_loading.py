"""Validates the scenarios, what each builds on, and the sets of them that are crossed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import combinations, product
from math import prod
from typing import Any

from popproj.config.steering_sections import BASELINE, Change, Paths, Scenario
from popproj.config.variants import SECTIONS, list_layers, merge_sections
from popproj.errors import ValidationLog, listing, suggestion
from popproj.tables.schemas import ALL_COMPONENTS

Validator = Callable[[type, Mapping[str, Any], str], Any]
"""Builds a section from its keys and name, or logs its problems and gives None."""

_MAX_CROSSED = 1000


def load_scenarios(
    sections: Mapping[str, Any], validate: Validator, source: str, log: ValidationLog
) -> dict[str, Scenario]:
    """The sections [scenarios.NAME], and a scenario for each combination of [cross]."""
    earlier_problems, scenarios = len(log.problems), {}
    for name, content in sections.get("scenarios", {}).items():
        scenarios[name] = _load_scenario(name, content, validate, source, log)
    scenarios |= _cross(sections.get("cross", {}), scenarios, f"{source} [cross]", log)
    if len(log.problems) == earlier_problems:
        _check_parents(scenarios, source, log)
    if len(log.problems) > earlier_problems:
        return {}
    for name in scenarios:
        _check_no_clash(scenarios, name, f"{source} [scenarios.{name}]", log)
    return {name: _resolve_sections(sections, scenarios, name, validate) for name in scenarios}


def expand_net_migration(
    sections: Mapping[str, Any], source: str, log: ValidationLog
) -> dict[str, Any]:
    """Replace a section of given net migration by immigration and emigration."""
    expanded = dict(sections)
    net = {"model": "given", "kind": "count", **expanded.pop("net_migration"), "net": True}
    if net["model"] != "given":
        log.problem(source, f"net_migration has no model {net['model']!r}", 'Use model = "given"')
    for component in ("immigration", "emigration"):
        if expanded.get(component):
            log.problem(source, f"net_migration already gives {component}", "Keep one of the two")
        expanded[component] = net
    return expanded


def _load_scenario(
    name: str, content: Any, validate: Validator, source: str, log: ValidationLog
) -> Any:
    section = f"scenarios.{name}"
    changes = content.get("changes", []) if isinstance(content, Mapping) else None
    if not isinstance(changes, list | tuple) or not _are_sections(changes):
        remedy = f"Write [{section}], and [[{section}.changes]] above each change"
        return log.problem(source, f"scenario {name!r} is not valid", remedy)
    checked = [validate(Change, change, f"{section}.changes") for change in changes]
    content = {**content, "changes": [change for change in checked if change]}
    for key, whose in (("regions", "region or area"), ("subgroups", "group")):
        parts = content.get(key, {})
        if not isinstance(parts, Mapping) or not _are_sections(parts.values()):
            remedy = f"Write [{section}.{key}.NAME] above the paths of each {whose}"
            return log.problem(source, f"the {key} of scenario {name!r} are not valid", remedy)
        paths = {part: validate(Paths, parts[part], f"{section}.{key}.{part}") for part in parts}
        content[key] = {part: each for part, each in paths.items() if each}
    if isinstance(content.get("based_on"), str):
        content["based_on"] = [content["based_on"]]
    if isinstance(net := content.get("net_migration"), Mapping) and {"model", "values"} & {*net}:
        content = expand_net_migration(content, f"{source} [{section}]", log)
    scenario = validate(Scenario, content, section)
    if scenario and name == BASELINE:
        keys = [
            key for key in _list_assumptions(scenario) if key[0] in (*SECTIONS, *ALL_COMPONENTS)
        ]
        for key in dict.fromkeys(key for key, *_ in keys):
            remedy = f"Move it to [{key}], which is the baseline's"
            log.problem(f"{source} [{section}]", f"the baseline has no {key} of its own", remedy)
        if scenario.based_on or scenario.zero_migration:
            fault = "the baseline has neither based_on nor zero_migration"
            log.problem(f"{source} [{section}]", fault, "Give the scenario another name")
    return scenario


def _are_sections(contents: Any) -> bool:
    return all(isinstance(content, Mapping) for content in contents)


def _cross(
    sets: Mapping[str, Any], scenarios: Mapping[str, Any], source: str, log: ValidationLog
) -> dict[str, Scenario]:
    """A scenario for each combination of one from each set, named by joining them with `+`."""
    known, earlier_problems = [BASELINE, *scenarios], len(log.problems)
    for key, names in sets.items():
        if not (names and isinstance(names, list | tuple)):
            remedy = f'List scenarios, as in {key} = ["low", "{BASELINE}", "high"]'
            log.problem(source, f"{key} = {names!r} is not valid", remedy)
            continue
        for name in (name for name in names if name not in known):
            log.problem(source, f"there is no scenario {name!r}", suggestion(str(name), known))
    if len(log.problems) > earlier_problems:
        return {}
    if (count := prod(map(len, sets.values()))) > _MAX_CROSSED:
        log.problem(source, f"it makes {count:,} scenarios", f"Make at most {_MAX_CROSSED:,}")
        return {}
    crossed = {}
    for combination in product(*sets.values()):
        parents = tuple(dict.fromkeys(name for name in combination if name != BASELINE))
        if len(parents) > 1:
            crossed["+".join(parents)] = Scenario(based_on=parents)
    for name in crossed.keys() & scenarios.keys():
        log.problem(source, f"it makes {name!r}, which is a scenario already", "Rename that one")
    return crossed


def _check_parents(scenarios: Mapping[str, Scenario], source: str, log: ValidationLog) -> None:
    known = [BASELINE, *scenarios]
    for name, scenario in scenarios.items():
        for parent in (parent for parent in scenario.based_on if parent not in known):
            fault = f"there is no scenario {parent!r} to build on"
            log.problem(f"{source} [scenarios.{name}]", fault, suggestion(parent, known))
    try:
        TopologicalSorter({name: each.based_on for name, each in scenarios.items()}).prepare()
    except CycleError as error:
        names = listing([*map(repr, error.args[1][1:])])
        log.problem(source, f"the scenarios {names} build on each other", "Remove one based_on")


def _list_assumptions(scenario: Scenario) -> list[tuple[str, ...]]:
    """What a scenario replaces, where a change would add to what is there."""
    keys: list[tuple[str, ...]] = [(name,) for name in ALL_COMPONENTS if getattr(scenario, name)]
    for section in SECTIONS:
        content = getattr(scenario, section)
        keys += [(section, key) for key in (content if isinstance(content, Mapping) else ())]
        keys += [(section,)] * (content is False and section != "control")
    parts: dict[tuple[str, ...], Paths] = {(): scenario}
    for kind in ("regions", "subgroups"):
        parts |= {(kind, part): paths for part, paths in getattr(scenario, kind).items()}
    for part, paths in parts.items():
        keys += [(*part, name) for name in vars(Paths()) if getattr(paths, name)]
    return keys + [("net_migration",)] * bool(scenario.zero_migration)


def _check_no_clash(
    scenarios: Mapping[str, Scenario], name: str, section: str, log: ValidationLog
) -> None:
    """Report two scenarios under this one that replace the same thing, if neither is on top."""
    layers = {layer: list_layers(scenarios, layer) for layer in list_layers(scenarios, name)[1:]}
    for first, second in combinations(layers, 2):
        keys = [set(_list_assumptions(scenarios[layer])) for layer in (first, second, name)]
        if first not in layers[second] and (shared := keys[0] & keys[1] - keys[2]):
            fault = f"{first!r} and {second!r} both give {'.'.join(min(shared))}"
            log.problem(section, fault, "Combine only scenarios that change different things")


def _resolve_sections(
    sections: Mapping[str, Any], scenarios: Mapping[str, Scenario], name: str, validate: Validator
) -> Scenario:
    """Check the sections that a scenario ends up with, and resolve the paths in its own keys."""
    scenario = scenarios[name]
    resolved: dict[str, Any] = {}
    merged = merge_sections(dict(sections), scenarios, name)
    for section, kind in SECTIONS.items():
        if merged[section].keys() == sections.get(section, {}).keys() and not isinstance(
            getattr(scenario, section), Mapping
        ):
            continue
        settings = validate(kind, merged[section], f"scenarios.{name}.{section}")
        if settings and isinstance(keys := getattr(scenario, section), Mapping):
            resolved[section] = {key: getattr(settings, key) for key in keys}
    return replace(scenario, **resolved)
