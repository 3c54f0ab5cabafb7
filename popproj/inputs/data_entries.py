"""Reads one entry of `[data]`, and makes up for what its statistics lack."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandera.polars as pa
import polars as pl

from popproj.config.sections import Config, EventsEntry, year_fraction
from popproj.demography.completing import (
    by_schedule,
    gross_flows,
    standard_schedule,
    standard_sexes,
)
from popproj.demography.recording import labels_of, recorded_events, stock_grid
from popproj.demography.risk import Denominator, matched
from popproj.errors import ValidationLog, refuse
from popproj.inputs.boundary_changes import Concordance, from_starts, warn_of_late_regions
from popproj.reading.checking import read_table
from popproj.reading.settings import Dating, File
from popproj.tables.ages import AgeGroups, age_label, parse_age
from popproj.tables.events import Events
from popproj.tables.grid import Grid
from popproj.tables.schemas import FACTOR, INPUTS, LEXIS, NET
from popproj.tables.table import ROW, Table, added_up, keys_of

_TRIANGLES = {"lower": 0, "l": 0, "tl": 0, "upper": 1, "u": 1, "tu": 1}
_FAR_YEARS = 50


def read_entry(
    name: str,
    file: File,
    config: Config,
    log: ValidationLog,
    schema: pa.DataFrameSchema | None = None,
) -> Table:
    """`file` is the entry itself, or another that is read as it is."""
    entry, schema = config.data[name], schema or INPUTS[name]
    dating = Dating(True, year_fraction(config.projection.stock_date))
    if isinstance(entry, EventsEntry):
        dating = Dating(False, config.timing(name).year_starts, entry.interval)
        schema = schema.add_columns(LEXIS | (NET if entry.net else {}))
    table = read_table(file, name, schema, log, dating=dating)
    _check_no_stray_year(table, log)
    if isinstance(entry, EventsEntry):
        table = _from_triangles(table, entry.age_at, log)
    if (
        links := entry.concordance if entry.concordance is not None else config.regions.concordance
    ) is not None:
        table = Concordance.read(links).applied(table, log)
    table = from_starts(table, config.regions.starts, log)
    if isinstance(entry, EventsEntry) and file is entry:
        warn_of_late_regions(table, log)
    return table


def _check_no_stray_year(table: Table, log: ValidationLog) -> None:
    sizes = table.frame["year"].value_counts(name="rows").sort("year")
    years, rows = sizes["year"].to_numpy(), sizes["rows"].to_numpy()
    if len(years) > 1:
        gaps = np.abs(years[:, None] - years + 9999 * np.eye(len(years))).min(axis=1)
        for year in years[(gaps > _FAR_YEARS) & (rows < rows.max() / 2)]:
            fault = f"year {year} is far from the others, and has few rows"
            log.problem(table.source, fault, "Correct it", table.rows_where(pl.col("year") == year))


def _from_triangles(table: Table, age_at: str, log: ValidationLog) -> Table:
    """Lexis triangles make squares, or cohorts if `age_at` asks for them. Both are exact."""
    frame = table.frame
    if not {"triangle", "cohort"} & {*frame.columns}:
        return table
    if "age" not in frame.columns:
        raise refuse(table.source, "it has cohorts and no ages", 'Give ages, with age_at = "end"')
    if age_at != "event":
        bounds = {own: ages for own in frame["age"].unique() if (ages := parse_age(own))}
        lower = pl.col("age").replace_strict({own: ages[0] for own, ages in bounds.items()})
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
        labels = {own: age_label(own, own + 1) for own in range(groups.edges[-1] + 1)}
        labels |= {groups.lower[-1]: groups.labels[-1]}
        frame = frame.with_columns(age=age.replace_strict(labels))
    log.note(table.source, f"Lexis triangles are added up by age at the {age_at}")
    return replace(table, frame=added_up(frame, keys_of(frame, "triangle", "cohort")))


def complete_table(
    name: str, tables: Mapping[str, Table], config: Config, project: bool, log: ValidationLog
) -> Table:
    """With gross flows for net ones, and with what a schedule or a projection asks for."""
    table, entry = tables[name], config.data[name]
    stock = tables.get("exposure") or tables.get("population")
    if not isinstance(entry, EventsEntry):
        return table
    is_pattern = name == "internal_migration" and "internal_out" in tables
    needs_ages = "age" not in table.frame.columns and (
        entry.schedule is not None or (project and name != "births" and not is_pattern)
    )
    is_shared = needs_ages or entry.schedule is not None
    if is_shared and not needs_ages and (name == "births" or "sex" in table.frame.columns):
        raise refuse(table.source, "it has ages, and a schedule too", "Remove the schedule")
    if not (is_shared or entry.net):
        return table
    if stock is None:
        raise refuse(table.source, "it needs a population at risk", "Add population to [data]")
    settings, is_given = config.projection, "exposure" in tables
    grid = stock_grid(stock, None if is_given else settings.base_year)
    denominator = Denominator(
        stock.source, grid, None if is_given else year_fraction(settings.stock_date)
    )
    events = recorded_events(name, table, config.timing(name), np.inf, ValidationLog())
    if name == "births" and "sex" in events.labels:
        raise refuse(table.source, "it has the child's sex", 'Set columns = { sex = "sum" }')
    if entry.net:
        events = gross_flows(events, entry.turnover, denominator, table.source)
        message = f"{name} is made up from net migration, at a turnover of {entry.turnover:g}"
        log.warn(table.source, f"{message}. Only its difference from the other flow is data")
    if is_shared:
        events = _shared_out(events, entry.schedule, denominator, table.source, log)
    frame = (
        Grid(events.labels, events.counts)
        .to_frame("count")
        .fill_nan(None)
        .with_columns(pl.col(pl.Enum).cast(pl.String))
    )
    if "origin" in frame.columns:
        frame = frame.filter(pl.col("origin") != pl.col("destination"))
    return replace(table, frame=frame.select(pl.lit(0, pl.UInt32).alias(ROW), pl.all()))


def _shared_out(
    events: Events, given: object, denominator: Denominator, source: str, log: ValidationLog
) -> Events:
    """Over the ages, or if it has them, over the sexes."""
    is_standard = given is None or (isinstance(given, str) and given == "standard")
    if not is_standard:
        schedule = _schedule(given, events.name)
    elif "age" in events.labels:
        schedule = standard_sexes(events.name)
    else:
        oldest = AgeGroups.from_labels(denominator.grid.labels.get("age", ["0+"])).lower[-1]
        schedule = standard_schedule(events.name, oldest)
    lacking = "sexes" if "age" in events.labels else "ages"
    which = "a standard" if is_standard else "the given"
    message = f"there are no {lacking}, so {which} schedule is used, as if it were known"
    log.warn(source, message)
    if lacking == "sexes":
        events = matched(events, denominator, source, log)
    return by_schedule(events, schedule, denominator, source)


def _schedule(data: object, name: str) -> Grid:
    log = ValidationLog()
    schema = FACTOR.select_columns(["sex", "age", "value"]).update_column("age", required=True)
    table = read_table(data, f"schedule of {name}", schema, log, strict=True)
    log.raise_problems()
    return Grid.from_frame(table.frame, labels_of(table.frame), "value", 0.0)
