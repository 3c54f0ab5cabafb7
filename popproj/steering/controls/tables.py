"""Reads control totals, from a table or from an earlier run, and lays them out by year."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from popproj.config.control_section import EarlierRun
from popproj.config.sections import ProjectionSettings
from popproj.demography.base_population import BasePopulation
from popproj.demography.recording import labels_of
from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.inputs.areas import Areas
from popproj.numerics.arrays import Floats
from popproj.reading.checking import read_levels
from popproj.reading.labels.vocabulary import is_total
from popproj.reading.recipes import format_setting
from popproj.reading.regions import check_groups_are_known
from popproj.steering.controls.earlier_runs import read_earlier_run
from popproj.store.layout import ALL_REGIONS
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, Labels, describe_cell
from popproj.tables.schemas import CONTROL, EVENT_TOTALS, with_groups
from popproj.tables.table import ROW, Table

_CELL = ("region", "subgroup", "sex", "age")


@dataclass(frozen=True)
class ControlTable:
    """Totals that all have the same sexes and age groups.

    `grid` has year and region, whose labels are areas, and any of the other dimensions. A total
    that is NaN controls nothing. Each is for `span` years. `rows` has the totals' rows in the
    source, for the first trajectory, or NaN.
    """

    source: str
    grid: Grid
    span: int
    rows: Grid

    @property
    def cells(self) -> Labels:
        """The labels of one year's totals."""
        return {name: self.grid.labels[name] for name in _CELL if name in self.grid.labels}

    def in_year(self, year: int, trajectories: range) -> Floats:
        """The totals, [trajectory, cell]."""
        values = self.grid.along(("trajectory", "year", *_CELL))
        values = values.reshape(*values.shape[:2], -1)
        shape, years = (len(trajectories), values.shape[2]), self.grid.labels["year"]
        if year not in years:
            return np.full(shape, np.nan)
        numbers = np.array(trajectories) - 1 if "trajectory" in self.grid.labels else 0
        return np.broadcast_to(values[numbers, years.index(year)], shape)

    def describe(self, cell: int) -> str:
        return describe_cell(self.cells, cell)

    def find_rows(self, years: range, cell: int) -> list[int]:
        """The rows of the source that give this cell in these years."""
        rows = self.rows.values.reshape(len(self.rows.values), -1)[:, cell]
        found = rows[np.isin(self.rows.labels["year"], years) & np.isfinite(rows)]
        return [int(row) for row in found]


def read_control(
    data: Any,
    name: str,
    settings: ProjectionSettings,
    base: BasePopulation,
    areas: Areas,
    log: ValidationLog,
) -> Iterator[ControlTable]:
    """Read one source of the key `name` of [control]. Its areas may have different age groups."""
    span = 0
    if isinstance(data, EarlierRun):
        table, span = read_earlier_run(data, name, settings, areas, base.groups)
        levels = [table]
    else:
        schema = with_groups(CONTROL if name == "population" else EVENT_TOTALS, base.group_column)
        levels = read_levels(data, name, schema, log)
    levels = [_name_areas(level, areas, log) for level in levels]
    for level in levels:
        check_groups_are_known(level, base.groups, log)
        is_absent = ~pl.col("sex").is_in(base.sexes) & (pl.col("count") > 0)
        if "sex" in level.frame.columns and (rows := level.rows_where(is_absent)):
            log.problem(level.source, "the population has nobody of this sex", "Remove them", rows)
    log.raise_problems()
    for level in levels:
        yield _lay_out(level, name, span, settings.trajectories, base, log)


def _name_areas(table: Table, areas: Areas, log: ValidationLog) -> Table:
    """Give every row a known area. A table without regions is for the whole country."""
    if "region" not in table.frame.columns:
        return replace(table, frame=table.frame.with_columns(region=pl.lit(ALL_REGIONS)))
    known, totals = areas.names, []
    for name in table.frame["region"].unique(maintain_order=True):
        if name not in known and is_total(name, "region"):
            totals.append(name)
        elif name not in known:
            remedy = (
                f"{suggestion(name, known)}; or add it to [results] hierarchy. If it is the whole "
                f"country, set {format_setting('labels', 'region', {name: ALL_REGIONS})}"
            )
            rows = table.rows_where(pl.col("region") == name)
            log.problem(table.source, f"{name!r} is neither a region nor an area", remedy, rows)
    names = pl.col("region").replace(dict.fromkeys(totals[:1], ALL_REGIONS))
    if totals and (len(totals) > 1 or ALL_REGIONS in table.frame["region"]):
        fault = f"the whole country is given twice, once as {totals[-1]!r}"
        log.problem(table.source, fault, "Keep one", table.rows_where(names == totals[-1]))
    return replace(table, frame=table.frame.with_columns(names))


def _lay_out(
    table: Table,
    name: str,
    span: int,
    trajectories: int,
    base: BasePopulation,
    log: ValidationLog,
) -> ControlTable:
    """Put a table on the engine's ages and years. A `span` of 0 is to be told from its years."""
    frame, source = table.frame, table.source
    if "trajectory" in frame.columns:
        frame = frame.with_columns(pl.col("trajectory").rank("dense").cast(pl.Int32))
        if (count := frame["trajectory"].n_unique()) < trajectories:
            fault = f"it has {count} trajectories, and {trajectories} are asked for"
            raise refuse(source, fault, f"Set trajectories = {count}, or add more")
        frame = frame.filter(pl.col("trajectory") <= trajectories)
    if name == "population":
        span, years = base.step, [year + base.step for year in base.years]
    else:
        if not span and (span := _count_years_in_each_total(frame["year"], base)) > 1:
            message = f"each total is taken to be for the {span} years from its year"
            log.warn(source, f"{message}. Give every year for annual totals")
        years = list(range(base.years[0], base.years[-1] + base.step, span))
    frame = frame.filter(pl.col("year").is_in([base.years[0], *years]))
    if frame.is_empty():
        raise refuse(source, "it has no projected year", f"Give some of {listing(years)}")
    labels = labels_of(frame)
    if "trajectory" in labels:
        labels["trajectory"] = tuple(range(1, trajectories + 1))
    if "subgroup" in labels:
        labels["subgroup"] = base.groups
    if "sex" in labels:
        frame, labels["sex"] = frame.filter(pl.col("sex").is_in(base.sexes)), base.sexes
    grid = Grid.from_frame(frame, labels, "count", np.nan)
    first = frame.filter(trajectory=1) if "trajectory" in labels else frame
    labels = {key: levels for key, levels in labels.items() if key != "trajectory"}
    rows = Grid.from_frame(first, labels, ROW, np.nan)
    if "age" in labels:
        groups, starts = _match_engine_ages(labels["age"], name, base, source)
        grid, rows = (
            Grid({**each.labels, "age": groups.labels}, join.reduceat(each.values, starts, axis=-1))
            for each, join in ((grid, np.add), (rows, np.fmin))
        )
    if free := sorted(set(years) - set(labels["year"])):
        log.warn(source, f"there are no totals for {listing(free)}, which are free")
    if blanks := int(np.isnan(grid.values).sum()):
        log.warn(source, f"{blanks:,} totals are blank or absent, and are free")
    return ControlTable(source, grid, span, rows)


def _count_years_in_each_total(years: pl.Series, base: BasePopulation) -> int:
    """The step's length if a table of events has one row a step, and otherwise one."""
    given = np.unique(years.to_numpy())
    is_by_step = not (np.diff(given) % base.step).any() and (
        len(given) > 1 or given[0] in base.years
    )
    return base.step if is_by_step else 1


def _match_engine_ages(
    labels: tuple[str, ...], name: str, base: BasePopulation, source: str
) -> tuple[AgeGroups, list[int]]:
    """The groups that both the table and the engine have, and where each starts among `labels`."""
    edges, known = list(AgeGroups.from_labels(labels).edges), base.ages.edges
    if name == "births":
        # A table from age 12 has all the births at 10 to 14.
        edges[0] = max(age for age in known if age <= edges[0])
        edges[-1] = min(age for age in known if age >= edges[-1])
    if not {edges[0], edges[-1]} <= set(known):
        fault = f"its ages, {listing(labels)}, end inside a group of the projection"
        raise refuse(source, fault, f"End them with an open group, such as {base.ages.labels[-1]}")
    kept = tuple(age for age in edges if age in known)
    return AgeGroups(kept), [edges.index(age) for age in kept[:-1]]
