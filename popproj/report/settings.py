"""Describes a run's configuration: in sentences, and as a list of its settings."""

import datetime
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from popproj.config.steering_sections import BASELINE
from popproj.errors import listing
from popproj.report.wording import join_with_and
from popproj.tables.schemas import ALL_COMPONENTS

COMPONENT_NAMES = {
    "fertility": "fertility",
    "mortality": "mortality",
    "internal_migration": "moves between regions",
    "immigration": "immigration",
    "emigration": "emigration",
    "subgroup_change": "changes of group",
    "child_subgroup": "children's groups",
}
_FIGURE_NAMES = COMPONENT_NAMES | {
    "tfr": "total fertility",
    "e0_female": "women's life expectancy",
    "e0_male": "men's life expectancy",
    "net_migration": "net migration",
    "internal_in": "moves from other regions",
    "internal_out": "moves to other regions",
    "population": "the population",
    "births": "births",
    "deaths": "deaths",
}
_STEERING = {
    "national": "National rates are given for {}, and the models say how the regions differ.",
    "drivers": "Trajectories from another system set {}.",
    "nowcast": "A monthly or quarterly series steers the first years of {}.",
    "control": "Given totals are met for {}.",
}
_DEFAULTS_NOT_SHOWN = {
    "age_at": "event", "kind": "moves", "interval": 1, "rounding": 1, "is_mixed": False,
    "net": False, "turnover": 0.03, "from_year": 1000, "to_year": 2999, "control": True,
}  # fmt: skip

Section = Mapping[str, Any]


def describe_method(configuration: Section) -> list[str]:
    """Say where a run starts, how each component is forecast, and what steers it."""
    settings = configuration["projection"]
    day = datetime.date.fromisoformat(f"2001-{settings['stock_date']}")
    sentences = [
        f"The projection starts from the population of {day.day} {day:%B} {settings['base_year']}, "
        f"and goes to {settings['end_year']} in {'five-year' if settings['step'] > 1 else 'annual'}"
        " steps.",
        *_describe_models(configuration),
    ]
    if years := settings.get("exceptional_years"):
        sentences.append(
            f"The models leave out {join_with_and([*map(str, years)])} as exceptional."
        )
    for section, sentence in _STEERING.items():
        given = (name for name, value in configuration.get(section, {}).items() if value)
        if names := [_FIGURE_NAMES[name] for name in given if name in _FIGURE_NAMES]:
            sentences.append(sentence.format(join_with_and(names)))
    if configuration.get("housing", {}).get("dwellings"):
        sentences.append("Migration is changed so that the planned dwellings are filled.")
    if configuration.get("control", {}).get("special_population"):
        sentences.append("A special population, such as students, keeps its given size and ages.")
    if BASELINE in configuration.get("scenarios", {}):
        sentences.append("The baseline itself is changed, as the table below says.")
    return sentences


def _describe_models(configuration: Section) -> Iterator[str]:
    by_model: dict[str, list[str]] = {}
    for component, name in COMPONENT_NAMES.items():
        if component in configuration:
            by_model.setdefault(configuration[component]["model"], []).append(name)
    for model, names in by_model.items():
        if model == "given":
            yield f"The figures for {join_with_and(names)} are assumed, not forecast."
        else:
            name = "popproj's default model" if model == "default" else f"the model {model}"
            yield f"The figures for {join_with_and(names)} are forecast from the past, by {name}."


def describe_scenarios(configuration: Section) -> dict[str, str]:
    """Say how each scenario differs, by its name."""
    return {
        name: "; ".join(_list_differences(scenario)) or "no change"
        for name, scenario in configuration.get("scenarios", {}).items()
    }


def _list_differences(scenario: Section) -> Iterator[str]:
    if parents := scenario.get("based_on"):
        yield f"starts from {join_with_and(parents)}"
    if closed := scenario.get("zero_migration"):
        yield "no migration" if closed is True else "no international migration"
    places = {"": scenario, **scenario.get("regions", {}), **scenario.get("subgroups", {})}
    for place, paths in places.items():
        for name in filter(paths.get, ("tfr", "e0_female", "e0_male", "net_migration")):
            yield f"{_FIGURE_NAMES[name]}{f' of {place}' * bool(place)} is {_format(paths[name])}"
    if scenario.get("paths"):
        yield "paths from a table"
    yield from map(_describe_change, scenario.get("changes", ()))
    if years := _describe_years(scenario):
        yield f"these act only {years}"
    for component in filter(scenario.get, COMPONENT_NAMES):
        yield f"its own model or figures for {COMPONENT_NAMES[component]}"
    for section in ("control", "housing", "national", "drivers"):
        if scenario.get(section, True) is not True:
            yield f"{'its own' if scenario[section] else 'no'} [{section}]"


def _describe_change(change: Section) -> str:
    is_scaled = change.get("scale") is not None
    parts = [
        _FIGURE_NAMES[change["component"]],
        f"multiplied by {_format(change['scale'])}"
        if is_scaled
        else f"set to {_format(change['set'])}",
    ]
    words = {
        "regions": "in",
        "destinations": "towards",
        "subgroups": "for",
        "new_subgroups": "into",
    }
    parts += [f"{word} {listing(change[key])}" for key, word in words.items() if change.get(key)]
    parts += [f"for {change['sex']}s"] if change.get("sex") else []
    parts += [f"at ages {change['ages']}"] if change.get("ages") is not None else []
    return " ".join(filter(None, (*parts, _describe_years(change))))


def _describe_years(section: Section) -> str:
    bounds = {"from_year": "from", "to_year": "until"}
    return " ".join(
        f"{word} {section[key]}"
        for key, word in bounds.items()
        if section.get(key, _DEFAULTS_NOT_SHOWN[key]) != _DEFAULTS_NOT_SHOWN[key]
    )


def _format(value: float | Mapping[str, float]) -> str:
    """A number, or a path of numbers by year."""
    if isinstance(value, Mapping):
        return join_with_and([f"{_format(value[year])} in {year}" for year in sorted(value)])
    return f"{value:,.10g}"


def list_settings(configuration: Section) -> dict[str, list[str]]:
    """List each section's settings as `key = value`, without empty ones and routine defaults."""
    ordered = sorted(configuration, key=lambda name: name not in ALL_COMPONENTS)
    return {name: lines for name in ordered if (lines := list(_flatten(configuration[name], "")))}


def _flatten(value: Any, key: str) -> Iterator[str]:
    if isinstance(value, dict) or (
        isinstance(value, list) and value and isinstance(value[0], dict)
    ):
        for name, member in value.items() if isinstance(value, dict) else enumerate(value, start=1):
            if not (key and _DEFAULTS_NOT_SHOWN.get(str(name), ...) == member):
                yield from _flatten(member, f"{key}.{name}" if key else str(name))
    elif value not in (None, []) and key not in ("title", "note"):
        is_file = isinstance(value, str) and Path(value).is_absolute()
        yield f"{key} = {Path(value).name if is_file else value}"
