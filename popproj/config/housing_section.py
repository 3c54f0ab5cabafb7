"""The configuration's section [housing]."""

from dataclasses import dataclass

from popproj.reading.settings import Source


@dataclass(frozen=True)
class HousingSettings:
    """The section [housing]: past and planned dwellings, which lead the projection."""

    dwellings: Source = None
