"""Loads the configuration: a TOML file or the same as a dictionary, with overrides."""

import json
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from os import PathLike, fspath
from pathlib import Path
from typing import Any, TypeVar

from popproj.config.propop.sections import FILES as PROPOP_FILES
from popproj.config.propop.sections import expand_propop
from popproj.config.results_section import ResultsSettings
from popproj.config.scenario_loading import Validator, expand_net_migration, load_scenarios
from popproj.config.sections import (
    Config,
    EventsEntry,
    GroupSettings,
    Limits,
    ProjectionSettings,
    PropopSettings,
    Regions,
    SamplingOptions,
    StockEntry,
)
from popproj.config.steering_sections import (
    NowcastSettings,
    Scenario,
)
from popproj.config.variants import SECTIONS
from popproj.demography.assembly import STOCKS
from popproj.demography.history import TABLES_OF
from popproj.errors import ValidationLog, refuse, suggestion
from popproj.reading.options import as_entry, replace_nested_value, validate_options
from popproj.store.layout import FILE_NAME
from popproj.store.results import Results
from popproj.tables.schemas import ALL_COMPONENTS, COMPONENTS, GROUP_COMPONENTS, INPUTS

T = TypeVar("T")
ConfigSource = str | PathLike[str] | Mapping[str, Any]

# Other keys that [data] accepts, and the input tables that each provides.
_TABLE_ALIASES = {
    "net_migration": ("immigration", "emigration"),
    "total_in": ("immigration",),
    "total_out": ("emigration",),
}
_SECTIONS = (
    "projection",
    "data",
    "sampling",
    *ALL_COMPONENTS,
    "net_migration",
    "regions",
    "groups",
    "scenarios",
    "cross",
    "nowcast",
    "control",
    "drivers",
    "housing",
    "national",
    "results",
    "limits",
    "propop",
)


def load_config(config: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Config:
    """Load and validate a configuration: a TOML file, a dictionary or earlier results.

    It may also be a folder of propop's tables. `overrides` has dotted keys, such as
    `mortality.model`; a bare key is in [projection].
    """
    source, folder, sections, repeats = _read_sections(config)
    for key, value in (overrides or {}).items():
        path = key if "." in key or key in _SECTIONS else f"projection.{key}"
        sections = replace_nested_value(sections, path.split("."), value)

    log = ValidationLog()
    sections = _check_sections(sections, source, log)
    if "net_migration" in sections:
        sections = expand_net_migration(sections, source, log)

    def validate_section(kind: type[T], options: Mapping[str, Any], name: str) -> Any:
        with log.catching():
            known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
            return validate_options(kind, options, known, f"{source} [{name}]", folder)
        return None

    propop = None
    if "propop" in sections:
        propop = validate_section(PropopSettings, sections["propop"], "propop")
        log.raise_problems()
        sections = expand_propop(sections, propop, f"{source} [propop]", log)
    projection = validate_section(ProjectionSettings, sections.get("projection", {}), "projection")
    draws = _cap_min_draws(sections.get("sampling", {}), overrides or {}, repeats is not None)
    sampling = validate_section(SamplingOptions, draws, "sampling")
    data = _load_data(sections.get("data", {}), validate_section, source, log)
    scenarios, nowcasts = load_scenarios(sections, validate_section, source, log), {}
    for name, content in sections.get("nowcast", {}).items():
        if name not in COMPONENTS:
            fault = f"{name!r} is not a component"
            log.problem(f"{source} [nowcast]", fault, suggestion(name, COMPONENTS))
        nowcasts[name] = validate_section(NowcastSettings, as_entry(content), f"nowcast.{name}")
    kinds = {"regions": Regions, **SECTIONS, "results": ResultsSettings, "limits": Limits}
    kinds["groups"] = GroupSettings
    other_sections = {
        name: validate_section(kind, sections.get(name, {}), name) for name, kind in kinds.items()
    }
    _check_migration_entries(data, f"{source} [data]", log)
    if other_sections["groups"] == GroupSettings():
        _check_needs_no_groups(sections, scenarios, source, log)
    log.raise_problems()
    components = {name: dict(sections[name]) for name in ALL_COMPONENTS if name in sections}
    return Config(
        source,
        folder,
        projection,
        sampling,
        data,
        components,
        scenarios,
        nowcasts,
        repeats=repeats,
        has_stock_date="stock_date" in sections["projection"],
        propop=propop,
        warnings=tuple(log.warnings),
        **other_sections,
    )


def _read_sections(config: ConfigSource) -> tuple[str, Path, dict[str, Any], dict[str, Any] | None]:
    """A configuration's name, folder and sections, and the record of any run that it repeats."""
    if isinstance(config, Mapping):
        return "the configuration", Path(), dict(config), None
    if Path(config).suffix == ".duckdb" or (Path(config) / FILE_NAME).is_file():
        record = Results(config).record
        return fspath(config), Path(), json.loads(record["configuration"]), record
    if (Path(config) / PROPOP_FILES["parameters"]).is_file():
        return str(config), Path(config), {"propop": PROPOP_FILES}, None
    return str(config), Path(config).parent, _read_toml(Path(config)), None


def _load_data(
    section: Mapping[str, Any], validate: Validator, source: str, log: ValidationLog
) -> dict[str, Any]:
    """Validate each entry of [data]."""
    entries = _expand_aliases(section, f"{source} [data]", log)
    if not entries:
        log.problem(source, "[data] names no table", 'Add one, such as population = "FILE"')
    for name in entries:
        if name not in INPUTS:
            log.problem(
                f"{source} [data]",
                f"{name!r} is not a table",
                suggestion(name, [*INPUTS, *_TABLE_ALIASES]),
            )
    return {
        name: validate(
            StockEntry if name in STOCKS else EventsEntry, as_entry(entries[name]), f"data.{name}"
        )
        for name in INPUTS
        if name in entries
    }


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        fault = f"the file cannot be read ({error.strerror})"
        raise refuse(
            str(path), fault, "Give a TOML file; `popproj demo` writes one to copy"
        ) from None
    except UnicodeDecodeError:
        raise refuse(str(path), "the file is not UTF-8 text", "Save it in UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        remedy = "Put text in quotation marks, and write paths with forward slashes"
        raise refuse(str(path), f"this is not valid TOML ({error})", remedy) from None


def _cap_min_draws(
    sampling: Mapping[str, Any], overrides: Mapping[str, Any], is_repeat: bool
) -> Mapping[str, Any]:
    """Lower `min_draws` to `max_draws` where the user did not write the two together.

    That is so if `max_draws` alone is overridden, and in stored results, which list defaults too.
    """
    is_overridden = {"sampling", "sampling.min_draws"} & overrides.keys()
    if not is_overridden and (is_repeat or "sampling.max_draws" in overrides):
        with suppress(KeyError, TypeError):
            if sampling["min_draws"] > sampling["max_draws"] > 1:
                return {**sampling, "min_draws": sampling["max_draws"]}
    return sampling


def _expand_aliases(entries: Mapping[str, Any], source: str, log: ValidationLog) -> dict[str, Any]:
    """Replace `net_migration`, `total_in` and `total_out` by immigration and emigration.

    Flows that do not tell internal from international moves are treated as international.
    """
    expanded = {name: entry for name, entry in entries.items() if name not in _TABLE_ALIASES}
    for name in (alias for alias in _TABLE_ALIASES if alias in entries):
        for table in _TABLE_ALIASES[name]:
            if table in expanded:
                log.problem(source, f"{name} already gives {table}", "Keep one of the two")
            expanded[table] = as_entry(entries[name]) | (
                {"net": True} if name == "net_migration" else {"is_mixed": True}
            )
        if name != "net_migration" and any(key.startswith("internal") for key in entries):
            log.problem(source, f"{name} already holds internal moves", "Remove their table")
    return expanded


def _check_sections(sections: dict[str, Any], source: str, log: ValidationLog) -> dict[str, Any]:
    """Report unknown sections and keys outside any section, and return the sections."""
    for name, content in sections.items():
        if name in (field.name for field in fields(ProjectionSettings)):
            log.problem(source, f"{name} is in no section", "Move it under [projection]")
        elif name not in _SECTIONS:
            log.problem(source, f"{name!r} is not a section", suggestion(name, _SECTIONS))
        elif not isinstance(content, Mapping):
            log.problem(source, f"{name} is not a section", f"Write [{name}] above its keys")
    return {name: content for name, content in sections.items() if isinstance(content, Mapping)}


def _check_needs_no_groups(
    sections: Mapping[str, Any], scenarios: Mapping[str, Scenario], source: str, log: ValidationLog
) -> None:
    remedy = 'Name the column of the groups, as in [groups] column = "nationality"'
    for name in GROUP_COMPONENTS:
        has_table = sections.get("data", {}).keys() & TABLES_OF[name]
        if name in sections or has_table or any(getattr(each, name) for each in scenarios.values()):
            log.problem(source, f"{name} needs groups", remedy)


def _check_migration_entries(data: dict[str, Any], source: str, log: ValidationLog) -> None:
    totals = [name for name in ("internal_in", "internal_out") if name in data]
    if len(totals) == 1:
        log.problem(source, f"{totals[0]} is alone", "Give both internal_in and internal_out")
    for name, entry in data.items():
        if getattr(entry, "net", False) and name not in _TABLE_ALIASES["net_migration"]:
            log.problem(source, f"{name} cannot be net", "Name the table net_migration")
        if getattr(entry, "kind", None) == "transitions" and not name.startswith("internal"):
            fault = f"{name} cannot be transitions, which only internal migration has"
            log.problem(source, fault, "Remove its kind")
