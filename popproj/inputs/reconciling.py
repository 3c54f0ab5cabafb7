"""Hands a configuration's tables to the account, and decides which components it adds."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import polars as pl
from threadpoolctl import threadpool_limits

from popproj.accounts.account import Account, build_account
from popproj.accounts.evidence import Evidence
from popproj.config.sections import Config, EventsEntry
from popproj.demography import standards
from popproj.demography.history import GROUP_TABLES, TABLES_OF, History
from popproj.demography.stocks import recorded_stocks, recorded_totals
from popproj.errors import ValidationLog, listing
from popproj.store.digests import digest_any
from popproj.tables.events import Events
from popproj.tables.schemas import COMPONENTS, MIGRATION_COMPONENTS
from popproj.tables.table import Table

# The prior ratio counts as this many births, so that a small country's is not all chance.
_PRIOR_BIRTHS = 10_000

AccountMemo = dict[str, Account | None]
"""The accounts that were made, by the digest of their evidence."""


def recorded_girls_share(
    config: Config, tables: Mapping[str, Table], history: History
) -> float | None:
    """The share of girls among births, as configured or as the births give it, if at all."""
    # A ratio that is configured as a path over time applies only to the future.
    if isinstance(boys_per_girl := config.projection.sex_ratio_at_birth, int | float):
        return 1 / (1 + boys_per_girl)
    table = tables.get("births")
    if table is None or "sex" not in table.frame.columns:
        return None
    births = table.frame.filter(pl.col("year").is_in(history.events("births").labels["year"]))
    if "male" not in births["sex"]:
        return 1.0
    girls, children = (float(rows["count"].sum()) for rows in (births.filter(sex="female"), births))
    return (girls + _PRIOR_BIRTHS * standards.GIRLS_SHARE) / (children + _PRIOR_BIRTHS)


def reconcile_tables(
    config: Config,
    tables: Mapping[str, Table],
    history: History,
    given: set[str],
    memo: AccountMemo | None = None,
    lacking: Mapping[str, Collection[str]] | None = None,
) -> Account | None:
    """Reconcile the history with the stocks. None if there are no two stocks to compare.

    `given` are the components whose future the user has stated. `lacking` has the dimensions that
    were made up, for any table of the history that is not in `tables`.
    """
    entries = {
        name: entry
        for name, entry in config.data.items()
        if isinstance(entry, EventsEntry) and name not in GROUP_TABLES
    }
    evidence = _gather_evidence(config, entries, tables, history, lacking or {})
    fixed_exposure = [
        name
        for name, entry in entries.items()
        if "exposure" in tables or entry.kind == "transitions"
    ]
    account = _build_once(evidence, config.projection.reconcile, fixed_exposure, memo)
    if account is None:
        return None
    unwanted = _list_unwanted_tables(config, entries, given)
    kept = {name: table for name, table in account.history.tables.items() if name not in unwanted}
    figures = dict(account.figures)
    if figures and (made_up := [name for name, entry in entries.items() if entry.net]):
        figures["past_accounts"] = figures["past_accounts"].with_columns(
            pl.when(~pl.col("item").is_in(made_up)).then("recorded")
        )
    return replace(account, history=replace(account.history, tables=kept), figures=figures)


def _gather_evidence(
    config: Config,
    entries: Mapping[str, EventsEntry],
    tables: Mapping[str, Table],
    history: History,
    lacking: Mapping[str, Collection[str]],
) -> Evidence:
    moves = [entry for name, entry in entries.items() if name not in ("births", "deaths")]
    breaks = [year for entry in moves for year in entry.breaks if year < history.base_year]
    totals = tables.get("population_totals")
    return Evidence(
        history,
        stocks=recorded_stocks(tables["population"], history.base_year),
        totals=recorded_totals(totals, history.regions, history.base_year) if totals else None,
        lacking={
            name: lacking[name] if name in lacking else lacking_dimensions(name, tables, history)
            for name in history.tables
        },
        is_mixed=any(entry.is_mixed or entry.net for entry in moves),
        girls_share=recorded_girls_share(config, tables, history),
        since=max(breaks, default=0),
    )


def _build_once(
    evidence: Evidence, adjusts: bool, fixed_exposure: list[str], memo: AccountMemo | None
) -> Account | None:
    """Build the account, unless the `memo` has one from the same arguments."""
    memo, key = (
        ({}, "") if memo is None else (memo, digest_any([evidence, adjusts, fixed_exposure]))
    )
    if key not in memo:
        # Threads would change the last bits, and with them every draw and the keys of saved fits.
        with threadpool_limits(1):
            memo[key] = build_account(evidence, adjusts=adjusts, fixed_exposure=fixed_exposure)
    return memo[key]


def _list_unwanted_tables(config: Config, recorded: Collection[str], given: set[str]) -> set[str]:
    """The tables that the account may have inferred, but that no model is to be fitted to."""
    absent = {name for name in COMPONENTS if {*recorded}.isdisjoint(TABLES_OF[name])}
    unwanted, absent_moves = absent & given, absent & {*MIGRATION_COMPONENTS}
    # Inferred flows have assumed sizes and only their net is right, so all are used or none.
    if not config.projection.infer_migration or absent_moves & given:
        unwanted |= absent_moves
    return {table for name in unwanted for table in TABLES_OF[name]}


def lacking_dimensions(name: str, tables: Mapping[str, Table], history: History) -> set[str]:
    """The dimensions that a schedule has given to a table of the history."""
    recorded = tables[
        "internal_out" if history.pair_doubt and name == "internal_migration" else name
    ]
    return {"sex", "age"} & history.tables[name].labels.keys() - {*recorded.frame.columns}


def undo_schedules(history: History, tables: Mapping[str, Table]) -> History:
    """The history with each table added up again over what only a schedule gave it."""

    def as_recorded(name: str, events: Events) -> Events:
        lacking = lacking_dimensions(name, tables, history)
        if not lacking or name == "births" or events.exposure is None:
            return events
        axes = tuple(axis for axis, each in enumerate(events.labels) if each in lacking)
        labels = {each: levels for each, levels in events.labels.items() if each not in lacking}
        summed = events.with_counts(labels, lambda cells: cells.sum(axis=axes))
        return replace(summed, exposure=events.exposure.sum(axis=axes))

    return replace(
        history, tables={name: as_recorded(name, table) for name, table in history.tables.items()}
    )


def check_components(
    config: Config, components: Collection[str], history: History, log: ValidationLog
) -> None:
    """Report the components that a projection lacks, after the account has added its own."""
    source = f"{config.source} [data]"
    for component in ("fertility", "mortality"):
        if component not in components:
            [name] = TABLES_OF[component]
            remedy = f'Add {name} = "FILE", or use model = "given"; or to have them inferred, '
            remedy += (
                "add an earlier population"
                if config.projection.reconcile
                else "set reconcile = true"
            )
            log.problem(source, f"a projection needs {name}", remedy)
    optional = ["immigration", "emigration", *["internal_migration"] * (len(history.regions) > 1)]
    if absent := [component for component in optional if component not in components]:
        log.warn(source, f"the projection has no {listing(absent)}, for lack of a table or a model")
