"""Reads tables whose records may lack a region, and imputes them several times."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandera.polars as pa
import polars as pl

from popproj.config.sections import Config, EventsEntry
from popproj.demography.history import History
from popproj.errors import ValidationLog, refuse
from popproj.inputs.data_entries import read_entry
from popproj.inputs.imputation import IncompleteTable, impute_regions
from popproj.numerics.sampling import random_stream
from popproj.reading.settings import as_file
from popproj.tables.events import Events
from popproj.tables.grid import PLACES, Grid, dimensions_of
from popproj.tables.schemas import INPUTS
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE, Table, sum_counts


def read_incomplete(
    name: str, entry: EventsEntry, config: Config, log: ValidationLog
) -> IncompleteTable:
    """Read an entry, and separate the records that have a region from those that do not."""
    extra_column = pa.Column(pl.String, metadata={"remedy": "Give a label, such as unknown"})
    # The group is a dimension already.
    further = [
        column for column in entry.impute_by if column != (config.groups.column or "").lower()
    ]
    schema = INPUTS[name].add_columns(dict.fromkeys(further, extra_column))
    table = read_entry(name, entry, config, log, schema)
    if SUPPRESSION_VARIANCE in table.frame.columns:
        raise refuse(table.source, "counts in a range cannot be imputed to", "Make them blank")
    places = [place for place in PLACES if place in table.frame.columns]
    if not places:
        raise refuse(table.source, "there are no regions to impute", "Add a column region")
    parts = [table]
    if entry.unstated is not None:
        schema = schema.update_columns(
            {place: {"required": False, "nullable": True} for place in places}
        )
        extra = read_entry(name, as_file(entry.unstated), config, log, schema)
        blanks = {
            place: pl.lit(None, pl.String) for place in places if place not in extra.frame.columns
        }
        parts.append(replace(extra, frame=extra.frame.with_columns(**blanks)))
        if set(parts[1].frame.columns) != set(table.frame.columns):
            fault = f"its columns differ from those of {table.source}"
            raise refuse(extra.source, fault, "Give both the same, apart from the region")
    if entry.unstated_label is not None:
        blanked = pl.col(places).replace(entry.unstated_label, None)
        parts = [replace(part, frame=part.frame.with_columns(blanked)) for part in parts]
    is_unstated = pl.any_horizontal(pl.col(places).is_null())
    for part in parts[1:]:
        if rows := part.rows_where(~is_unstated):
            log.problem(part.source, "the region is stated", f"Move them to {table.source}", rows)
    unstated = [replace(part, frame=part.frame.filter(is_unstated)) for part in parts]
    for part in unstated:
        _check_unstated_rows(part, log)
    return IncompleteTable(replace(parts[0], frame=parts[0].frame.filter(~is_unstated)), unstated)


def _check_unstated_rows(table: Table, log: ValidationLog) -> None:
    if rows := table.rows_where(pl.col("count").is_null()):
        fault = "neither region nor count is known"
        log.problem(table.source, fault, "Give the count, or remove the row", rows)
    keys = [column for column in table.frame.columns if column not in (ROW, "count")]
    if rows := table.rows_where(pl.struct(keys).is_duplicated()):
        log.problem(table.source, "the same cell occurs twice", "Add the rows up", rows)


def sum_extra_columns(table: Table) -> Table:
    """Add up a table over any columns that are not dimensions, such as those of `impute_by`."""
    return replace(table, frame=sum_counts(table.frame, dimensions_of(table.frame)))


def impute_tables(
    config: Config,
    history: History,
    tables: Mapping[str, Table],
    incomplete: Mapping[str, IncompleteTable],
    log: ValidationLog,
) -> list[dict[str, Table]]:
    """Impute the unstated regions several times, and give all tables after each imputation.

    `history` is that of the stated records alone.
    """
    count = config.sampling.imputations
    versions = [dict(tables) for _ in range(count)]
    for name, table in incomplete.items():
        table = table.up_to(config.timing(name).last_year(history.base_year + history.stock_date))
        generators = [
            random_stream(config.projection.seed, name, "imputation", index)
            for index in range(count)
        ]
        impossible = _find_impossible_cells(history.events(name), table)
        for version, frame in zip(
            versions, impute_regions(table, impossible, generators), strict=True
        ):
            version[name] = sum_extra_columns(
                replace(tables[name], frame=frame.with_row_index(ROW))
            )
        share = table.records / max(table.records + float(table.stated.frame["count"].sum()), 1e-9)
        message = f"{table.records:,.0f} records ({share:.1%}) have no region"
        log.warn(table.stated.source, f"{message}, and are imputed {count} times")
    return versions


def _find_impossible_cells(events: Events, table: IncompleteTable) -> Grid | None:
    """Mark the cells with no exposure, where a model of rates would lose any imputed events."""
    ages = set(table.stated.frame.get_column("age", default=pl.Series([])))
    if events.exposure is None or ages != set(events.labels.get("age", ())):
        return None
    empty = (events.exposure[:, :, 0] if "destination" in events.labels else events.exposure) == 0
    # If every region is empty, the records must still go somewhere.
    return Grid(events.exposure_labels, (empty & ~empty.all(axis=1, keepdims=True)).astype(float))


def mean_history(histories: list[History]) -> History:
    """The history in which each count is its mean over the imputations."""
    tables = {
        name: replace(
            events, counts=np.mean([history.tables[name].counts for history in histories], axis=0)
        )
        if not np.array_equal(events.counts, histories[-1].tables[name].counts, equal_nan=True)
        else events
        for name, events in histories[0].tables.items()
    }
    return replace(histories[0], tables=tables)
