"""The configuration: a TOML file or the same as a dictionary, with overrides."""

import datetime
import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, Field, StrictBool

from popproj.demography.assembly import STOCKS
from popproj.demography.base import Base
from popproj.demography.recording import Timing
from popproj.errors import Findings, refuse, suggestion
from popproj.reading.options import as_entry, validated, with_value
from popproj.reading.settings import File, Source, resolve
from popproj.sampling import Method, Sampling
from popproj.steering.settings import (
    Change,
    ControlSettings,
    DriverSettings,
    NowcastSettings,
    Positive,
    Scenario,
    Year,
)
from popproj.store.layout import FILE_NAME
from popproj.store.results import Results
from popproj.tables.grid import DIMENSIONS
from popproj.tables.schemas import COMPONENTS, INPUTS

T = TypeVar("T")
ConfigSource = str | PathLike[str] | Mapping[str, Any]

_LONGEST_HORIZON = 300
_STAND_INS = {
    "net_migration": ("immigration", "emigration"),
    "total_in": ("immigration",),
    "total_out": ("emigration",),
}
_SECTIONS = (
    "projection",
    "data",
    "sampling",
    *COMPONENTS,
    "regions",
    "scenarios",
    "nowcast",
    "control",
    "drivers",
    "results",
    "limits",
)


def year_fraction(day: str) -> float:
    """To the half month, so that 06-30 and 07-01 are the same moment, and 12-31 ends the year."""
    try:
        date = datetime.date.fromisoformat(f"2001-{day}")
    except ValueError:
        raise ValueError('Write the month and the day, such as "06-30"') from None
    return round(2 * (date.month - 1 + (date.day - 1) / 30)) / 24


def _valid_day(day: str) -> str:
    year_fraction(day)
    return day


Day = Annotated[str, AfterValidator(_valid_day)]


@dataclass(frozen=True)
class Projection:
    base_year: Year
    end_year: Year
    stock_date: Day = "01-01"
    trajectories: Annotated[int, Field(ge=1, le=1_000_000)] = 1000
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    chance: StrictBool = True
    step: Literal[1, 5] = 1
    max_age: Annotated[int, Field(ge=65, le=120)] = 100
    formula: Literal["exponential", "rogers"] = "exponential"
    sex_ratio_at_birth: Annotated[float, Field(ge=0, le=2)] | None = None
    chunk_size: Annotated[int, Field(ge=1)] | None = None
    workers: Annotated[int, Field(ge=0, le=256)] | None = None
    exceptional_years: tuple[Year, ...] = ()

    def __post_init__(self) -> None:
        span = self.end_year - self.base_year
        if not 0 < span <= _LONGEST_HORIZON:
            raise ValueError(
                f"Set end_year ({self.end_year}) from 1 to {_LONGEST_HORIZON} years after "
                f"base_year ({self.base_year})"
            )
        if span % self.step:
            later = self.end_year + -span % self.step
            raise ValueError(f"Set end_year to {later}, a whole number of steps from base_year")
        if self.max_age % self.step:
            raise ValueError(f"Set max_age ({self.max_age}) to a multiple of step")
        if self.formula == "rogers" and self.chance:
            raise ValueError("Set chance = false: Rogers's formula gives expected values only")

    @property
    def years(self) -> tuple[int, ...]:
        """Those in which a forecast year starts."""
        return tuple(range(self.base_year, self.end_year))


@dataclass(frozen=True)
class SamplingOptions:
    chains: Annotated[int, Field(ge=2, le=64)] = Sampling.chains
    min_draws: Annotated[int, Field(ge=20)] = Sampling.min_draws
    max_draws: Annotated[int, Field(ge=20)] = Sampling.max_draws
    target_rhat: Annotated[float, Field(gt=1, le=2)] = Sampling.target_rhat
    target_ess: Annotated[int, Field(ge=1)] = Sampling.target_ess
    method: Method = Sampling.method
    imputations: Annotated[int, Field(ge=1, le=100)] = 3
    saved_fits: StrictBool | Annotated[Path, AfterValidator(resolve)] = True


@dataclass(frozen=True)
class StockEntry(File):
    concordance: Source = None


@dataclass(frozen=True)
class EventsEntry(StockEntry):
    year_starts: Day | None = None
    age_at: Literal["event", "start", "end"] = "event"
    kind: Literal["moves", "transitions"] = "moves"
    interval: Annotated[int, Field(ge=1, le=25)] = 1
    unstated: Source = None
    unstated_label: str | None = None
    impute_by: tuple[str, ...] = ()
    exceptional_years: tuple[Year, ...] = ()
    breaks: tuple[Year, ...] = ()
    rounding: Annotated[int, Field(ge=1, le=20)] = 1
    schedule: Annotated[Literal["standard"] | Source, Field(union_mode="left_to_right")] = None
    is_mixed: StrictBool = False
    net: StrictBool = False
    turnover: Annotated[float, Field(gt=0, le=1)] = 0.03

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.impute_by and not self.is_incomplete:
            raise ValueError("Give unstated or unstated_label, or remove impute_by")
        if any(
            name in (*DIMENSIONS, "count", "value") or name != name.lower()
            for name in self.impute_by
        ):
            raise ValueError("List only further columns in impute_by, in lower case")

    @property
    def is_incomplete(self) -> bool:
        return self.unstated is not None or self.unstated_label is not None


@dataclass(frozen=True)
class Regions:
    concordance: Source = None
    starts: dict[str, Year] = field(default_factory=dict)


@dataclass(frozen=True)
class Detail:
    """What is stored, and the groups that come with it."""

    age_width: Literal[1, 5] = 1
    year_step: Annotated[int, Field(ge=1)] = 1
    flows: StrictBool = True
    report: StrictBool = True
    hierarchy: Source = None
    age_groups: dict[str, str] = field(default_factory=dict)
    headship: Source = None

    def years(self, base: Base) -> tuple[int, ...]:
        """Those whose population is stored. The first and the last always are."""
        kept = (year for year in base.years if (year - base.years[0]) % self.year_step == 0)
        return (*kept, base.years[-1] + base.step)


@dataclass(frozen=True)
class Limits:
    memory_gb: Positive | None = None
    disk_gb: Positive | None = None


@dataclass(frozen=True)
class Config:
    """`source` is its name in messages. `components` holds each section as it was written.

    `repeats` is the `run` row of the results that it was taken from, if any.
    """

    source: str
    folder: Path
    projection: Projection
    sampling: SamplingOptions
    data: dict[str, StockEntry | EventsEntry]
    components: dict[str, dict[str, Any]]
    scenarios: dict[str, Scenario]
    nowcasts: dict[str, NowcastSettings]
    regions: Regions
    control: ControlSettings
    drivers: DriverSettings
    results: Detail
    limits: Limits
    repeats: dict[str, Any] | None

    def timing(self, table: str) -> Timing:
        entry = self.data[table]
        assert isinstance(entry, EventsEntry)
        starts = year_fraction(entry.year_starts or self.projection.stock_date)
        return Timing(starts, entry.interval, entry.age_at, entry.kind, entry.rounding)


def load_config(config: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Config:
    """`overrides` has dotted keys, such as `mortality.model`; a bare key is in [projection]."""
    repeats = None
    if isinstance(config, Mapping):
        source, folder, sections = "the configuration", Path(), dict(config)
    elif Path(config).suffix == ".duckdb" or (Path(config) / FILE_NAME).is_file():
        repeats = Results(config).record
        source, folder, sections = str(config), Path(), json.loads(repeats["configuration"])
    else:
        source, folder, sections = str(config), Path(config).parent, _read_toml(Path(config))
    for key, value in (overrides or {}).items():
        path = key if "." in key or key in _SECTIONS else f"projection.{key}"
        sections = with_value(sections, path.split("."), value)

    findings = Findings()
    sections = _known_sections(sections, source, findings)

    def section(kind: type[T], options: Mapping[str, Any], name: str) -> Any:
        with findings.catching():
            known = [own.name for own in fields(kind)]  # type: ignore[arg-type]
            return validated(kind, options, known, f"{source} [{name}]", folder)
        return None

    projection = section(Projection, sections.get("projection", {}), "projection")
    sampling = section(SamplingOptions, sections.get("sampling", {}), "sampling")
    entries = _under_our_names(sections.get("data", {}), f"{source} [data]", findings)
    if not entries:
        findings.problem(source, "[data] names no table", 'Add one, such as population = "FILE"')
    for name in entries:
        if name not in INPUTS:
            findings.problem(
                f"{source} [data]",
                f"{name!r} is not a table",
                suggestion(name, [*INPUTS, *_STAND_INS]),
            )
    data = {
        name: section(
            StockEntry if name in STOCKS else EventsEntry, as_entry(entries[name]), f"data.{name}"
        )
        for name in INPUTS
        if name in entries
    }
    scenarios, nowcasts = {}, {}
    for name, content in sections.get("scenarios", {}).items():
        changes = content.get("changes", []) if isinstance(content, Mapping) else None
        if not isinstance(changes, list | tuple) or not all(
            isinstance(own, Mapping) for own in changes
        ):
            remedy = f"Write [scenarios.{name}], and [[scenarios.{name}.changes]] above each change"
            findings.problem(source, f"scenario {name!r} is not valid", remedy)
            continue
        checked = [section(Change, own, f"scenarios.{name}.changes") for own in changes]
        content = {**content, "changes": [own for own in checked if own]}
        scenarios[name] = section(Scenario, content, f"scenarios.{name}")
    for name, content in sections.get("nowcast", {}).items():
        if name not in COMPONENTS:
            fault = f"{name!r} is not a component"
            findings.problem(f"{source} [nowcast]", fault, suggestion(name, COMPONENTS))
        nowcasts[name] = section(NowcastSettings, as_entry(content), f"nowcast.{name}")
    kinds = {
        "regions": Regions,
        "control": ControlSettings,
        "drivers": DriverSettings,
        "results": Detail,
        "limits": Limits,
    }
    rest = {name: section(kind, sections.get(name, {}), name) for name, kind in kinds.items()}
    _check_migration_entries(data, f"{source} [data]", findings)
    findings.raise_problems()
    components = {name: dict(sections[name]) for name in COMPONENTS if name in sections}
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
        **rest,
    )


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


def _under_our_names(entries: Mapping[str, Any], source: str, findings: Findings) -> dict[str, Any]:
    """Flows that do not tell internal from international moves are treated as international."""
    ours = {name: entry for name, entry in entries.items() if name not in _STAND_INS}
    for name in (own for own in _STAND_INS if own in entries):
        for table in _STAND_INS[name]:
            if table in ours:
                findings.problem(source, f"{name} already gives {table}", "Keep one of the two")
            ours[table] = as_entry(entries[name]) | (
                {"net": True} if name == "net_migration" else {"is_mixed": True}
            )
        if name != "net_migration" and any(own.startswith("internal") for own in entries):
            findings.problem(source, f"{name} already holds internal moves", "Remove their table")
    return ours


def _known_sections(sections: dict[str, Any], source: str, findings: Findings) -> dict[str, Any]:
    for name, content in sections.items():
        if name in (own.name for own in fields(Projection)):
            findings.problem(source, f"{name} is in no section", "Move it under [projection]")
        elif name not in _SECTIONS:
            findings.problem(source, f"{name!r} is not a section", suggestion(name, _SECTIONS))
        elif not isinstance(content, Mapping):
            findings.problem(source, f"{name} is not a section", f"Write [{name}] above its keys")
    return {name: content for name, content in sections.items() if isinstance(content, Mapping)}


def _check_migration_entries(data: dict[str, Any], source: str, findings: Findings) -> None:
    totals = [name for name in ("internal_in", "internal_out") if name in data]
    if len(totals) == 1:
        findings.problem(source, f"{totals[0]} is alone", "Give both internal_in and internal_out")
    for name, entry in data.items():
        if getattr(entry, "net", False) and name not in _STAND_INS["net_migration"]:
            findings.problem(source, f"{name} cannot be net", "Name the table net_migration")
        if getattr(entry, "kind", None) == "transitions" and not name.startswith("internal"):
            fault = f"{name} cannot be transitions, which only internal migration has"
            findings.problem(source, fault, "Remove its kind")
