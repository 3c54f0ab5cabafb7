"""Builds each group's history, and reconciles it with the group's own stocks."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from popproj.accounts.account import Account
from popproj.config.sections import Config, EventsEntry
from popproj.demography.history import GROUP_TABLES, TABLES_OF, History
from popproj.demography.subgroups import stack_events
from popproj.errors import InputError, ValidationLog, listing
from popproj.group_differences.fertility_limit import HIGHEST_TFR, find_impossible_fertility
from popproj.inputs.data_entries import derive_from_net
from popproj.inputs.reconciling import AccountMemo, reconcile_tables
from popproj.inputs.subgroups.changes import (
    build_changes,
    build_children,
    count_by_child,
    split_changes,
)
from popproj.inputs.subgroups.sharing import count_recent_children, share_out
from popproj.inputs.subgroups.splitting import list_groups, select_group
from popproj.tables.events import Events
from popproj.tables.grid import Grid
from popproj.tables.schemas import COMPONENTS, MIGRATION_COMPONENTS
from popproj.tables.table import Table

_MOVES = tuple(name for component in MIGRATION_COMPONENTS for name in TABLES_OF[component])


@dataclass(frozen=True)
class Subgroups:
    """The groups' histories and accounts, and the `tables` that count people between groups."""

    config: Config
    histories: dict[str, History]
    accounts: dict[str, Account]
    tables: dict[str, Events]

    def add_to(self, everyone: History) -> History:
        """Give everyone's history the groups.

        Gross flows that were made up for everyone could be too small to hold the groups' net
        migration, so they become the sums of the groups' own.
        """
        tables = {**everyone.tables, **self.tables}
        history = replace(
            everyone, subgroups=self.histories, group_column=self.config.groups.column
        )
        for name in tables.keys() & _MOVES if self.accounts else ():
            if _is_made_up(name, self.config) and (events := stack_events(history, name)):
                assert events.exposure is not None
                is_empty = np.nan_to_num(events.exposure) == 0
                counts = np.where(is_empty, np.nan_to_num(events.counts), events.counts)
                summed = Grid(events.labels, counts).sum_to(tables[name].labels)
                if summed.labels == tables[name].labels:
                    is_unknown = np.isnan(tables[name].counts)
                    tables[name] = replace(
                        tables[name], counts=np.where(is_unknown, np.nan, summed.values)
                    )
        return replace(history, tables=tables)


def _is_made_up(name: str, config: Config) -> bool:
    """Whether a flow has no table, or only one of net migration."""
    [names] = (names for names in TABLES_OF.values() if name in names)
    entries = [config.data[each] for each in names if each in config.data]
    return all(isinstance(entry, EventsEntry) and entry.net for entry in entries)


def load_subgroups(
    config: Config,
    grouped: Mapping[str, Table],
    everyone: History,
    account: Account | None,
    given: set[str],
    build: Callable[[Mapping[str, Table]], History],
    memo: AccountMemo | None,
    log: ValidationLog,
) -> Subgroups:
    """Build the groups' histories from the `grouped` tables, and from their shares of the others.

    They are reconciled if `everyone` has an `account`. `build` makes a history from tables.
    """
    names, split = list_groups(grouped["population"]), _choose_split_tables(config, grouped, log)
    tables, histories = {}, {}
    for group in names:
        tables[group] = {name: select_group(grouped[name], group) for name in split}
        with _name_group_in_errors(group):
            histories[group] = _build_group(config, tables[group], build)
    if "births" in split and "fertility" not in given:
        _warn_of_impossible_fertility(config, grouped["births"], histories, log)
    between = {}
    for name, builder in zip(GROUP_TABLES, (build_changes, build_children), strict=True):
        if name in grouped:
            between[name] = builder(grouped[name], config, histories, log)
    # If children may be in other groups than their mothers, the stocks do not say whose they are.
    children = None
    if "child_subgroups" in between or "child_subgroup" not in config.components:
        children = count_recent_children(histories, between.get("child_subgroups"))
    shared = _share_other_tables(config, everyone, split, histories, children)
    histories = {
        group: replace(each, tables={**each.tables, **shared[group]})
        for group, each in histories.items()
    }
    accounts: dict[str, Account] = {}
    if account:
        accounts = _reconcile_groups(config, tables, histories, shared, between, given, memo)
        histories |= {group: each.history for group, each in accounts.items()}
    is_fitted = bool(accounts) and config.projection.reconcile
    proportional = frozenset(
        name
        for name in shared[names[0]]
        if not (is_fitted and name in _MOVES) and not (name == "births" and children)
    )
    _warn_of_shared_tables(config, shared[names[0]], proportional, log)
    if is_fitted:
        _warn_of_unrecorded_changes(config, given, log)
    histories = {group: replace(each, shared_out=proportional) for group, each in histories.items()}
    return Subgroups(config, histories, accounts, between)


def _choose_split_tables(
    config: Config, grouped: Mapping[str, Table], log: ValidationLog
) -> list[str]:
    """The tables that are split by group. In and out totals count only as a pair."""
    split = [name for name in grouped if name not in GROUP_TABLES]
    totals = {"internal_in", "internal_out"}
    if totals & config.data.keys() and not totals <= {*split}:
        for name in [name for name in split if name in TABLES_OF["internal_migration"]]:
            message = (
                "its groups are not used, since internal_in and internal_out must both have them"
            )
            log.warn(grouped[name].source, message)
            split.remove(name)
    return split


def _build_group(
    config: Config, tables: dict[str, Table], build: Callable[[Mapping[str, Table]], History]
) -> History:
    """One group's history. Its `tables` of net migration become gross flows."""
    # A group that has had nobody so far has no rates of its own.
    past = tables["population"].frame.filter(pl.col("year") <= config.projection.base_year)
    if not past["count"].sum():
        for name in tables.keys() - {"population"}:
            del tables[name]
    tables |= {name: derive_from_net(name, tables, config, ValidationLog()) for name in tables}
    return build(tables)


def _share_other_tables(
    config: Config,
    everyone: History,
    split: list[str],
    histories: Mapping[str, History],
    children: Grid | None,
) -> dict[str, dict[str, Events]]:
    """Each group's part of the tables that have no groups.

    Births and migration that have no table at all are left to the group's account. Survival says
    too little of a group's own deaths, since its people may leave instead.
    """
    shared: dict[str, dict[str, Events]] = {group: {} for group in histories}
    for component in COMPONENTS:
        names = {*TABLES_OF[component]}
        if names & {*split} or not (names & config.data.keys() or component == "mortality"):
            continue
        for name in (name for name in everyone.tables if name in names):
            parts = share_out(
                everyone.tables[name],
                list(histories.values()),
                children if name == "births" else None,
            )
            for tables, events in zip(shared.values(), parts, strict=True):
                tables[name] = events
    return shared


def _reconcile_groups(
    config: Config,
    tables: Mapping[str, Mapping[str, Table]],
    histories: Mapping[str, History],
    shared: Mapping[str, Mapping[str, Events]],
    between: Mapping[str, Events],
    given: set[str],
    memo: AccountMemo | None,
) -> dict[str, Account]:
    """The account of each group that has people. It counts births by the child's group."""
    further: list[dict[str, Events]] = [{} for _ in histories]
    if changes := between.get("subgroup_changes"):
        further = split_changes(changes, histories)
    mothers = [each.tables["births"] for each in histories.values() if "births" in each.tables]
    if (children := between.get("child_subgroups")) and len(mothers) == len(histories):
        for added, births in zip(further, count_by_child(mothers, children), strict=True):
            added["births"] = births
    accounts = {}
    for (group, history), added in zip(histories.items(), further, strict=True):
        assert history.population is not None
        if not np.nansum(history.population.values):
            continue
        lacking = {
            name: {"subgroup"} if name in _MOVES else set() for name in (*shared[group], *added)
        }
        evidence = replace(history, tables={**history.tables, **added})
        if account := reconcile_tables(config, tables[group], evidence, given, memo, lacking):
            kept = {
                name: each
                for name, each in account.history.tables.items()
                if "subgroup" not in name
            }
            if "births" in added:
                kept["births"] = replace(kept["births"], counts=history.tables["births"].counts)
            accounts[group] = replace(account, history=replace(account.history, tables=kept))
    return accounts


def _warn_of_shared_tables(
    config: Config, shared: Mapping[str, Events], proportional: frozenset[str], log: ValidationLog
) -> None:
    ways: dict[str, list[str]] = {}
    for name in shared:
        way = "each group's part follows from how its stocks have changed"
        if name in proportional:
            way = "all groups have the same rates"
        elif name == "births":
            way = "each group's part follows from its women and their recent children"
        ways.setdefault(way, []).append(name)
    for way, names in ways.items():
        message = f"{listing(names)} is not recorded by {config.groups.column}, so {way}"
        log.warn("INFERRED", message)


def _warn_of_impossible_fertility(
    config: Config, births: Table, histories: Mapping[str, History], log: ValidationLog
) -> None:
    found = [
        f"{total:.0f} for {group!r} in {region}"
        for group, history in histories.items()
        if "births" in history.tables
        for region, total in find_impossible_fertility(history).items()
    ]
    if found:
        message = (
            f"its recent births give a total fertility of {listing(found)}. Check that it and the "
            f"population define {config.groups.column} alike, or add such a group to another in "
            f"your tables. A group's forecast is limited to {HIGHEST_TFR:g} children a woman"
        )
        log.warn(f"SUSPECT: {births.source}", message)


def _warn_of_unrecorded_changes(config: Config, given: set[str], log: ValidationLog) -> None:
    """Warn if given changes may come on top of the same changes, taken for migration."""
    if given >= {*MIGRATION_COMPONENTS}:
        return
    for component in ("subgroup_change", "child_subgroup"):
        [name] = TABLES_OF[component]
        if component in config.components and name not in config.data:
            message = (
                f"there is no table {name}, so the stocks take any such changes in the past for "
                "migration, and the forecast may count them twice. Add the table to [data]"
            )
            log.warn("SUSPECT", f"[{component}]: {message}")


@contextmanager
def _name_group_in_errors(group: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems = (
            replace(each, fault=f"{each.fault}, in group {group!r}") for each in error.problems
        )
        raise InputError(*problems) from None
