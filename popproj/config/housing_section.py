"""The configuration's section [housing]."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, StrictBool

from popproj.reading.settings import Source


@dataclass(frozen=True)
class HousingSettings:
    """The section [housing]: past and planned dwellings, which lead the projection."""

    dwellings: Source = None
    """A table of region, year and count: the whole stock of dwellings, in past and planned years.
    Regions that it lacks follow the trend.
    """
    households: Source = None
    """A table of region, year and count: observed households, to which the headship rates are
    scaled.
    """
    delivery: Annotated[float, Field(gt=0, le=2)] = 1.0
    """The mean share of the planned additions that is built."""
    delivery_sd: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The standard deviation of that share."""
    occupancy_sd: Annotated[float, Field(ge=0, le=0.05)] | None = None
    """The standard deviation of a year's relative change in people per dwelling. By default it is
    estimated. 0.005 is usual, and 0 switches it off.
    """
    keep_national_total: StrictBool = True
    """Whether the country keeps the total that it would have without the plans."""
