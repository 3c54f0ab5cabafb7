"""Reads propop's population and parameters, and checks that they have every cell."""

from dataclasses import replace

import polars as pl

from popproj.config.sections import PropopSettings
from popproj.errors import ValidationLog, listing, refuse
from popproj.reading.checking import read_table
from popproj.tables.grid import Grid, Labels, key_frame, shape_of
from popproj.tables.propop_schemas import NATIONALITIES, OPEN_AGE, PROPOP_INPUTS
from popproj.tables.schemas import SEXES
from popproj.tables.table import ROW, Table

AGES = (*map(str, range(OPEN_AGE)), f"{OPEN_AGE}+")
Columns = dict[str, Grid]
"""A table's numbers by column: [scen, year, spatial_unit, nat, sex, age]."""


def read_propop(settings: PropopSettings, log: ValidationLog) -> tuple[Grid, Columns]:
    """Read the population, whose scenarios are those of the parameters, and the parameters."""
    population, parameters = (
        _read(getattr(settings, name), f"propop_{name}", log)
        for name in ("population", "parameters")
    )
    log.raise_problems()
    if len(years := population.frame["year"].unique().sort()) > 1:
        fault = f"it has the years {listing(years.to_list())}"
        raise refuse(population.source, fault, "Keep the one before the first to be projected")
    parameters = _keep_later_years(parameters, years[0], log)
    frame, has_groups = parameters.frame, "nat" in population.frame.columns
    if absent := [name for name in ("nat", "acq", "int_mothers") if has_groups > (name in frame)]:
        fault = f"the population has nationalities, and here is no column {listing(absent)}"
        raise refuse(parameters.source, fault, "Add what is missing")
    if "nat" in frame.columns and not has_groups:
        raise refuse(population.source, "only the parameters have nat", "Give it in both")
    _check_impossible_events(parameters, log)
    labels = {
        "scen": tuple(frame["scen"].unique(maintain_order=True)) if "scen" in frame else ("",),
        "year": tuple(range(years[0] + 1, frame.select(pl.max("year")).item() + 1)),
        "spatial_unit": tuple(population.frame["spatial_unit"].unique().sort()),
        "nat": NATIONALITIES if has_groups else ("",),
        "sex": SEXES,
        "age": AGES,
    }
    return _to_grids(population, labels | {"year": (years[0],)})["n"], _to_grids(parameters, labels)


def _read(data: object, name: str, log: ValidationLog) -> Table:
    table = read_table(data, name, PROPOP_INPUTS[name], log)
    return replace(
        table, frame=table.frame.with_columns(pl.col("age").replace(str(OPEN_AGE), AGES[-1]))
    )


def _keep_later_years(parameters: Table, last: int, log: ValidationLog) -> Table:
    frame = parameters.frame.filter(pl.col("year") > last)
    if frame.is_empty():
        fault = f"it has no year after the population's, which is {last}"
        raise refuse(parameters.source, fault, f"Give the parameters from {last + 1}")
    if frame.height < parameters.frame.height:
        log.warn(parameters.source, f"its years up to {last}, the population's, are not used")
    return replace(parameters, frame=frame)


def _check_impossible_events(parameters: Table, log: ValidationLog) -> None:
    if rows := parameters.rows_where((pl.col("sex") == "male") & (pl.col("birthrate") > 0)):
        log.warn(parameters.source, f"the birthrate of men is not used, as in row {rows[0]}")
    if "nat" not in parameters.frame.columns:
        return
    if rows := parameters.rows_where((pl.col("nat") == "ch") & (pl.col("acq") > 0)):
        raise refuse(parameters.source, "acq is above 0 where nat is ch", "Set it to 0", rows)


def _to_grids(table: Table, labels: Labels) -> Columns:
    """Lay out each column of numbers. They do not vary by a key that the table lacks."""
    frame, keys = table.frame, [name for name in labels if name in table.frame.columns]
    for key in keys:
        if rows := table.rows_where(~pl.col(key).is_in(list(labels[key]))):
            label = frame.filter(pl.col(ROW) == rows[0])[key][0]
            remedy = f"Use only {listing(labels[key])}, or add it to the other table"
            raise refuse(table.source, f"{key} {label!r} is not expected", remedy, rows)
    cells = key_frame(labels).cast({key: frame.schema[key] for key in keys})
    cells = cells.join(frame, keys, "left", maintain_order="left")
    if (
        absent := cells.filter(pl.col(ROW).is_null()).select(keys).unique(maintain_order=True)
    ).height:
        first = ", ".join(f"{key} {label!r}" for key, label in absent.row(0, named=True).items())
        fault = f"{absent.height:,} rows are missing, such as that of {first}"
        raise refuse(table.source, fault, "Give a row for every cell")
    return {
        column.name: Grid(labels, column.to_numpy().reshape(shape_of(labels)))
        for column in cells.select(pl.col(pl.Float64))
    }
