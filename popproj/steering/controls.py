"""National totals that the regions must add up to, and people who are held out of ageing."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from popproj.demography.base_population import BasePopulation
from popproj.demography.recording import labels_of
from popproj.errors import ValidationLog, listing, refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.reading.checking import read_table
from popproj.reading.regions import check_regions_are_known
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import Grid, describe_cell
from popproj.tables.schemas import CONTROL, EVENT_TOTALS, SPECIAL
from popproj.tables.table import ROW, Table


@dataclass(frozen=True)
class Totals:
    """`grid` has year, and any of trajectory, sex and age. NaN is left free."""

    source: str
    grid: Grid

    @classmethod
    def read(
        cls, data: Any, name: str, base: BasePopulation, trajectories: int, log: ValidationLog
    ) -> "Totals":
        is_stock = name == "population"
        table = read_table(data, name, CONTROL if is_stock else EVENT_TOTALS, log, strict=True)
        log.raise_problems()
        frame = table.frame.drop(ROW)
        if "trajectory" in frame.columns:
            frame = frame.with_columns(pl.col("trajectory").rank("dense").cast(pl.Int32))
            if (count := frame["trajectory"].n_unique()) < trajectories:
                fault = f"it has {count} trajectories, and {trajectories} are asked for"
                raise refuse(table.source, fault, f"Set trajectories = {count}, or add more")
        years = [year + base.step * is_stock for year in base.years]
        frame = frame.filter(pl.col("year").is_in(years))
        if frame.is_empty():
            raise refuse(table.source, "it has no projected year", f"Give some of {listing(years)}")
        labels = labels_of(frame) | ({"sex": base.sexes} if "sex" in frame.columns else {})
        grid = _in_whole_groups(Grid.from_frame(frame, labels, "count", np.nan), base, table.source)
        if free := sorted(set(years) - set(labels["year"])):
            log.warn(table.source, f"there are no totals for {listing(free)}, which are free")
        if blanks := int(np.isnan(grid.values).sum()):
            log.warn(table.source, f"{blanks:,} totals are blank or absent, and are free")
        return cls(table.source, grid)

    def of(self, year: int, trajectories: range) -> Floats | None:
        """[trajectory, sex or 1, age group or 1]."""
        if year not in self.grid.labels["year"]:
            return None
        grid = self.grid.select("year", [year])
        grid = grid.select("trajectory", trajectories) if "trajectory" in grid.labels else grid
        values = grid.along(("trajectory", "year", "sex", "age"))[:, 0]
        return np.broadcast_to(values, (len(trajectories), *values.shape[1:]))

    def imposed(
        self,
        people: Floats,
        held: Floats,
        year: int,
        trajectories: range,
        base: BasePopulation,
        whole: bool,
    ) -> Floats:
        """`people` scaled within each group, so that with the `held` they make its total."""
        totals = self.of(year, trajectories)
        if totals is None:
            return people
        people = people.copy()
        edges = AgeGroups.from_labels(self.grid.labels.get("age", ["0+"])).edges
        ages = [slice(*map(base.ages.edges.index, bounds)) for bounds in pairwise(edges)]
        sexes = (
            [slice(own, own + 1) for own in range(totals.shape[1])]
            if totals.shape[1] > 1
            else [slice(None)]
        )
        # Where nobody is projected, newcomers go where people of all ages live.
        last_resort = 1e-15 * (people.sum(axis=(2, 3), keepdims=True) + 1)
        for sex, group in np.ndindex(totals.shape[1:]):
            own = people[:, :, sexes[sex], ages[group]]
            wanted = totals[:, sex, group] - held[:, sexes[sex], ages[group]].sum()
            if (wanted < -1e-6).any():
                fault = f"a total of {year} is less than the special population that it holds"
                raise refuse(self.source, fault, "Correct one of the two")
            weights = (own + last_resort * (own.sum(axis=(1, 2, 3), keepdims=True) == 0)).reshape(
                len(own), -1
            )
            shared = _shared(np.maximum(np.nan_to_num(wanted), 0), weights, whole)
            own[...] = np.where(
                np.isnan(wanted)[:, None, None, None], own, shared.reshape(own.shape)
            )
        return people


def _shared(totals: Floats, weights: Floats, whole: bool) -> Floats:
    """[row, cell]: in proportion to the weights; whole people go by largest remainders."""
    totals = np.rint(totals) if whole else totals
    shares = weights * ratio(totals, weights.sum(axis=1))[:, None]
    if not whole:
        return np.asarray(shares)
    floors = np.floor(shares + 1e-9)
    ranks = np.argsort(np.argsort(floors - shares, axis=1, kind="stable"), axis=1)
    return np.asarray(floors + (ranks < (totals - floors.sum(axis=1))[:, None]))


def _in_whole_groups(grid: Grid, base: BasePopulation, source: str) -> Grid:
    """Ages within one of the engine's groups are added up."""
    if "age" not in grid.labels:
        return grid
    edges = AgeGroups.from_labels(grid.labels["age"]).edges
    if not {edges[0], edges[-1]} <= set(base.ages.edges):
        fault = f"its ages, {listing(grid.labels['age'])}, end inside a group of the projection"
        raise refuse(source, fault, f"End them with an open group, such as {base.ages.labels[-1]}")
    kept = tuple(age for age in edges if age in base.ages.edges)
    values = np.add.reduceat(grid.values, [edges.index(age) for age in kept[:-1]], axis=-1)
    return Grid({**grid.labels, "age": AgeGroups(kept).labels}, values)


def special_population(data: Any, base: BasePopulation, whole: bool, log: ValidationLog) -> Floats:
    """[stock, region, sex, age], for the base year and the end of each step.

    Each year that the table has holds until the next. A group is split as the base population is.
    """
    table = read_table(data, "special_population", SPECIAL, log, strict=True, has_gaps=True)
    check_regions_are_known(table, base.regions, "the population", log)
    log.raise_problems()
    frame = table.frame if "year" in table.frame.columns else table.frame.with_columns(year=0)
    stocks = np.zeros((len(base.years) + 1, *base.people.shape))
    dates = np.array([*base.years, base.years[-1] + base.step])
    for (year,), rows in frame.sort("year").group_by("year", maintain_order=True):
        stocks[dates >= year] = _by_cell(Table(table.source, rows, ""), base, whole)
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
    return stocks


def _by_cell(table: Table, base: BasePopulation, whole: bool) -> Floats:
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
        people[cell] += _shared(np.array([count]), weights[None], whole)[0]
    return people
