"""The `history` and `run` tables: what went in, and how."""

import dataclasses
import datetime
import json
import platform
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl

from popproj.config.sections import Limits
from popproj.errors import ValidationLog, refuse
from popproj.execution.code_version import package_code
from popproj.forecasting.rate_quantiles import add_age_bounds
from popproj.forecasting.saved_fits import model_code
from popproj.inputs.loading import Inputs
from popproj.inputs.unstated_regions import sum_extra_columns
from popproj.reading.sources import fingerprint
from popproj.store.digests import digest, digest_any
from popproj.store.layout import FORMAT_VERSION
from popproj.tables.result_schemas import RESULTS
from popproj.tables.schemas import ALL_COMPONENTS

_LIBRARIES = ("popproj", "blackjax", "duckdb", "jax", "numba", "numpy", "polars", "scipy")
_SECTIONS = (
    "projection",
    "sampling",
    "data",
    "regions",
    "scenarios",
    "control",
    "drivers",
    "housing",
    "national",
    "results",
    "limits",
)
_ROWS_AT_ONCE = 1_000_000
# These decide how a run is carried out, and never what it gives.
_INCIDENTAL = {
    "projection": ("workers", "chunk_size"),
    "sampling": ("saved_fits",),
    "limits": tuple(entry.name for entry in dataclasses.fields(Limits)),
}


def history_frames(inputs: Inputs) -> Iterator[pl.DataFrame]:
    """The input tables, as rows of `history`."""
    for name, table in inputs.tables_as_read.items():
        unstated = inputs.incomplete[name].unstated if name in inputs.incomplete else []
        for part in (table, *map(sum_extra_columns, unstated)):
            stored = RESULTS["history"].columns
            columns = [column for column in part.frame.columns if column in stored]
            for rows in part.frame.select(columns).iter_slices(_ROWS_AT_ONCE):
                plain = rows.with_columns(pl.col(pl.Categorical).cast(pl.String))
                yield add_age_bounds(plain).with_columns(table_name=pl.lit(name))


@dataclass(frozen=True)
class Provenance:
    """The record of a run: its configuration, the hashes of its inputs, and its code.

    The warnings in `log` may grow until the row is written. `digests` identify what the
    configuration cannot show as JSON: the models' code, and objects such as arrays.
    """

    command: str
    seed: int
    configuration: dict[str, Any]
    hashes: dict[str, str]
    log: ValidationLog
    packages: dict[str, str] = field(default_factory=dict)
    digests: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        command: str,
        log: ValidationLog,
        variants: Mapping[str, Inputs] | None = None,
        **settings: Any,
    ) -> "Provenance":
        """`variants` has each scenario's inputs, and `settings` are the command's own."""
        config = inputs.config
        hashes = {name: table.sha256 for name, table in inputs.tables_as_read.items()}
        hashes |= {
            f"{name}.unstated": part.sha256
            for name, table in inputs.incomplete.items()
            for part in table.unstated[1:]
        }
        sections = {name: getattr(config, name) for name in _SECTIONS} | {
            "nowcast": config.nowcasts
        }
        sections |= {"groups": config.groups} if config.groups.column else {}
        sections |= {"propop": config.propop} if config.propop else {}
        # A scenario's models are recorded below, with their paths resolved.
        no_models: dict[str, Any] = {component: {} for component in ALL_COMPONENTS}
        sections["scenarios"] = {
            name: replace(scenario, **no_models) for name, scenario in config.scenarios.items()
        }
        configuration = {
            name: _to_json(section, name, hashes) for name, section in sections.items()
        }
        configuration |= _to_json(settings, command, {})
        specs = list(inputs.specs.values())
        for component in inputs.specs:
            configuration[component] = _describe_model(inputs, component, component, hashes)
        for name, variant in (variants or {}).items():
            for component in variant.specs if name in config.scenarios else ():
                if getattr(config.scenarios[name], component):
                    key = f"scenarios.{name}.{component}"
                    model = _describe_model(variant, component, key, hashes)
                    configuration["scenarios"][name][component] = model
                    specs.append(variant.specs[component])
        packages = dict(spec.package for spec in specs if spec.package)
        digests = [*map(model_code, specs), *(digest_any(spec.forecaster) for spec in specs)]
        digests += [
            digest_any(section)
            for name, section in sections.items()
            if name not in ("data", *_INCIDENTAL)
        ]
        provenance = cls(
            command, config.projection.seed, configuration, hashes, log, packages, digests
        )
        if config.repeats:
            provenance._compare_with(config.repeats, config.source)
        return provenance

    def including(self, others: Iterable[Inputs]) -> "Provenance":
        """The same record, for a job that also depends on other inputs."""
        jobs = [
            self.of(
                replace(inputs, config=replace(inputs.config, repeats=None)),
                self.command,
                ValidationLog(),
            ).job
            for inputs in others
        ]
        return replace(self, digests=[*self.digests, *jobs])

    @property
    def versions(self) -> dict[str, str]:
        return {"python": platform.python_version(), **_library_versions(), **self.packages}

    @property
    def job(self) -> str:
        """The digest of all that decides the results."""
        settings = _drop_incidental(self.configuration)
        return digest(
            self.command, settings, self.hashes, self.versions, self.digests, package_code()
        )

    def row(self, fits: Mapping[str, list[str]] | None = None) -> pl.DataFrame:
        row = {
            "format_version": FORMAT_VERSION,
            "command": self.command,
            "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "seed": self.seed,
            "job": self.job,
        }
        texts = {
            "configuration": self.configuration,
            "versions": self.versions,
            "input_hashes": self.hashes,
            "warnings": self.log.warnings,
            "saved_fits": fits or {},
        }
        return pl.DataFrame([row | {name: _dump_json(value) for name, value in texts.items()}])

    def _compare_with(self, earlier: Mapping[str, Any], source: str) -> None:
        """Refuse to repeat an earlier run whose inputs have changed, and warn of other versions."""
        for name, earlier_hash in json.loads(earlier["input_hashes"]).items():
            if self.hashes.get(name) != earlier_hash:
                remedy = "Restore the file, or run from a configuration"
                raise refuse(source, f"the input {name} has changed since that run", remedy)
        for name, earlier_version in json.loads(earlier["versions"]).items():
            if self.versions.get(name, earlier_version) != earlier_version:
                message = f"that run had {name} {earlier_version}, not {self.versions[name]}"
                self.log.warn(source, f"{message}, so figures may differ")


def _describe_model(
    inputs: Inputs, component: str, key: str, hashes: dict[str, str]
) -> dict[str, Any]:
    """A component's section, with every option of its model."""
    spec = inputs.specs[component]
    model = inputs.config.components.get(component, {}).get("model", "default")
    options = _to_json(spec.forecaster, key, hashes)
    return {
        "model": model if isinstance(model, str) else type(model).__name__,
        **(options if isinstance(options, dict) else {}),
        "method": spec.method or inputs.config.sampling.method,
    }


@cache
def _library_versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def _drop_incidental(configuration: dict[str, Any]) -> dict[str, Any]:
    return configuration | {
        name: {key: value for key, value in configuration[name].items() if key not in keys}
        for name, keys in _INCIDENTAL.items()
        if name in configuration
    }


def _dump_json(value: Any) -> str:
    """JSON text. The bytes of a path that the locale could not decode are taken as UTF-8."""
    text = json.dumps(value, ensure_ascii=False)
    return text.encode(errors="surrogateescape").decode(errors="replace")


def _to_json(value: Any, key: str, hashes: dict[str, str]) -> Any:
    """The value as JSON can hold it. The hashes of files and frames in it go to `hashes`."""
    if dataclasses.is_dataclass(value):
        value = {
            entry.name: getattr(value, entry.name)
            for entry in dataclasses.fields(value)
            if entry.init
        }
    if isinstance(value, Mapping):
        return {str(name): _to_json(item, f"{key}.{name}", hashes) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item, f"{key}.{index}", hashes) for index, item in enumerate(value)]
    if value is None or isinstance(value, str | int | float):
        return value
    is_table = key.startswith("data.") and key.endswith((".path", ".unstated"))
    if not is_table and (sha256 := fingerprint(value)):
        hashes[key] = sha256
    return str(value.resolve()) if isinstance(value, Path) else f"<{type(value).__name__}>"
