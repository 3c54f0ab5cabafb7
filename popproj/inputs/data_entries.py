"""Reads one entry of `[data]`, and fills in the ages, sexes or gross flows that it lacks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
import pandera.polars as pa
import polars as pl

from popproj.accounts.schedules import (
    derive_gross_flow,
    split_by_schedule,
    standard_schedule,
    standard_sex_schedule,
)
from popproj.config.sections import Config, EventsEntry, year_fraction
from popproj.demography.history import GROUP_TABLES, TABLES_OF
from popproj.demography.recording import build_events, labels_of, stock_grid
from popproj.demography.risk import Denominator, match_denominator
from popproj.errors import ValidationLog, refuse
from popproj.inputs.boundary_changes import Concordance, blank_before_starts, warn_of_late_regions
from popproj.reading.checking import read_table
from popproj.reading.settings import Dating, File
from popproj.tables.ages import AgeGroups, age_label, parse_age
from popproj.tables.events import Events
from popproj.tables.grid import Grid
from popproj.tables.schemas import FACTOR, INPUTS, LEXIS, NET, with_groups
from popproj.tables.table import ROW, Table, keys_of, sum_counts

_TRIANGLES = {"lower": 0, "l": 0, "tl": 0, "upper": 1, "u": 1, "tu": 1}
_MAX_YEAR_GAP = 50

Purpose = Literal["fit", "projection", "scoring"]
"""What tables are read for. Scoring a projection's events needs every age and sex."""


def read_entry(
    name: str,
    file: File,
    config: Config,
    log: ValidationLog,
    schema: pa.DataFrameSchema | None = None,
) -> Table:
    """Read and check the table of an entry, and convert it to the projection's regions.

    `file` is the entry itself, or another file that is read with the entry's timing and regions.
    """
    entry, schema = config.data[name], schema or INPUTS[name]
    dating = Dating(True, year_fraction(config.projection.stock_date), varies=name != "exposure")
    if isinstance(entry, EventsEntry):
        dating = Dating(False, config.timing(name).year_starts, entry.interval)
        schema = schema.add_columns(LEXIS | (NET if entry.net else {}))
    if name != "population_totals":
        has_two = name == "births" or name in GROUP_TABLES
        schema = with_groups(schema, config.groups.column, "subgroup" + " new_subgroup" * has_two)
    table = read_table(file, name, schema, log, dating=dating)
    _check_no_stray_year(table, log)
    if isinstance(entry, EventsEntry):
        table = _sum_lexis_triangles(table, entry.age_at, log)
    is_partial = name == "population_totals"  # It need not have every region.
    if (
        links := entry.concordance if entry.concordance is not None else config.regions.concordance
    ) is not None:
        concordance = Concordance.read(links)
        table = concordance.apply(concordance.add_absent(table, log) if is_partial else table, log)
    starts = config.regions.starts
    if is_partial:
        starts = {region: starts[region] for region in starts.keys() & {*table.frame["region"]}}
    table = blank_before_starts(table, starts, log)
    if isinstance(entry, EventsEntry) and file is entry:
        warn_of_late_regions(table, log)
    return table


def _check_no_stray_year(table: Table, log: ValidationLog) -> None:
    """Report a year that is far from the others and has few rows, as a likely typing error."""
    sizes = table.frame["year"].value_counts(name="rows").sort("year")
    years, rows = sizes["year"].to_numpy(), sizes["rows"].to_numpy()
    if len(years) > 1:
        gaps = np.abs(years[:, None] - years + 9999 * np.eye(len(years))).min(axis=1)
        for year in years[(gaps > _MAX_YEAR_GAP) & (rows < rows.max() / 2)]:
            fault = f"year {year} is far from the others, and has few rows"
            log.problem(table.source, fault, "Correct it", table.rows_where(pl.col("year") == year))


def _sum_lexis_triangles(table: Table, age_at: str, log: ValidationLog) -> Table:
    """Add Lexis triangles into squares, or into cohorts if `age_at` is start or end.

    Both sums are exact.
    """
    frame = table.frame
    if not {"triangle", "cohort"} & {*frame.columns}:
        return table
    if "age" not in frame.columns:
        raise refuse(table.source, "it has cohorts and no ages", 'Give ages, with age_at = "end"')
    if age_at != "event":
        bounds = {label: ages for label in frame["age"].unique() if (ages := parse_age(label))}
        lower = pl.col("age").replace_strict({label: ages[0] for label, ages in bounds.items()})
        is_upper = pl.col("year") - pl.col("cohort").cast(pl.Int32, strict=False) > lower
        if "triangle" in frame.columns:
            is_upper = (
                pl.col("triangle").str.to_lowercase().replace_strict(_TRIANGLES, default=None) == 1
            )
        groups = AgeGroups.from_labels(bounds)
        if np.diff(groups.lower).max(initial=1) > 1:
            raise refuse(table.source, "its triangles are wider than a year", "Remove age_at")
        if rows := table.rows_where(is_upper.is_null() & (lower < groups.lower[-1])):
            raise refuse(table.source, "the triangle is not known", "Write lower or upper", rows)
        # Children born in the year have no age at its start, and join the youngest.
        age = (lower + is_upper.fill_null(True) - (age_at == "start")).clip(
            0, groups.lower[-1] if groups.is_open else None
        )
        labels = {start: age_label(start, start + 1) for start in range(groups.edges[-1] + 1)}
        labels |= {groups.lower[-1]: groups.labels[-1]}
        frame = frame.with_columns(age=age.replace_strict(labels))
    log.note(table.source, f"Lexis triangles are added up by age at the {age_at}")
    return replace(table, frame=sum_counts(frame, keys_of(frame, "triangle", "cohort")))


def derive_from_net(
    name: str, tables: Mapping[str, Table], config: Config, log: ValidationLog
) -> Table:
    """Turn a table of net migration into the gross flow of this name. Others stay as they are."""
    table, entry = tables[name], config.data[name]
    if not isinstance(entry, EventsEntry) or not entry.net:
        return table
    if (stock := tables.get("exposure") or tables.get("population")) is None:
        raise refuse(table.source, "it needs a population at risk", "Add population to [data]")
    settings, has_exposure = config.projection, "exposure" in tables
    grid = stock_grid(stock, None if has_exposure else settings.base_year)
    denominator = Denominator(
        stock.source, grid, None if has_exposure else year_fraction(settings.stock_date)
    )
    net = build_events(name, table, config.timing(name), np.inf, ValidationLog())
    events = derive_gross_flow(net, entry.turnover, denominator, table.source)
    message = f"{name} is made up from net migration, at a turnover of {entry.turnover:g}"
    log.warn(table.source, f"{message}. Only its difference from the other flow is data")
    return replace_counts(table, Grid(events.labels, events.counts))


def replace_counts(table: Table, counts: Grid) -> Table:
    """Give a table the cells of a grid as its rows. None is a row of its source."""
    frame = counts.to_frame("count").fill_nan(None).with_columns(pl.col(pl.Enum).cast(pl.String))
    return replace(table, frame=frame.select(pl.lit(0, pl.UInt32).alias(ROW), pl.all()))


def complete_table(
    events: Events,
    denominator: Denominator | None,
    *,
    config: Config,
    tables: Mapping[str, Table],
    purpose: Purpose,
    log: ValidationLog,
) -> Events:
    """Split totals by age or sex, if their entry has a schedule or the `purpose` calls for it."""
    name, entry, table = events.name, config.events_entry(events.name), tables[events.name]
    lacking = {"age"} if name == "births" else {"age", "sex"}
    lacking -= events.labels.keys()
    if entry.schedule is not None and not lacking:
        raise refuse(table.source, "it has ages, and a schedule too", "Remove the schedule")
    # The engine can do without the ages of mothers, and the sexes of movers between regions.
    is_internal = name in TABLES_OF["internal_migration"]
    is_needed = purpose != "fit" and name != "births" and bool(lacking)
    if purpose == "projection" and is_internal and lacking == {"sex"}:
        is_needed = False
    if entry.schedule is None and not is_needed:
        return events
    if denominator is None:
        raise refuse(table.source, "it needs a population at risk", "Add population to [data]")
    return _split_totals(events, entry.schedule, denominator, table.source, log)


def is_standard(schedule: object) -> bool:
    """Whether an entry's `schedule` stands for the standard one."""
    return schedule is None or (isinstance(schedule, str) and schedule == "standard")


def _split_totals(
    events: Events,
    given_schedule: object,
    denominator: Denominator,
    source: str,
    log: ValidationLog,
) -> Events:
    """Split events by age with a schedule or, if they already have ages, by sex."""
    if not is_standard(given_schedule):
        schedule = _read_schedule(given_schedule, events.name)
    elif "age" in events.labels:
        schedule = standard_sex_schedule(events.name)
    else:
        oldest = AgeGroups.from_labels(denominator.grid.labels.get("age", ["0+"])).lower[-1]
        schedule = standard_schedule(events.name, oldest)
    if "age" in events.labels:
        events = match_denominator(events, denominator, source, log)
    return split_by_schedule(events, schedule, denominator, source)


def _read_schedule(data: object, name: str) -> Grid:
    log = ValidationLog()
    schema = FACTOR.select_columns(["sex", "age", "value"]).update_column("age", required=True)
    table = read_table(data, f"schedule of {name}", schema, log, strict=True)
    log.raise_problems()
    return Grid.from_frame(table.frame, labels_of(table.frame), "value", 0.0)
