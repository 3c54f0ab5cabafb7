"""Reads all the tables of `[data]` that some components need, and checks them together."""

from popproj.config.sections import Config, EventsEntry
from popproj.demography.assembly import STOCKS
from popproj.demography.history import TABLES_OF
from popproj.errors import ValidationLog
from popproj.inputs.boundary_changes import drop_areas
from popproj.inputs.data_entries import derive_from_net, read_entry
from popproj.inputs.imputation import IncompleteTable
from popproj.inputs.requirements import check_projectable
from popproj.inputs.stock_tables import settle_stocks
from popproj.inputs.subgroups.splitting import find_grouped_tables, sum_groups
from popproj.inputs.unstated_regions import (
    read_incomplete,
    sum_extra_columns,
)
from popproj.reading.regions import check_regions
from popproj.tables.table import Table

TableMemo = dict[str, tuple[Table, ValidationLog]]
"""The tables that were read, by name, each with the messages from reading it."""


def read_tables(
    config: Config, components: list[str], project: bool, log: ValidationLog, memo: TableMemo | None
) -> tuple[Config, dict[str, Table], dict[str, Table], dict[str, IncompleteTable]]:
    """Read the stocks and these components' tables.

    Returns the configuration, whose stock date the stocks may have set; everyone's tables; the
    tables that have groups; and those in which some records have no region.
    """
    tables, incomplete = _read_entries(config, components, log, {} if memo is None else memo)
    config, tables = settle_stocks(config, tables, log)
    # A table with faulty rows left out would show those faults again, as gaps.
    faulty = list_faulty_sources(log)
    if not any(name in config.data and name not in tables for name in STOCKS):
        tables = tables if faulty else drop_areas(tables, log)
        check_regions(tables, log)
    if config.groups.column:
        log.raise_problems()
    grouped = find_grouped_tables(config, tables, log)
    tables = sum_groups(tables | grouped)
    for name in [name for name in tables if name not in incomplete and not log.problems]:
        with log.catching():
            tables[name] = derive_from_net(name, tables, config, log)
    if any(getattr(entry, "is_mixed", False) for entry in config.data.values()):
        message = "immigration and emigration include moves between regions, which need not cancel"
        log.warn(f"{config.source} [data]", message)
    if project:
        population = {name: grouped[name] for name in grouped.keys() & {"population"}}
        check_projectable(config, tables | population, faulty, log)
    faulty = list_faulty_sources(log)
    valid = {name for name, table in tables.items() if table.source not in faulty}
    if not valid or any(name in config.data and name not in valid for name in STOCKS):
        log.raise_problems()
    return config, tables, grouped, incomplete


def _read_entries(
    config: Config, components: list[str], log: ValidationLog, memo: TableMemo
) -> tuple[dict[str, Table], dict[str, IncompleteTable]]:
    """Read each entry alone. A table that has records with no region is in both results."""
    names = [*STOCKS, *(name for component in components for name in TABLES_OF[component])]
    tables, incomplete = {}, {}
    for name, entry in config.data.items():
        if name in names:
            with log.catching():
                if isinstance(entry, EventsEntry) and entry.is_incomplete:
                    incomplete[name] = read_incomplete(name, entry, config, log)
                    tables[name] = sum_extra_columns(incomplete[name].stated)
                else:
                    tables[name] = read_once(name, config, log, memo)
    return tables, incomplete


def read_once(name: str, config: Config, log: ValidationLog, memo: TableMemo) -> Table:
    """Read an entry's table, or take it and its messages from an earlier reading."""
    table, messages = memo.get(name, (None, ValidationLog()))
    try:
        if table is None:
            table = read_entry(name, config.data[name], config, messages)
    finally:
        log.problems += messages.problems
        log.warnings += messages.warnings
        log.notes += messages.notes
    memo[name] = table, messages
    return table


def list_faulty_sources(log: ValidationLog) -> set[str]:
    """The names of the tables that have had a problem so far."""
    return {problem.source for problem in log.problems}
