"""Checks the groups of the tables, and gives everyone's table or one group's."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from popproj.config.sections import Config
from popproj.demography.assembly import STOCKS
from popproj.demography.history import GROUP_TABLES
from popproj.errors import ValidationLog, listing, refuse
from popproj.reading.regions import check_groups_are_known
from popproj.tables.grid import GROUPS
from popproj.tables.table import ROW, Table, keys_of, sum_counts

MAX_GROUPS = 100


def find_grouped_tables(
    config: Config, tables: Mapping[str, Table], log: ValidationLog
) -> dict[str, Table]:
    """The tables that have groups, each with a row for every group in each of its cells."""
    if (column := config.groups.column) is None:
        return {}
    if (population := tables.get("population")) is None:
        raise refuse(f"{config.source} [groups]", "groups need a population", "Add it to [data]")
    if "subgroup" not in population.frame.columns:
        remedy = 'Add it, or name it as in columns = { NAME = "subgroup" }'
        raise refuse(population.source, f"there is no column {column!r} of groups", remedy)
    groups = list_groups(population)
    if not 1 <= len(groups) <= MAX_GROUPS:
        fault = f"{column} has {len(groups):,} groups, and the limit is {MAX_GROUPS}"
        raise refuse(population.source, fault, "Add the smallest groups together in your tables")
    grouped = {}
    for name, table in tables.items():
        if name == "births" and "new_subgroup" in table.frame.columns:
            table = _drop_childs_group(table, config, log)
        if "subgroup" in table.frame.columns:
            check_groups_are_known(table, groups, log)
            grouped[name] = (
                table if name in GROUP_TABLES else _add_absent_groups(name, table, groups, log)
            )
    log.raise_problems()
    return grouped


def list_groups(population: Table) -> tuple[str, ...]:
    return tuple(sorted(population.frame["subgroup"].unique()))


def sum_groups(tables: Mapping[str, Table]) -> dict[str, Table]:
    """Everyone's tables. Those that count people between groups are left out."""
    return {
        name: replace(table, frame=sum_counts(table.frame, keys_of(table.frame, *GROUPS)))
        if {*GROUPS} & {*table.frame.columns}
        else table
        for name, table in tables.items()
        if name not in GROUP_TABLES
    }


def select_group(table: Table, group: str) -> Table:
    return replace(table, frame=table.frame.filter(subgroup=group).drop("subgroup"))


def _drop_childs_group(births: Table, config: Config, log: ValidationLog) -> Table:
    """Births by the mother's group. If they have only the child's, that stands for it."""
    frame = births.frame
    if "subgroup" not in frame.columns:
        log.warn(births.source, "the child's group is taken to be the mother's too")
        return replace(births, frame=frame.rename({"new_subgroup": "subgroup"}))
    if "child_subgroups" not in config.data and "child_subgroup" not in config.components:
        message = "the child's group is not used, so children are in their mothers' groups"
        log.warn(births.source, f"{message}. To use it, name this file as child_subgroups too")
    return replace(births, frame=sum_counts(frame, keys_of(frame, "new_subgroup")))


def _add_absent_groups(
    name: str, table: Table, groups: tuple[str, ...], log: ValidationLog
) -> Table:
    """Add the groups that a cell lacks, as unknown stocks or as no events.

    A sum over the others would otherwise pass for everyone.
    """
    frame, keys = table.frame, keys_of(table.frame, "subgroup")
    if absent := [repr(group) for group in groups if group not in frame["subgroup"]]:
        fault = f"there are no rows for the group {listing(absent)}"
        log.problem(table.source, fault, "Add rows with 0, or with a blank if they are unknown")
        return table
    cells = frame.select(keys).unique(maintain_order=True)
    if cells.height * len(groups) == frame.height:
        return table
    added = cells.join(pl.DataFrame({"subgroup": groups}), how="cross", maintain_order="left_right")
    added = added.join(frame, [*keys, "subgroup"], "anti", nulls_equal=True, maintain_order="left")
    value, word = (None, "unknown") if name in STOCKS else (0.0, "zero")
    names = listing([*map(repr, added["subgroup"].unique(maintain_order=True))])
    log.warn(table.source, f"{added.height:,} absent rows of {names} are taken as {word}")
    added = added.with_columns(
        pl.lit(None, frame[ROW].dtype).alias(ROW), count=pl.lit(value, pl.Float64)
    )
    return replace(table, frame=pl.concat([frame, added], how="diagonal"))
