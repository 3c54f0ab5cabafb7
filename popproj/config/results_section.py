"""The configuration's section [results]."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool

from popproj.demography.base_population import BasePopulation
from popproj.reading.options import as_entry
from popproj.reading.settings import Source, resolve_source
from popproj.tables.ages import AGE_LIMIT, AgeGroups
from popproj.tables.detail_schemas import TABLES_OF_DETAIL, DetailKind


@dataclass(frozen=True)
class Boundaries:
    """The outlines of the regions, for the report's maps."""

    path: Annotated[Path, AfterValidator(resolve_source)]
    """A GeoJSON file of polygons, in longitude and latitude or on a national grid."""
    key: str
    """The property of its features that holds the region, as your tables write it."""
    name: str | None = None
    """A property to show beside each region's code. By default, one that is called `name`, `nom`
    or the like."""


def _check_keys(boundaries: Any) -> Any:
    """A bare path is taken as `path`, so that the message asks for `key`."""
    entry = None if boundaries is None else as_entry(boundaries)
    if unknown := (entry or {}).keys() - Boundaries.__dataclass_fields__:
        raise ValueError(f"Remove {unknown.pop()!r}: boundaries have only path, key and name")
    return entry


@dataclass(frozen=True)
class ResultsSettings:
    """The section [results]: what is stored, and what the report shows."""

    age_width: Literal[1, 5] = 1
    """The width of the stored age groups. 5 saves disk."""
    year_step: Annotated[int, Field(ge=1)] = 1
    """The years between stored populations. The first and the last are always stored."""
    flows: StrictBool = True
    """Whether to store the moves by origin and destination."""
    report: StrictBool = True
    """Whether to write `report.html`."""
    hierarchy: Source = None
    """A table of region, with one or more columns of the areas that hold it, and optionally weight.
    """
    age_groups: dict[str, str] = field(default_factory=dict)
    """Named age groups, such as `{ children = "0-14", older = "65+" }`. By default, five-year
    groups.
    """
    headship: Source = None
    """A table of heads of households per person: value, and any of year, region, sex and age."""
    rates: dict[str, Source] = field(default_factory=dict)
    """Other tables of rates per person, by name, such as `{ labour_force = "activity.csv" }`."""
    detail: list[DetailKind] = field(default_factory=list)
    """The further tables to store, by age or for areas."""
    boundaries: Annotated[Boundaries | None, BeforeValidator(_check_keys)] = None
    """The outlines for the report's maps, such as `{ path = "regions.geojson", key = "code" }`."""
    title: str | None = None
    """Your own title for the report."""
    note: str | None = None
    """Your own text, to go below the report's title. A blank line starts a new paragraph."""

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
