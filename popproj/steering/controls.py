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
from popproj.numerics.rounding import round_systematically
from popproj.numerics.sampling import random_stream
from popproj.reading.checking import read_table
from popproj.steering.national import scale_rates, solve_multipliers
from popproj.steering.protocols import StepContext, Stocks
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import Grid
from popproj.tables.schemas import CONTROL, EVENT_TOTALS
from popproj.tables.table import ROW


@dataclass(frozen=True)
class ControlTotals:
    """One table of control totals.

    `grid` has year, and any of trajectory, sex and age. A total that is NaN controls nothing.
    Each total of events is for `span` years.
    """

    source: str
    grid: Grid
    span: int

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
        span = base.step
        if is_stock:
            years = [year + base.step for year in base.years]
            usable = [base.years[0], *years]
        else:
            span = _years_in_each_total(frame["year"], base)
            usable = years = list(range(base.years[0], base.years[-1] + base.step, span))
            if span > 1:
                message = f"each total is taken to be for the {span} years from its year"
                log.warn(table.source, f"{message}. Give every year for annual totals")
        frame = frame.filter(pl.col("year").is_in(usable))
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
        return cls(table.source, grid, span)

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
        counts, free = {}, None
        for component, table in self.totals.items():
            years = range(step.year, step.year + step.base.step, table.span)
            totals = [table.in_year(year, step.trajectories) for year in years]
            given = [total[:, 0, 0] for total in totals if total is not None]
            if not given:
                continue
            count = np.nansum(given, axis=0)
            # Years without a total have their share of the events that the step would have had.
            if (free_share := 1 - np.isfinite(given).sum(axis=0) / len(years)).any():
                free = free or step.project(rates)
                count += free_share * free.events(component).sum(axis=(1, 2))
            counts[component] = count
        return scale_rates(rates, solve_multipliers(counts, rates, step, "[control]"))


@dataclass(frozen=True)
class PopulationControl:
    """Scales the ordinary population until, with the special one, it makes each given total."""

    table: ControlTotals

    def warn_of_changed_base(self, base: BasePopulation, log: ValidationLog) -> None:
        """Warn if totals of the base year differ from the base population."""
        totals = self.table.in_year(base.years[0], range(1, 2))
        if totals is None:
            return
        people = base.singles.sum(axis=0) @ overlap(self._ages.edges).T
        people = people if totals.shape[1] > 1 else people.sum(axis=0)
        gaps = np.nan_to_num(totals[0] - people)
        if np.abs(gaps).max() > 0.5:
            message = f"the base population is scaled to the totals of {base.years[0]}, which moves"
            remedy = "Remove that year to keep the base as it is"
            log.warn(self.table.source, f"{message} its total by {gaps.sum():+,.0f}. {remedy}")

    @property
    def _ages(self) -> AgeGroups:
        return AgeGroups.from_labels(self.table.grid.labels.get("age", ["0+"]))

    def change_stocks(self, stocks: Stocks, step: StepContext) -> Stocks:
        base, year = step.base, step.year + step.base.step
        totals = self.table.in_year(year, step.trajectories)
        if totals is None:
            return stocks
        people = stocks.ordinary.copy()
        special = np.broadcast_to(stocks.special, base.people.shape)
        ages = [slice(*map(base.ages.edges.index, bounds)) for bounds in pairwise(self._ages.edges)]
        sexes = (
            [slice(sex, sex + 1) for sex in range(totals.shape[1])]
            if totals.shape[1] > 1
            else [slice(None)]
        )
        # Where nobody is projected, newcomers go where people of all ages live.
        fallback = 1e-15 * (people.sum(axis=(2, 3), keepdims=True) + 1)
        if step.has_whole_people:
            # Each group has its own offset, or a small region would be rounded up in all at once.
            streams = (
                random_stream(step.seed, "control", each, year) for each in step.trajectories
            )
            offsets = np.array([rng.random(1 + totals[0].size) for rng in streams]).T
            rows = np.nan_to_num(totals).reshape(len(totals), -1)
            rounded = round_systematically(rows, offsets[-1]).reshape(totals.shape)
            totals = np.where(np.isnan(totals), np.nan, rounded)
        for index, (sex, group) in enumerate(np.ndindex(totals.shape[1:])):
            cells = people[:, :, sexes[sex], ages[group]]
            wanted = totals[:, sex, group] - special[:, sexes[sex], ages[group]].sum()
            if (wanted < -1e-6).any():
                fault = f"a total of {year} is less than the special population that it holds"
                raise refuse(self.table.source, fault, "Correct one of the two")
            weights = cells + fallback * (cells.sum(axis=(1, 2, 3), keepdims=True) == 0)
            weights = weights.reshape(len(cells), -1)
            shares = weights * (np.maximum(np.nan_to_num(wanted), 0) / weights.sum(axis=1))[:, None]
            if step.has_whole_people:
                shares = round_systematically(shares, offsets[index])
            is_free = np.isnan(wanted)[:, None, None, None]
            cells[...] = np.where(is_free, cells, shares.reshape(cells.shape))
        return stocks._replace(ordinary=people)


def _years_in_each_total(years: pl.Series, base: BasePopulation) -> int:
    """The step's length if a table of events has one row a step, and otherwise one."""
    given = np.unique(years.to_numpy())
    is_by_step = not (np.diff(given) % base.step).any() and (
        len(given) > 1 or given[0] in base.years
    )
    return base.step if is_by_step else 1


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
