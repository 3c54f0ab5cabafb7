"""Checks that tables name the same regions."""

from collections.abc import Mapping

import polars as pl

from popproj.errors import ValidationLog, suggestion
from popproj.tables.grid import PLACES
from popproj.tables.table import ROW, Table


def check_regions_are_known(
    table: Table, regions: tuple[str, ...], owner: str, log: ValidationLog
) -> None:
    """Report each region of the table that `owner`, the table that defines them, lacks."""
    for column in (name for name in PLACES if name in table.frame.columns):
        unknown = table.frame.filter(~pl.col(column).is_in(regions))
        for name, rows in unknown.group_by(column, maintain_order=True).agg(ROW).iter_rows():
            remedy = f"{suggestion(name, regions)}; every table must use the same regions"
            log.problem(table.source, f"{column} {name!r} is not in {owner}", remedy, rows)


def check_regions(tables: Mapping[str, Table], log: ValidationLog) -> None:
    """Check every table's regions against those of the first table that has any.

    That table is usually the population.
    """
    regional = [table for table in tables.values() if _regions_in(table)]
    if not regional:
        return
    defining_table, *others = regional
    for table in others:
        check_regions_are_known(table, _regions_in(defining_table), defining_table.source, log)


def _regions_in(table: Table) -> tuple[str, ...]:
    columns = set(PLACES).intersection(table.frame.columns)
    return tuple(sorted({region for name in columns for region in table.frame[name].unique()}))
