"""Checks that tables name the same regions and groups."""

from collections.abc import Mapping

import polars as pl

from popproj.errors import ValidationLog, suggestion
from popproj.tables.grid import GROUPS, PLACES
from popproj.tables.table import ROW, Table


def check_regions_are_known(
    table: Table, regions: tuple[str, ...], owner: str, log: ValidationLog
) -> None:
    """Report each region of the table that `owner`, the table that defines them, lacks."""
    _check_known(table, PLACES, regions, owner, "regions", log)


def check_groups_are_known(table: Table, groups: tuple[str, ...], log: ValidationLog) -> None:
    """Report each group of the table that the population lacks."""
    if groups:
        _check_known(table, GROUPS, groups, "the population", "groups", log)
    for column in (name for name in GROUPS if name in table.frame.columns and not groups):
        remedy = (
            'Remove it, or name the column of the groups, as in [groups] column = "nationality"'
        )
        log.problem(table.source, f"it has a column {column}, and the run has no groups", remedy)


def _check_known(
    table: Table,
    columns: tuple[str, ...],
    known: tuple[str, ...],
    owner: str,
    kind: str,
    log: ValidationLog,
) -> None:
    for column in (name for name in columns if name in table.frame.columns):
        unknown = table.frame.filter(~pl.col(column).is_in(known))
        rows_by_name = unknown.group_by(column, maintain_order=True).agg(pl.col(ROW).unique())
        # The right name is most likely one that this table lacks.
        present = {*table.frame[column].unique()}
        lacking = [name for name in known if name not in present] or known
        for name, rows in rows_by_name.iter_rows():
            remedy = (
                f"{suggestion(name, lacking)}. Every table must use the same {kind}: "
                f"to rename one, set labels.{column} for this file"
            )
            log.problem(table.source, f"{column} {name!r} is not in {owner}", remedy, sorted(rows))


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
