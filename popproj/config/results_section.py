"""The configuration's section [results]."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field, StrictBool

from popproj.demography.base_population import BasePopulation
from popproj.reading.settings import Source
from popproj.tables.ages import AGE_LIMIT, AgeGroups
from popproj.tables.detail_schemas import TABLES_OF_DETAIL, DetailKind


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
    detail: list[DetailKind] = field(default_factory=list)

    @property
    def detail_tables(self) -> tuple[str, ...]:
        """The results tables that `detail` asks for."""
        wanted = (tables for kind, tables in TABLES_OF_DETAIL.items() if kind in self.detail)
        return tuple(table for tables in wanted for table in tables)

    @property
    def needs_events_by_age(self) -> bool:
        return "components" in self.detail or "cohorts" in self.detail

    @property
    def needs_areas(self) -> bool:
        return "life_tables" in self.detail or "area_indicators" in self.detail

    def years(self, base: BasePopulation) -> tuple[int, ...]:
        """The years whose population is stored. The first and the last always are."""
        kept = (year for year in base.years if (year - base.years[0]) % self.year_step == 0)
        return (*kept, base.years[-1] + base.step)

    def life_table_years(self, base: BasePopulation) -> tuple[int, ...]:
        """The steps whose life tables are stored: those that start in `years`, and the last."""
        return tuple(sorted({*self.years(base)[:-1], base.years[-1]}))

    def life_table_ages(self, base: BasePopulation, computed: AgeGroups) -> AgeGroups:
        """The groups in which a life table of the `computed` ages is stored.

        Infants keep a row of their own, as in any abridged table.
        """
        oldest = base.stored_ages(self.age_width).lower[-1]
        kept = (age for age in computed.lower if age == 1 or age % self.age_width == 0)
        return AgeGroups((*(age for age in kept if age <= oldest), AGE_LIMIT))
