"""A special population, such as students: people whose numbers by age are given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from popproj.config.results_section import ResultsSettings
from popproj.demography.base_population import BasePopulation
from popproj.demography.standards import SURVIVORS
from popproj.engine.cohorts import one_group_older
from popproj.errors import ValidationLog, refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.rounding import round_systematically
from popproj.numerics.sampling import random_stream
from popproj.reading.checking import read_table
from popproj.reading.regions import check_groups_are_known, check_regions_are_known
from popproj.steering.protocols import StepContext, Stocks
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import Grid, describe_cell, shape_of
from popproj.tables.schemas import SPECIAL, with_groups

MAX_MOVING_AGE = 65
"""From this age, special people are taken to come from their own region, as in care homes."""


@dataclass(frozen=True)
class SpecialPopulation:
    """Replaces the special population after each step by the one that was given for that date.

    `singles` is [year of `years`, region, stratum, single age]. Each year holds until the next.

    `sources[region, other]` is the share of a region's entrants who come from the other's ordinary
    people, and `destinations` is the same for its leavers. Without past moves they are None.
    """

    source: str
    years: tuple[int, ...]
    singles: Floats
    sources: Floats | None = None
    destinations: Floats | None = None

    def in_year(self, year: int, ages: AgeGroups | None = None) -> Floats:
        """The people, [region, sex, age], by single age or in these groups."""
        index = int(np.searchsorted(self.years, year, side="right")) - 1
        people = self.singles[index] if index >= 0 else np.zeros(self.singles.shape[1:])
        return people if ages is None else np.add.reduceat(people, ages.lower, axis=-1)

    def change_stocks(self, stocks: Stocks, step: StepContext) -> Stocks:
        special = self.in_year(step.year + step.base.step, step.base.ages)
        if step.index < 0 or self.sources is None or self.destinations is None:
            return stocks._replace(special=special)
        can_move = np.array(step.base.ages.lower) < MAX_MOVING_AGE
        gains = (special - one_group_older(stocks.special)) * can_move
        change = np.tensordot(self.destinations.T, np.maximum(-gains, 0), 1) - np.tensordot(
            self.sources.T, np.maximum(gains, 0), 1
        )
        # A region cannot send more people than it has.
        ordinary = np.maximum(stocks.ordinary + change, 0)
        if step.has_whole_people:
            offsets = [
                random_stream(step.seed, "special", number, step.year).random()
                for number in step.trajectories
            ]
            rows = ordinary.reshape(len(ordinary), -1)
            ordinary = round_systematically(rows, np.array(offsets)).reshape(ordinary.shape)
        return Stocks(ordinary, special)


def read_special_population(
    data: Any, base: BasePopulation, whole: bool, log: ValidationLog
) -> SpecialPopulation:
    """Read the table. One without years is of the base year."""
    schema = with_groups(SPECIAL, base.group_column)
    table = read_table(data, "special_population", schema, log, strict=True, has_gaps=True)
    if base.groups:
        check_groups_are_known(table, base.groups, log)
    check_regions_are_known(table, base.regions, "the population", log)
    if rows := table.rows_where(~pl.col("sex").is_in(base.sexes)):
        log.problem(table.source, "the population has nobody of this sex", "Remove them", rows)
    log.raise_problems()
    frame = table.frame
    if "year" not in frame.columns:
        frame = frame.with_columns(year=base.years[0])
    by_year = dict(frame.sort("year").group_by("year", maintain_order=True))
    singles = np.array([_split_into_ages(rows, base, whole) for rows in by_year.values()])
    special = SpecialPopulation(table.source, tuple(year for (year,) in by_year), singles)

    groups = overlap(base.given_ages.edges).T
    people, everyone = special.in_year(base.years[0]) @ groups, base.singles @ groups
    # A whole person may stand in a cell that has a part of one.
    if (people - everyone).max() >= (1 if whole else 1e-6):
        labels = {"region": base.regions, **base.strata.labels, "age": base.given_ages.labels}
        place = int((people - everyone).argmax())
        fault = (
            f"{describe_cell(labels, place)} has {people.flat[place]:,.0f} special people "
            f"among {everyone.flat[place]:,.0f}"
        )
        raise refuse(table.source, fault, "Give only people who are in the base population")
    return special


def tabulate_special_population(
    special: SpecialPopulation | None, settings: ResultsSettings, base: BasePopulation
) -> pl.DataFrame:
    """The rows of the results table: the stored cells that have special people."""
    years, ages = settings.years(base), base.stored_ages(settings.age_width)
    labels = {"year": years, "region": base.regions, **base.strata.labels, "age": ages.lower}
    people = np.zeros(shape_of(labels))
    if special:
        people = np.array([special.in_year(year, ages) for year in years]).reshape(people.shape)
    return Grid(labels, people).to_frame("count").filter(pl.col("count") > 0)


def _split_into_ages(rows: pl.DataFrame, base: BasePopulation, whole: bool) -> Floats:
    """Split each row over single ages and any groups, in proportion to the base population."""
    people = np.zeros(base.singles.shape)
    for row in rows.iter_rows(named=True):
        strata = base.strata.select(row["sex"], [row["subgroup"]] if "subgroup" in row else ())
        cells = (base.regions.index(row["region"]), strata > 0)
        in_row = overlap(AgeGroups.from_labels([row["age"]]).edges)[0]
        weights = (base.singles[cells] + 1e-9 * SURVIVORS) * in_row
        people[cells] += row["count"] * ratio(weights, weights.sum())
    return round_systematically(people.ravel(), 0.5).reshape(people.shape) if whole else people
