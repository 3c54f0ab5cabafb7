"""The `history` and `run` tables: what went in, and how."""

import dataclasses
import datetime
import json
import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl

from popproj.store.layout import FORMAT_VERSION
from popproj.tables.reading import ROW, fingerprint
from popproj.workflow.inputs import Inputs
from popproj.workflow.rate_quantiles import with_age_bounds
from popproj.workflow.unstated import added_up

_LIBRARIES = ("popproj", "blackjax", "duckdb", "jax", "numpy", "polars", "scipy")


def history_frames(inputs: Inputs) -> Iterator[pl.DataFrame]:
    for name, table in inputs.tables.items():
        unstated = inputs.incomplete[name].unstated if name in inputs.incomplete else []
        for part in (table, *map(added_up, unstated)):
            yield with_age_bounds(part.frame.drop(ROW)).with_columns(table_name=pl.lit(name))


def run_record(inputs: Inputs, command: str, warnings: list[str], **further: Any) -> pl.DataFrame:
    config = inputs.config
    hashes = {name: table.sha256 for name, table in inputs.tables.items()}
    hashes |= {
        f"{name}.unstated": part.sha256
        for name, table in inputs.incomplete.items()
        for part in table.unstated[1:]
    }
    configuration = {
        name: _plain(getattr(config, name), name, {}) for name in ("projection", "sampling", "data")
    }
    configuration |= _plain(further, command, {})
    versions: dict[str, str] = {}
    for component, choice in inputs.choices.items():
        model = config.components.get(component, {}).get("model", "default")
        options = _plain(choice.forecaster, component, hashes)
        configuration[component] = {
            "model": model if isinstance(model, str) else type(model).__name__
        }
        configuration[component] |= options if isinstance(options, dict) else {}
        configuration[component]["method"] = choice.method or config.sampling.method
        versions |= dict([choice.package] if choice.package else [])
    return record(command, config.projection.seed, configuration, versions, hashes, warnings)


def record(
    command: str,
    seed: int,
    configuration: Mapping[str, Any],
    packages: Mapping[str, str],
    hashes: Mapping[str, str],
    warnings: list[str],
) -> pl.DataFrame:
    """The one row of `run`."""
    versions = {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    row = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "seed": seed,
    }
    texts = {
        "configuration": configuration,
        "versions": {**versions, **packages},
        "input_hashes": hashes,
        "warnings": warnings,
    }
    return pl.DataFrame(
        [row | {name: json.dumps(value, ensure_ascii=False) for name, value in texts.items()}]
    )


def _plain(value: Any, key: str, hashes: dict[str, str]) -> Any:
    """The value as JSON can hold it. The hashes of files and frames in it go to `hashes`."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(name): _plain(item, f"{key}.{name}", hashes) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, f"{key}.{index}", hashes) for index, item in enumerate(value)]
    if value is None or isinstance(value, str | int | float):
        return value
    if not key.startswith("data.") and (digest := fingerprint(value)):
        hashes[key] = digest
    return str(value) if isinstance(value, Path) else f"<{type(value).__name__}>"
