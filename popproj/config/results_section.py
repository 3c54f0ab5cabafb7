"""The configuration's section [results]."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field, StrictBool

from popproj.demography.base_population import BasePopulation
from popproj.reading.settings import Source


@dataclass(frozen=True)
class ResultsSettings:
    """The section [results]: what is stored, and the areas and age groups that come with it."""

    age_width: Literal[1, 5] = 1
    year_step: Annotated[int, Field(ge=1)] = 1
    flows: StrictBool = True
    report: StrictBool = True
    hierarchy: Source = None
    age_groups: dict[str, str] = field(default_factory=dict)
    headship: Source = None
    rates: dict[str, Source] = field(default_factory=dict)

    def years(self, base: BasePopulation) -> tuple[int, ...]:
        """The years whose population is stored. The first and the last always are."""
        kept = (year for year in base.years if (year - base.years[0]) % self.year_step == 0)
        return (*kept, base.years[-1] + base.step)
