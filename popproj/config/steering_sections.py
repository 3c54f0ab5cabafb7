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
    """The component that is changed."""
    scale: Amount | dict[Year, Amount] | None = None
    """A multiplier, as one number or by year."""
    set: Amount | dict[Year, Amount] | None = None
    """In place of `scale`: the rate per person-year, as one number or by year. For immigration, it
    is the people a year in all the chosen cells together.
    """
    regions: tuple[str, ...] = ()
    """The regions in which it acts. By default, all."""
    destinations: tuple[str, ...] = ()
    """For internal migration, scale only the moves to these regions."""
    sex: Literal["female", "male"] | None = None
    """The sex for which it acts. By default, both."""
    ages: str | int | None = None
    """The ages at which it acts, such as `"18-24"` or `"65+"`. By default, all."""
    from_year: Year = FIRST_YEAR
    """The first year in which it acts."""
    to_year: Year = LAST_YEAR
    """The last year in which it acts."""
    subgroups: tuple[str, ...] = ()
    """The groups for which it acts. By default, all."""
    new_subgroups: tuple[str, ...] = ()
    """For changes of group, act only on changes into these groups."""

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
    """The median of total fertility by year, such as `{ 2030 = 1.5, 2049 = 1.7 }`."""
    e0_female: dict[Year, _LifeExpectancy] = field(default_factory=dict)
    """The median of women's life expectancy at birth, by year."""
    e0_male: dict[Year, _LifeExpectancy] = field(default_factory=dict)
    """The median of men's life expectancy at birth, by year."""
    net_migration: dict[Year, Annotated[float, Field(allow_inf_nan=False)]] = field(
        default_factory=dict
    )
    """The median of net migration, in people a year, by year."""


@dataclass(frozen=True)
class Scenario(Paths):
    """A section [scenarios.NAME]: another projection in the same run, with other assumptions."""

    changes: tuple[Change, ...] = ()
    """A list of changes, each of which scales or sets a component."""
    regions: dict[str, Paths] = field(default_factory=dict)
    """Paths for regions or areas, such as `regions.Islands.tfr = { 2030 = 1.8 }`."""
    subgroups: dict[str, Paths] = field(default_factory=dict)
    """Paths for groups, written in the same way."""
    paths: Source = None
    """A table of paths: region, year, and any of tfr, e0_female, e0_male and net_migration."""
    from_year: Year = FIRST_YEAR
    """The first year in which the scenario's own paths and changes act."""
    to_year: Year = LAST_YEAR
    """The last year in which they act."""
    based_on: tuple[str, ...] = ()
    """A scenario to start from, or a list of them."""
    zero_migration: StrictBool | Literal["international"] = False
    """`true` for no migration at all, or `"international"` for none across the border."""
    control: StrictBool | dict[str, Any] = True
    """Keys that replace those of `[control]`. `false` drops all but its special population."""
    housing: StrictBool | dict[str, Any] = True
    """Keys that replace those of `[housing]`. `false` leaves the section out."""
    national: StrictBool | dict[str, Any] = True
    """Keys that replace those of `[national]`. `false` leaves the section out."""
    drivers: StrictBool | dict[str, Any] = True
    """Keys that replace those of `[drivers]`. `false` leaves the section out."""
    fertility: dict[str, Any] = field(default_factory=dict)
    """Keys that replace those of `[fertility]`."""
    mortality: dict[str, Any] = field(default_factory=dict)
    """Keys that replace those of `[mortality]`."""
    internal_migration: dict[str, Any] = field(default_factory=dict)
    """Keys that replace those of `[internal_migration]`."""
    immigration: dict[str, Any] = field(default_factory=dict)
    """Keys that replace those of `[immigration]`."""
    emigration: dict[str, Any] = field(default_factory=dict)
    """Keys that replace those of `[emigration]`."""
    subgroup_change: dict[str, Any] = field(default_factory=dict)
    """Keys that replace those of `[subgroup_change]`."""
    child_subgroup: dict[str, Any] = field(default_factory=dict)
    """Keys that replace those of `[child_subgroup]`."""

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
    """A table of age and value, a rate per person-year, with any of sex, year and trajectory."""
    mortality: Source = None
    """The same, of death rates."""
    emigration: Source = None
    """The same, of emigration rates."""


@dataclass(frozen=True)
class NowcastSettings:
    """A section [nowcast.COMPONENT]: a monthly or quarterly series, and how it is used."""

    path: Source
    """A table of year, month or quarter, and count."""
    model: Literal["dlm1", "dlm2"] = "dlm2"
    """`"dlm2"` has a trend that is a random walk with drift. In `"dlm1"`, the trend's slope is a
    random walk.
    """
    method: Literal["ml", "bayes"] = "ml"
    """How the series is fitted: by maximum likelihood, or by Bayesian sampling."""
    until: str | None = None
    """The last period to use, such as `"2017-03"`. By default, the last in the table."""
    years: Annotated[int, Field(ge=1, le=10)] | None = None
    """How many years the series steers. By default, all that have an observation, and at least one.
    """
    fade: Annotated[float, Field(ge=0, le=1)] = 0.7
    """After those years, the share of the multiplier's logarithm that is left a year later."""


@dataclass(frozen=True)
class DriverSettings:
    """The section [drivers]: imported trajectories of total fertility and life expectancy."""

    tfr: Source = None
    """Trajectories of total fertility, as bayesTFR writes them: LocID, Year, Trajectory and TF."""
    e0_female: Source = None
    """Trajectories of women's life expectancy, as bayesLife writes them: LocID, Year, Trajectory
    and e0.
    """
    e0_male: Source = None
    """The same for men."""
    locations: Source = None
    """A table of reg_code and name. It is needed unless LocID is the region's name."""
