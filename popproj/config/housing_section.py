"""The configuration's section [housing]."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, StrictBool

from popproj.reading.settings import Source


@dataclass(frozen=True)
class HousingSettings:
    """The section [housing]: past and planned dwellings, which lead the projection.

    `households` are observed ones, to which the headship rates are scaled. `delivery` is the mean
    share of planned additions that is built, and `delivery_sd` its standard deviation.
    `occupancy_sd` is that of a year's relative change in people per dwelling, in place of an
    estimate. With `keep_national_total`, the country has as many people as without the plans.
    """

    dwellings: Source = None
    households: Source = None
    delivery: Annotated[float, Field(gt=0, le=2)] = 1.0
    delivery_sd: Annotated[float, Field(ge=0, le=1)] = 0.0
    occupancy_sd: Annotated[float, Field(ge=0, le=0.05)] | None = None
    keep_national_total: StrictBool = True
