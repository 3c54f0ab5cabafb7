"""Turns checked tables into complete grids that end at the base date."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.numerics.arrays import Floats
from popproj.tables.ages import AGE_LIMIT, AgeGroups, age_label
from popproj.tables.events import Events
from popproj.tables.grid import Grid, dimensions_of
from popproj.tables.table import SUPPRESSION_VARIANCE, Table

MAX_GRID_CELLS = 200_000_000
MAX_ROUNDING = 20
# Fewer distinct counts than this could share a divisor by chance, without being rounded.
_MIN_DISTINCT_COUNTS = 15


@dataclass(frozen=True)
class Timing:
    """What a table's years, ages and counts refer to.

    `year_starts` is a fraction of the year, and `interval` the length of a period in years.
    `age_at` says when age is measured. Counts are randomly rounded to multiples of `rounding`.
    """

    year_starts: float
    interval: int = 1
    age_at: Literal["event", "start", "end"] = "event"
    kind: Literal["moves", "transitions"] = "moves"
    rounding: int = 1

    @property
    def age_shift(self) -> float:
        """How many years older people are at the event, on average, than the age labels say."""
        return {"event": 0.0, "start": 0.5, "end": -0.5}[self.age_at] * self.interval

    def last_year(self, base_date: float) -> int:
        """The year that labels the last period to end by the base date."""
        return math.floor(min(base_date, 9999) - self.year_starts - self.interval + 1e-9)


def labels_of(frame: pl.DataFrame) -> dict[str, tuple[Any, ...]]:
    """The labels that occur, in canonical order. Origins and destinations share theirs."""
    labels = {name: tuple(sorted(frame[name].unique())) for name in dimensions_of(frame)}
    if "age" in labels:
        labels["age"] = AgeGroups.from_labels(labels["age"]).labels
    if "origin" in labels and "destination" in labels:
        regions = tuple(sorted({*labels["origin"], *labels["destination"]}))
        labels["origin"] = labels["destination"] = regions
    return labels


def stock_grid(table: Table, last_year: int | None = None) -> Grid:
    """A table of stocks or person-years as a grid, in which an absent row is unknown."""
    frame = table.frame if last_year is None else _rows_up_to(table, last_year)
    labels = _labels_in_use(table, frame)
    return Grid.from_frame(frame, labels, "count", absent=np.nan)


def build_events(
    name: str, table: Table, timing: Timing, base_date: float, log: ValidationLog
) -> Events:
    """Build the grid of events in periods that end by the base date. An absent row is zero."""
    frame = _rows_up_to(table, timing.last_year(base_date))
    labels = _labels_in_use(table, frame)
    absent = int(np.prod([len(levels) for levels in labels.values()])) - frame.height
    grid = Grid.from_frame(frame, labels, "count", absent=0.0)
    if name == "internal_migration":
        within = frame.filter(pl.col("origin") == pl.col("destination"))
        diagonal = np.arange(len(labels["origin"]))
        grid.values[:, diagonal, diagonal] = np.nan
        absent -= grid.values[:, diagonal, diagonal].size - within.height
        if total := within["count"].sum():
            message = f"{total:,.0f} people whose origin is their destination are not migrants"
            log.warn(table.source, f"{message} between regions, and are set aside")
    if absent:
        log.warn(table.source, f"{absent:,} absent rows are taken as zero")
    if blanks := frame["count"].null_count():
        log.warn(table.source, f"{blanks:,} blank counts are taken as unknown")
    if timing.rounding == 1:
        _warn_of_multiples(table.source, frame["count"], log)
    variances = None
    if SUPPRESSION_VARIANCE in frame.columns or timing.rounding > 1:
        suppression = np.zeros(grid.values.shape)
        if SUPPRESSION_VARIANCE in frame.columns:
            suppression = np.nan_to_num(
                Grid.from_frame(frame, labels, SUPPRESSION_VARIANCE, absent=0.0).values
            )
        variances = (suppression, np.where(suppression, 0, (timing.rounding**2 - 1) / 6))
    return Events(
        name,
        labels,
        grid.values,
        None,
        timing.year_starts,
        timing.interval,
        timing.age_shift,
        doubts=variances,
    )


def common_unit(counts: Floats) -> int:
    """The number of which all counts are multiples, if they are enough to show it, or else 1."""
    values = np.unique(counts)
    if len(values) < _MIN_DISTINCT_COUNTS or (values % 1).any():
        return 1
    return int(np.gcd.reduce(values.astype(np.int64)))


def _warn_of_multiples(source: str, counts: pl.Series, log: ValidationLog) -> None:
    """Warn if the counts look rounded, because all are multiples of one number."""
    values = counts.drop_nulls().unique().to_numpy()
    if (unit := common_unit(values)) > 2 and values.min() <= unit:
        remedy = f"set rounding = {unit}" if unit <= MAX_ROUNDING else "use wider groups"
        message = f"every count is a multiple of {unit}. If they were rounded, small ones are lost"
        log.warn(source, f"{message}: {remedy}. A weighted sample needs no setting")


def _rows_up_to(table: Table, last_year: int) -> pl.DataFrame:
    frame = table.frame.filter(pl.col("year") <= last_year)
    if frame.is_empty():
        first = table.frame["year"].sort()[0]
        fault = f"the base date allows years up to {last_year}, but the table starts in {first}"
        raise refuse(table.source, fault, "Add earlier years, or choose a later base_year")
    return frame


def _labels_in_use(table: Table, frame: pl.DataFrame) -> dict[str, tuple[Any, ...]]:
    """The labels of `frame`, checked for gaps between ages and for a grid that is too large."""
    try:
        labels = labels_of(frame)
    except ValueError as error:
        fault = f"in the years up to the base date, {error}"
        raise refuse(table.source, fault, "Add rows for those ages, with 0 or a blank") from None
    if (cells := math.prod(map(len, labels.values()))) > MAX_GRID_CELLS:
        sizes = " x ".join(f"{len(levels):,} of {name}" for name, levels in labels.items())
        fault = f"{sizes} make {cells:,} cells, and the limit is {MAX_GRID_CELLS:,}"
        raise refuse(table.source, fault, "Look for a column of stray labels, or use wider groups")
    return labels


def merge_oldest(events: Events, open_age: int, source: str, log: ValidationLog) -> Events:
    """Add up the age groups that the population at risk does not tell apart."""
    groups = events.ages
    first = int(np.searchsorted(groups.edges[1:], open_age, side="right"))
    if first >= len(groups) - 1:
        return events
    merged = age_label(groups.lower[first], AGE_LIMIT)
    ages = events.labels["age"]
    message = f"ages {listing(ages[first:])} are added up as {merged}"
    log.warn(source, f"{message}, because the population at risk ends with {open_age}+")
    return events.with_counts(
        {**events.labels, "age": (*ages[:first], merged)},
        lambda cells: np.add.reduceat(cells, np.arange(first + 1), axis=-1),
    )
