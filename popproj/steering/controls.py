"""Control totals: national figures that the regions must add up to."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from popproj.demography.base_population import BasePopulation
from popproj.demography.recording import labels_of
from popproj.engine.rates import HalfStepRates
from popproj.errors import ValidationLog, listing, refuse
from popproj.numerics.arrays import Floats
from popproj.reading.checking import read_table
from popproj.steering.apportionment import apportion
from popproj.steering.national import scale_rates, solve_multipliers
from popproj.steering.protocols import StepContext, Stocks
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid
from popproj.tables.schemas import CONTROL, EVENT_TOTALS
from popproj.tables.table import ROW


@dataclass(frozen=True)
class ControlTotals:
    """One table of control totals.

    `grid` has year, and any of trajectory, sex and age. A total that is NaN controls nothing.
    """

    source: str
    grid: Grid

    @classmethod
    def read(
        cls, data: Any, name: str, base: BasePopulation, trajectories: int, log: ValidationLog
    ) -> "ControlTotals":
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
        grid = _merge_to_engine_ages(
            Grid.from_frame(frame, labels, "count", np.nan), base, table.source
        )
        if free := sorted(set(years) - set(labels["year"])):
            log.warn(table.source, f"there are no totals for {listing(free)}, which are free")
        if blanks := int(np.isnan(grid.values).sum()):
            log.warn(table.source, f"{blanks:,} totals are blank or absent, and are free")
        return cls(table.source, grid)

    def in_year(self, year: int, trajectories: range) -> Floats | None:
        """The totals, [trajectory, sex or 1, age group or 1], or None if the year has none."""
        if year not in self.grid.labels["year"]:
            return None
        grid = self.grid.select("year", [year])
        grid = grid.select("trajectory", trajectories) if "trajectory" in grid.labels else grid
        values = grid.along(("trajectory", "year", "sex", "age"))[:, 0]
        return np.broadcast_to(values, (len(trajectories), *values.shape[1:]))


@dataclass(frozen=True)
class EventControls:
    """Scales rates until the expected national counts of events are the given ones.

    `totals` goes by component.
    """

    totals: dict[str, ControlTotals]

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        counts = {
            component: totals[:, 0, 0]
            for component, table in self.totals.items()
            if (totals := table.in_year(step.year, step.trajectories)) is not None
        }
        return scale_rates(rates, solve_multipliers(counts, rates, step, "[control]"))


@dataclass(frozen=True)
class PopulationControl:
    """Scales the ordinary population until, with the special one, it makes each given total."""

    table: ControlTotals

    def change_stocks(self, stocks: Stocks, step: StepContext) -> Stocks:
        base, year = step.base, step.year + step.base.step
        totals = self.table.in_year(year, step.trajectories)
        if totals is None:
            return stocks
        people = stocks.ordinary.copy()
        special = np.broadcast_to(stocks.special, base.people.shape)
        edges = AgeGroups.from_labels(self.table.grid.labels.get("age", ["0+"])).edges
        ages = [slice(*map(base.ages.edges.index, bounds)) for bounds in pairwise(edges)]
        sexes = (
            [slice(sex, sex + 1) for sex in range(totals.shape[1])]
            if totals.shape[1] > 1
            else [slice(None)]
        )
        # Where nobody is projected, newcomers go where people of all ages live.
        fallback = 1e-15 * (people.sum(axis=(2, 3), keepdims=True) + 1)
        for sex, group in np.ndindex(totals.shape[1:]):
            cells = people[:, :, sexes[sex], ages[group]]
            wanted = totals[:, sex, group] - special[:, sexes[sex], ages[group]].sum()
            if (wanted < -1e-6).any():
                fault = f"a total of {year} is less than the special population that it holds"
                raise refuse(self.table.source, fault, "Correct one of the two")
            weights = cells + fallback * (cells.sum(axis=(1, 2, 3), keepdims=True) == 0)
            shares = apportion(
                np.maximum(np.nan_to_num(wanted), 0),
                weights.reshape(len(cells), -1),
                step.has_whole_people,
            )
            is_free = np.isnan(wanted)[:, None, None, None]
            cells[...] = np.where(is_free, cells, shares.reshape(cells.shape))
        return stocks._replace(ordinary=people)


def _merge_to_engine_ages(grid: Grid, base: BasePopulation, source: str) -> Grid:
    """Add up the given ages that fall within one of the engine's age groups."""
    if "age" not in grid.labels:
        return grid
    edges = AgeGroups.from_labels(grid.labels["age"]).edges
    if not {edges[0], edges[-1]} <= set(base.ages.edges):
        fault = f"its ages, {listing(grid.labels['age'])}, end inside a group of the projection"
        raise refuse(source, fault, f"End them with an open group, such as {base.ages.labels[-1]}")
    kept = tuple(age for age in edges if age in base.ages.edges)
    values = np.add.reduceat(grid.values, [edges.index(age) for age in kept[:-1]], axis=-1)
    return Grid({**grid.labels, "age": AgeGroups(kept).labels}, values)
