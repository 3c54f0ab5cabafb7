"""The configuration's sections for scenarios, national rates, nowcasts and drivers."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool

from popproj.reading.settings import Source
from popproj.tables.schemas import E0_RANGE, MAX_TFR

BASELINE = "baseline"
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
FIRST_YEAR, LAST_YEAR = 1000, 2999
Year = Annotated[int, Field(ge=FIRST_YEAR, le=LAST_YEAR)]
Component = Literal[
    "fertility", "mortality", "internal_migration", "immigration", "emigration", "subgroup_change"
]
_LifeExpectancy = Annotated[float, Field(ge=E0_RANGE[0], le=E0_RANGE[1])]


@dataclass(frozen=True)
class Change:
    """One change that a scenario makes: it scales or sets a component in the chosen cells."""

    component: Component
    scale: Amount | dict[Year, Amount] | None = None
    set: Amount | dict[Year, Amount] | None = None
    regions: tuple[str, ...] = ()
    destinations: tuple[str, ...] = ()
    sex: Literal["female", "male"] | None = None
    ages: str | int | None = None
    from_year: Year = FIRST_YEAR
    to_year: Year = LAST_YEAR
    subgroups: tuple[str, ...] = ()
    new_subgroups: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.new_subgroups and self.component != "subgroup_change":
            raise ValueError("Give new_subgroups only for subgroup_change")
        if (self.scale is None) == (self.set is None) or {} in (self.scale, self.set):
            raise ValueError("Give either scale or set")
        if self.destinations and (self.component != "internal_migration" or self.scale is None):
            raise ValueError("Give destinations only to scale internal_migration")


@dataclass(frozen=True)
class Paths:
    """The median of each measure in some years, for the country or for one area."""

    tfr: dict[Year, Annotated[float, Field(gt=0, le=MAX_TFR)]] = field(default_factory=dict)
    e0_female: dict[Year, _LifeExpectancy] = field(default_factory=dict)
    e0_male: dict[Year, _LifeExpectancy] = field(default_factory=dict)
    net_migration: dict[Year, Annotated[float, Field(allow_inf_nan=False)]] = field(
        default_factory=dict
    )


@dataclass(frozen=True)
class Scenario(Paths):
    """A section [scenarios.NAME].

    Its own paths are the country's. `regions` has those of areas, `subgroups` those of groups, and
    the table `paths` either. `from_year` and `to_year` bound all these and the changes. It starts
    from the scenarios that it is `based_on`. The fields from `control` on replace keys of the run's
    sections of those names.
    """

    changes: tuple[Change, ...] = ()
    regions: dict[str, Paths] = field(default_factory=dict)
    subgroups: dict[str, Paths] = field(default_factory=dict)
    paths: Source = None
    from_year: Year = FIRST_YEAR
    to_year: Year = LAST_YEAR
    based_on: tuple[str, ...] = ()
    zero_migration: StrictBool | Literal["international"] = False
    control: StrictBool | dict[str, Any] = True
    housing: StrictBool | dict[str, Any] = True
    national: StrictBool | dict[str, Any] = True
    drivers: StrictBool | dict[str, Any] = True
    fertility: dict[str, Any] = field(default_factory=dict)
    mortality: dict[str, Any] = field(default_factory=dict)
    internal_migration: dict[str, Any] = field(default_factory=dict)
    immigration: dict[str, Any] = field(default_factory=dict)
    emigration: dict[str, Any] = field(default_factory=dict)
    subgroup_change: dict[str, Any] = field(default_factory=dict)
    child_subgroup: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.zero_migration and (self.from_year, self.to_year) != (FIRST_YEAR, LAST_YEAR):
            raise ValueError("To stop migration for some years only, give changes with scale = 0")
        if self.zero_migration and self.net_migration:
            raise ValueError("Give either zero_migration or net_migration")

    @property
    def closed_components(self) -> tuple[Component, ...]:
        """The components that `zero_migration` sets to zero."""
        abroad: tuple[Component, ...] = ("immigration", "emigration")
        if self.zero_migration is True:
            return (*abroad, "internal_migration")
        return abroad if self.zero_migration else ()


@dataclass(frozen=True)
class NationalSettings:
    """The section [national]: the country's rates by age, around which its regions differ."""

    fertility: Source = None
    mortality: Source = None
    emigration: Source = None


@dataclass(frozen=True)
class NowcastSettings:
    """A section [nowcast.COMPONENT]: a monthly or quarterly series, and how it is used."""

    path: Source
    model: Literal["dlm1", "dlm2"] = "dlm2"
    method: Literal["ml", "bayes"] = "ml"
    until: str | None = None
    years: Annotated[int, Field(ge=1, le=10)] | None = None
    fade: Annotated[float, Field(ge=0, le=1)] = 0.7


@dataclass(frozen=True)
class DriverSettings:
    """The section [drivers]: imported trajectories of total fertility and life expectancy."""

    tfr: Source = None
    e0_female: Source = None
    e0_male: Source = None
    locations: Source = None
