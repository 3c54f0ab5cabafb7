"""Turns checked tables into complete grids that end at the base date."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from popproj.demography.graduation import regroup
from popproj.errors import ValidationLog, listing, refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups, age_label, any_overlap
from popproj.tables.events import Events
from popproj.tables.grid import Grid, Labels, dimensions_of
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


def stock_grid(table: Table, last_year: int | None = None, ages: AgeGroups | None = None) -> Grid:
    """A table of stocks or person-years as a grid, in which an absent row is unknown.

    Every year is on the stock date, and in the age groups of the latest stock or else in `ages`.
    Nothing after `last_year` has any effect.
    """
    grids = stocks_by_year(table, last_year)
    labels = {**latest_stock(grids).labels, **({"age": ages.labels} if ages else {})}
    years, times = np.array(list(grids)), np.array([table.time_of(year) for year in grids])
    stocks = list(grids.values())
    values = np.array([_in_ages_of(labels, stock, 0) for stock in stocks])
    if (times != years).any():
        # Standard survival knows no migration, so each total follows its own growth instead.
        axes = (-1,) if "age" in labels else ()
        totals = move_totals(values.sum(axis=axes, keepdims=True), times, years, alone=np.nan)
        for index in np.flatnonzero(times != years):
            moved = _in_ages_of(labels, stocks[index], years[index] - times[index])
            scale = ratio(totals[index], moved.sum(axis=axes, keepdims=True), 1.0)
            values[index] = moved * np.nan_to_num(scale, nan=1.0)
    return Grid({"year": tuple(grids), **labels}, values)


def stocks_by_year(table: Table, last_year: int | None = None) -> dict[int, Grid]:
    """Each year's stock as it was counted, in order. All have the same regions and sexes.

    They have the same ages too, with absent ones unknown, unless the years' age groups overlap.
    """
    frame = table.frame if last_year is None else _rows_up_to(table, last_year)
    if "age" not in frame.columns or not any_overlap(frame["age"].unique()):
        whole = Grid.from_frame(frame, _labels_in_use(table, frame), "count", absent=np.nan)
        labels = {name: levels for name, levels in whole.labels.items() if name != "year"}
        return {
            year: Grid(labels, np.asarray(values))
            for year, values in zip(whole.labels["year"], whole.values, strict=True)
        }
    shared = _labels_in_use(table, frame.drop("age"))
    # The years may end up in one grid of the finest groups, so that is what must not be too large.
    finest = max((rows["age"].unique() for _, rows in frame.group_by("year")), key=len)
    _check_size(table, shared | {"age": tuple(finest)})
    del shared["year"]
    return {
        year: Grid.from_frame(
            rows, shared | _labels_in_use(table, rows.select("age")), "count", absent=np.nan
        )
        for (year,), rows in frame.sort("year").group_by("year", maintain_order=True)
    }


def latest_stock(grids: Mapping[int, Grid]) -> Grid:
    """The last of `stocks_by_year` that has any known count, or else the very last."""
    return max(
        reversed(list(grids.values())), key=lambda grid: bool(np.isfinite(grid.values).any())
    )


def _in_ages_of(labels: Labels, stock: Grid, years_later: float) -> Floats:
    if "age" not in labels or (stock.labels == labels and not years_later):
        return stock.values
    groups, wanted = (AgeGroups.from_labels(each["age"]) for each in (stock.labels, labels))
    return regroup(stock.values, groups, wanted, years_later)


def move_totals(totals: Floats, times: Floats, years: Floats, alone: float = 1.0) -> Floats:
    """Move each total, [time, ...], from its time to its year, along a line to another known one.

    That is the nearest on the side of its year or, failing that, on the other side. A total with
    no other is multiplied by `alone`.
    """
    moved = totals.copy()
    for index in np.flatnonzero(times != years):
        gaps, shift = times - times[index], years[index] - times[index]
        change = np.full(totals.shape[1:], np.nan)
        for other in np.lexsort((np.abs(gaps), gaps * shift < 0)):
            if other != index:
                along_line = (totals[other] - totals[index]) * shift / gaps[other]
                change = np.where(np.isnan(change), along_line, change)
        on_line = np.maximum(totals[index] + change, 0)
        moved[index] = np.where(np.isnan(change), totals[index] * alone, on_line)
    return moved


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
        warn_of_moves_within(table.source, within, log)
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


def warn_of_moves_within(source: str, flows: pl.DataFrame, log: ValidationLog) -> None:
    if total := flows.filter(pl.col("origin") == pl.col("destination"))["count"].sum():
        message = f"{total:,.0f} people whose origin is their destination are not migrants"
        log.warn(source, f"{message} between regions, and are set aside")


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
    _check_size(table, labels)
    return labels


def _check_size(table: Table, labels: Labels) -> None:
    if (cells := math.prod(map(len, labels.values()))) > MAX_GRID_CELLS:
        sizes = " x ".join(f"{len(levels):,} of {name}" for name, levels in labels.items())
        fault = f"{sizes} make {cells:,} cells, and the limit is {MAX_GRID_CELLS:,}"
        raise refuse(table.source, fault, "Look for a column of stray labels, or use wider groups")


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
