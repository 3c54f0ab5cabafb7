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
    """The section [projection]: the years, the number of trajectories and the engine's choices."""

    base_year: Year
    """The year of the first population. The models see no later stock, and no period that ends
    after the base date.
    """
    end_year: Year
    """The year of the last population."""
    stock_date: Day = "01-01"
    """The month and day to which the population refers. If you leave it out and the base population
    has a date, that date is used.
    """
    trajectories: Annotated[int, Field(ge=1, le=1_000_000)] = 1000
    """The number of possible futures."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    """The seed of all random numbers. With the same versions and processor, a trajectory depends
    only on the seed and its own number.
    """
    chance: StrictBool = True
    """Whether to project whole people, with events drawn at random. With `false`, each trajectory
    has the expected values for its rates.
    """
    step: Literal[1, 5] = 1
    """The years in a step. With 5, the age groups are five years wide too."""
    max_age: Annotated[int, Field(ge=65, le=120)] = 100
    """The start of the open age group in the results, from 65 to 120. Below 100, it changes only
    what is stored.
    """
    formula: Literal["exponential", "rogers", "linear"] = "exponential"
    """The engine's arithmetic. `"linear"` is the bookkeeping of many offices, and `"rogers"` is
    Rogers's. Both need `chance = false`.
    """
    sex_ratio_at_birth: _SexRatio | Annotated[dict[Year, _SexRatio], Field(min_length=1)] | None = (
        None
    )
    """Boys per girl, as one number or by year. By default it comes from the births. If they have no
    sex it comes from the youngest children, or is 1.05 if there is only one stock.
    """
    chunk_size: Annotated[int, Field(ge=1)] | None = None
    """How many trajectories are projected at once. It changes the use of memory, and never the
    results. By default it is chosen for you.
    """
    workers: Annotated[int, Field(ge=0, le=256)] | None = None
    """The number of processes. By default there is one for each core, up to 8. With 0, everything
    runs in the calling process, which helps in debugging, and the draws may differ.
    """
    exceptional_years: tuple[Year, ...] = ()
    """Years that no model is fitted to, such as those of a pandemic."""
    residual_doubt: StrictBool = True
    """Whether the forecasts are widened by the uncertainty of the account, such as migration that
    the tables leave unexplained.
    """
    reconcile: StrictBool = True
    """Whether past events are fitted to the stocks, and inferred if they have no table."""
    infer_migration: StrictBool = True
    """Whether migration that has no table is inferred. With `false`, it is zero."""
    forecast_net: StrictBool = True
    """Whether the default models of migration follow a forecast of net migration."""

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
    """The number of Markov chains for each model."""
    min_draws: Annotated[int, Field(ge=20)] = Sampling.min_draws
    """The fewest draws in each chain. A value that you set may not be above `max_draws`."""
    max_draws: Annotated[int, Field(ge=20)] = Sampling.max_draws
    """The most draws in each chain. Sampling stops earlier once both targets are met."""
    target_rhat: Annotated[float, Field(gt=1, le=2)] = Sampling.target_rhat
    """Sampling goes on until every R-hat in `diagnostics` is below this."""
    target_ess: Annotated[int, Field(ge=1)] = Sampling.target_ess
    """Sampling goes on until every `ess_bulk` in `diagnostics` is above this."""
    method: Method = Sampling.method
    """`"approximate"` is several times faster. It is for a quick look, and its results are
    labelled.
    """
    imputations: Annotated[int, Field(ge=1, le=100)] = 3
    """Where some records have no region, the number of filled-in tables. Each has its own fit."""
    saved_fits: StrictBool | Annotated[Path, AfterValidator(resolve_source)] = True
    """`true` keeps fits in your cache folder, so that a later run can use them. You can also name a
    folder, or write `false`.
    """


@dataclass(frozen=True)
class StockEntry(File):
    """An entry of [data] for a table of stocks: a file, and any concordance of its regions."""

    concordance: Source = None
    """This table's own boundary changes, laid out like `concordance` in `[regions]`."""


@dataclass(frozen=True)
class EventsEntry(StockEntry):
    """An entry of [data] for a table of events: a file, and how its events were recorded."""

    year_starts: Day | None = None
    """The month and day on which each period starts. By default it is `stock_date` if you wrote
    one, and otherwise `"01-01"`.
    """
    age_at: Literal["event", "start", "end"] = "event"
    """When age is measured: at the event, or at the start or the end of the period."""
    kind: Literal["moves", "transitions"] = "moves"
    """`"transitions"` is internal migration from a census question on earlier residence. A census
    misses most return and repeat moves, so the results then have too few gross moves.
    """
    interval: Annotated[int, Field(ge=1, le=25)] = 1
    """The length of each period, in years."""
    unstated: Source = None
    """A file of the records that have no region."""
    unstated_label: str | None = None
    """The text that marks such records in the main file, such as `"Not stated"`."""
    impute_by: tuple[str, ...] = ()
    """Further columns that help to impute the region, such as `["citizenship"]`."""
    exceptional_years: tuple[Year, ...] = ()
    """Years of this table that no model is fitted to."""
    breaks: tuple[Year, ...] = ()
    """Years from which the series is counted differently. Its level may jump there."""
    rounding: Annotated[int, Field(ge=1, le=MAX_ROUNDING)] = 1
    """The number to whose multiples the counts were randomly rounded, such as 3."""
    schedule: Annotated[Literal["standard"] | Source, Field(union_mode="left_to_right")] = None
    """How totals are shared among ages or sexes: `"standard"`, or a table of age and value."""
    is_mixed: StrictBool = False
    """Whether the counts mix internal and international moves. Naming the tables `total_in` and
    `total_out` sets this.
    """
    net: StrictBool = False
    """Whether the counts are net migration. Naming the table `net_migration` sets this."""
    turnover: Annotated[float, Field(gt=0, le=1)] = 0.03
    """The gross rate of migration that is assumed when only net migration is given."""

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
    """A table of region and new_region, and optionally weight, from_year and to_year. Regions are
    merged or split by it.
    """
    starts: dict[str, Year] = field(default_factory=dict)
    """The first year of each region that starts late, such as `{ Sejong = 2012 }`."""


@dataclass(frozen=True)
class GroupSettings:
    """The section [groups]: a further dimension of the population, such as nationality."""

    column: Annotated[str, Field(min_length=1)] | None = None
    """The column of your tables that holds the group."""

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
    """The section [propop]: its two tables, which give the population and every component."""

    population: Source
    """propop's table of the starting population."""
    parameters: Source
    """propop's table of rates and counts."""
    baseline: str | None = None
    """The value of `scen` that is the baseline. The others become scenarios."""
    subregional: Literal["net", "rate", "none"] | None = None
    """The columns that hold moves between regions: `"net"` uses mig_sub, and `"rate"` uses emi_sub
    and imm_sub. By default, the kind that has any moves.
    """


@dataclass(frozen=True)
class Limits:
    """The section [limits]: the most memory and disk that a run may need."""

    memory_gb: Positive | None = None
    """The most memory, in gigabytes. By default, the machine's."""
    disk_gb: Positive | None = None
    """The most disk, in gigabytes. By default, what is free."""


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
