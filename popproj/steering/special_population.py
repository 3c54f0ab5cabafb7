"""A special population, such as students: people who neither age, die nor move."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog, listing, refuse
from popproj.numerics.arrays import Floats
from popproj.reading.checking import read_table
from popproj.reading.regions import check_regions_are_known
from popproj.steering.apportionment import apportion
from popproj.steering.protocols import StepContext, Stocks
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import describe_cell
from popproj.tables.schemas import SPECIAL
from popproj.tables.table import ROW, Table


@dataclass(frozen=True)
class SpecialPopulation:
    """Replaces the special population after each step by the one that was given for that date.

    `people` is [date, region, sex, age], for the base year and the end of each step.
    """

    people: Floats

    def change_stocks(self, stocks: Stocks, step: StepContext) -> Stocks:
        return stocks._replace(special=self.people[step.index + 1])


def read_special_population(
    data: Any, base: BasePopulation, whole: bool, log: ValidationLog
) -> SpecialPopulation:
    """Read the table. Each year that it has holds until the next one that it has."""
    table = read_table(data, "special_population", SPECIAL, log, strict=True, has_gaps=True)
    check_regions_are_known(table, base.regions, "the population", log)
    log.raise_problems()
    frame = table.frame if "year" in table.frame.columns else table.frame.with_columns(year=0)
    stocks = np.zeros((len(base.years) + 1, *base.people.shape))
    dates = np.array([*base.years, base.years[-1] + base.step])
    for (year,), rows in frame.sort("year").group_by("year", maintain_order=True):
        stocks[dates >= year] = _split_into_cells(Table(table.source, rows, ""), base, whole)
    excess = stocks[0] - base.people
    # A whole person may stand in a cell to which graduation gave a part of one.
    if excess.max() >= (1 if whole else 1e-6):
        labels = {"region": base.regions, "sex": base.sexes, "age": base.ages.labels}
        place = int(excess.argmax())
        fault = (
            f"{describe_cell(labels, place)} has {stocks[0].flat[place]:,.0f} special people "
            f"among {base.people.flat[place]:,.0f}"
        )
        raise refuse(table.source, fault, "Give only people who are in the base population")
    return SpecialPopulation(stocks)


def _split_into_cells(table: Table, base: BasePopulation, whole: bool) -> Floats:
    """Split each row over the engine's ages, in proportion to the base population."""
    people = np.zeros(base.people.shape)
    for row, region, sex, age, count in table.frame.select(
        ROW, "region", "sex", "age", "count"
    ).iter_rows():
        bounds = AgeGroups.from_labels([age]).edges
        if not set(bounds) <= set(base.ages.edges) or sex not in base.sexes:
            fault = f"{sex} {age} is not made of the projection's groups"
            raise refuse(table.source, fault, f"Use {listing(base.ages.labels)}", [row])
        cell = (base.regions.index(region), base.sexes.index(sex))
        weights = (base.people[cell] + 1e-9) * overlap(bounds)[0, list(base.ages.lower)]
        people[cell] += apportion(np.array([count]), weights[None], whole)[0]
    return people
