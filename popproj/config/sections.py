"""The configuration's sections, with their keys and defaults."""

import datetime
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, StrictBool

from popproj.config.control_section import ControlSettings
from popproj.config.housing_section import HousingSettings
from popproj.config.results_section import ResultsSettings
from popproj.config.steering_sections import (
    BASELINE,
    DriverSettings,
    NationalSettings,
    NowcastSettings,
    Positive,
    Scenario,
    Year,
)
from popproj.demography.recording import MAX_ROUNDING, Timing
from popproj.numerics.sampling import Method, Sampling
from popproj.reading.settings import File, Source, resolve_source
from popproj.tables.grid import DIMENSIONS

_MAX_HORIZON = 300


def year_fraction(day: str) -> float:
    """The fraction of the year that has passed by a day written as MM-DD.

    It is rounded to the half month, so that 06-30 and 07-01 are the same, and 12-31 ends the year.
    """
    try:
        date = datetime.date.fromisoformat(f"2001-{day}")
    except ValueError:
        raise ValueError('Write the month and the day, such as "06-30"') from None
    return round(2 * (date.month - 1 + (date.day - 1) / 30)) / 24


def _validate_day(day: str) -> str:
    year_fraction(day)
    return day


Day = Annotated[str, AfterValidator(_validate_day)]
_SexRatio = Annotated[float, Field(ge=0, le=2)]


@dataclass(frozen=True)
class ProjectionSettings:
    """The section [projection].

    `chance` draws events for whole people; without it, counts are expected values. `reconcile` fits
    the past events to the stocks, and infers those that have no table; of migration, only with
    `infer_migration`. `residual_doubt` widens the forecasts by what that leaves unexplained.
    `forecast_net` has the default models of migration follow a forecast of net migration.
    """

    base_year: Year
    end_year: Year
    stock_date: Day = "01-01"
    trajectories: Annotated[int, Field(ge=1, le=1_000_000)] = 1000
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    chance: StrictBool = True
    step: Literal[1, 5] = 1
    max_age: Annotated[int, Field(ge=65, le=120)] = 100
    formula: Literal["exponential", "rogers", "linear"] = "exponential"
    sex_ratio_at_birth: _SexRatio | Annotated[dict[Year, _SexRatio], Field(min_length=1)] | None = (
        None
    )
    chunk_size: Annotated[int, Field(ge=1)] | None = None
    workers: Annotated[int, Field(ge=0, le=256)] | None = None
    exceptional_years: tuple[Year, ...] = ()
    residual_doubt: StrictBool = True
    reconcile: StrictBool = True
    infer_migration: StrictBool = True
    forecast_net: StrictBool = True

    def __post_init__(self) -> None:
        span = self.end_year - self.base_year
        if not 0 < span <= _MAX_HORIZON:
            raise ValueError(
                f"Set end_year ({self.end_year}) from 1 to {_MAX_HORIZON} years after "
                f"base_year ({self.base_year})"
            )
        if span % self.step:
            later = self.end_year + -span % self.step
            raise ValueError(f"Set end_year to {later}, a whole number of steps from base_year")
        if self.max_age % self.step:
            raise ValueError(f"Set max_age ({self.max_age}) to a multiple of step")
        if self.formula == "rogers" and self.chance:
            raise ValueError("Set chance = false: Rogers's formula gives expected values only")
        if self.formula == "linear" and self.chance:
            raise ValueError("Set chance = false: the linear formula gives expected values only")
        if self.formula == "linear" and self.step > 1:
            raise ValueError("Set step = 1: the linear formula's shares are those of one year")

    @property
    def years(self) -> tuple[int, ...]:
        """The calendar years in which a forecast year starts."""
        return tuple(range(self.base_year, self.end_year))


@dataclass(frozen=True)
class SamplingOptions:
    """The section [sampling]: how models are fitted, and whether their fits are saved."""

    chains: Annotated[int, Field(ge=2, le=64)] = Sampling.chains
    min_draws: Annotated[int, Field(ge=20)] = Sampling.min_draws
    max_draws: Annotated[int, Field(ge=20)] = Sampling.max_draws
    target_rhat: Annotated[float, Field(gt=1, le=2)] = Sampling.target_rhat
    target_ess: Annotated[int, Field(ge=1)] = Sampling.target_ess
    method: Method = Sampling.method
    imputations: Annotated[int, Field(ge=1, le=100)] = 3
    saved_fits: StrictBool | Annotated[Path, AfterValidator(resolve_source)] = True


@dataclass(frozen=True)
class StockEntry(File):
    """An entry of [data] for a table of stocks: a file, and any concordance of its regions."""

    concordance: Source = None


@dataclass(frozen=True)
class EventsEntry(StockEntry):
    """An entry of [data] for a table of events: a file, and how its events were recorded.

    `unstated` is a file of the records that have no region, and `unstated_label` marks such records
    in the main file. `is_mixed` means that the counts include internal as well as international
    moves. `net` means that they are net migration, from which gross flows are made at a rate near
    `turnover`.
    """

    year_starts: Day | None = None
    age_at: Literal["event", "start", "end"] = "event"
    kind: Literal["moves", "transitions"] = "moves"
    interval: Annotated[int, Field(ge=1, le=25)] = 1
    unstated: Source = None
    unstated_label: str | None = None
    impute_by: tuple[str, ...] = ()
    exceptional_years: tuple[Year, ...] = ()
    breaks: tuple[Year, ...] = ()
    rounding: Annotated[int, Field(ge=1, le=MAX_ROUNDING)] = 1
    schedule: Annotated[Literal["standard"] | Source, Field(union_mode="left_to_right")] = None
    is_mixed: StrictBool = False
    net: StrictBool = False
    turnover: Annotated[float, Field(gt=0, le=1)] = 0.03

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.impute_by and not self.is_incomplete:
            raise ValueError("Give unstated or unstated_label, or remove impute_by")
        if any(
            name in {*DIMENSIONS, "count", "value"} - {"subgroup"} or name != name.lower()
            for name in self.impute_by
        ):
            raise ValueError("List only further columns in impute_by, in lower case")

    @property
    def is_incomplete(self) -> bool:
        """Whether some records have no stated region."""
        return self.unstated is not None or self.unstated_label is not None


@dataclass(frozen=True)
class Regions:
    """The section [regions]: boundary changes, and the first years of regions that start late."""

    concordance: Source = None
    starts: dict[str, Year] = field(default_factory=dict)


@dataclass(frozen=True)
class GroupSettings:
    """The section [groups]: the `column` of the tables that holds a further dimension."""

    column: Annotated[str, Field(min_length=1)] | None = None

    def __post_init__(self) -> None:
        if (self.column or "").strip().lower() in (
            "region",
            "sex",
            "age",
            "year",
            "count",
            "value",
        ):
            raise ValueError(f"Name a further column than {self.column}, such as nationality")


@dataclass(frozen=True)
class PropopSettings:
    """The section [propop]: its two tables, which give the population and every component.

    `baseline` names that scenario. `subregional` says which columns hold the moves between regions.
    """

    population: Source
    parameters: Source
    baseline: str | None = None
    subregional: Literal["net", "rate", "none"] | None = None


@dataclass(frozen=True)
class Limits:
    """The section [limits]: the most memory and disk that a run may need."""

    memory_gb: Positive | None = None
    disk_gb: Positive | None = None


def _differs_from_default(section: Any) -> bool:
    # A frame cannot be compared with a default.
    return any(
        type(value) is not type(default) or value != default
        for value, default in zip(
            vars(section).values(), vars(type(section)()).values(), strict=True
        )
    )


@dataclass(frozen=True)
class Config:
    """A validated configuration.

    `source` is its name in messages, and its paths are relative to `folder`. `components` holds
    each component's section as it was written. If the configuration was taken from earlier results,
    `repeats` is their `run` row. Unless it `has_stock_date`, the base year's stock may set that.
    `warnings` come from reading any tables that stand for sections.
    """

    source: str
    folder: Path
    projection: ProjectionSettings
    sampling: SamplingOptions
    data: dict[str, StockEntry | EventsEntry]
    components: dict[str, dict[str, Any]]
    scenarios: dict[str, Scenario]
    nowcasts: dict[str, NowcastSettings]
    regions: Regions
    control: ControlSettings
    drivers: DriverSettings
    housing: HousingSettings
    national: NationalSettings
    results: ResultsSettings
    limits: Limits
    repeats: dict[str, Any] | None
    has_stock_date: bool = True
    groups: GroupSettings = GroupSettings()
    propop: PropopSettings | None = None
    warnings: tuple[str, ...] = ()

    @property
    def steered_sections(self) -> list[str]:
        """The sections that steer the baseline, in brackets."""
        names = [
            name
            for name in ("control", "drivers", "housing", "national")
            if _differs_from_default(getattr(self, name))
        ]
        names += ["nowcast"] * bool(self.nowcasts)
        names += [f"scenarios.{BASELINE}"] * (BASELINE in self.scenarios)
        return [f"[{name}]" for name in names]

    @property
    def base_date(self) -> float:
        return self.projection.base_year + year_fraction(self.projection.stock_date)

    def events_entry(self, table: str) -> EventsEntry:
        """The entry of a table of events. In and out totals may be sums of the table of flows."""
        entry = self.data.get(table) or self.data["internal_migration"]
        assert isinstance(entry, EventsEntry)
        return entry if table in self.data else replace(entry, rounding=1)

    def timing(self, table: str) -> Timing:
        """How the periods, ages and counts of a table of events were recorded."""
        entry = self.events_entry(table)
        starts = year_fraction(entry.year_starts or self.projection.stock_date)
        return Timing(starts, entry.interval, entry.age_at, entry.kind, entry.rounding)
