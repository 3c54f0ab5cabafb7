"""The configuration's sections for scenarios, nowcasts and drivers."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field, StrictBool

from popproj.reading.settings import Source

BASELINE = "baseline"
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
FIRST_YEAR, LAST_YEAR = 1000, 2999
Year = Annotated[int, Field(ge=FIRST_YEAR, le=LAST_YEAR)]


@dataclass(frozen=True)
class Change:
    """One change that a scenario makes: it scales or sets a component in the chosen cells."""

    component: Literal["fertility", "mortality", "internal_migration", "immigration", "emigration"]
    scale: Amount | dict[Year, Amount] | None = None
    set: Amount | dict[Year, Amount] | None = None
    regions: tuple[str, ...] = ()
    destinations: tuple[str, ...] = ()
    sex: Literal["female", "male"] | None = None
    ages: str | int | None = None
    from_year: Year = FIRST_YEAR
    to_year: Year = LAST_YEAR

    def __post_init__(self) -> None:
        if (self.scale is None) == (self.set is None) or {} in (self.scale, self.set):
            raise ValueError("Give either scale or set")
        if self.destinations and (self.component != "internal_migration" or self.scale is None):
            raise ValueError("Give destinations only to scale internal_migration")


@dataclass(frozen=True)
class Scenario:
    """A section [scenarios.NAME].

    `tfr`, `e0_female`, `e0_male` and `net_migration` each give the national median in some years.
    `from_year` and `to_year` bound these paths and the changes.
    """

    changes: tuple[Change, ...] = ()
    tfr: dict[Year, Annotated[float, Field(gt=0, le=15)]] = field(default_factory=dict)
    e0_female: dict[Year, Annotated[float, Field(ge=10, le=130)]] = field(default_factory=dict)
    e0_male: dict[Year, Annotated[float, Field(ge=10, le=130)]] = field(default_factory=dict)
    net_migration: dict[Year, Annotated[float, Field(allow_inf_nan=False)]] = field(
        default_factory=dict
    )
    control: StrictBool = True
    from_year: Year = FIRST_YEAR
    to_year: Year = LAST_YEAR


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
