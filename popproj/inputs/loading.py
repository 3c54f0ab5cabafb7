"""Reads and checks all that a configuration names, before anything is fitted."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import polars as pl

from popproj.accounts.account import Account
from popproj.accounts.evidence import extend_by_totals
from popproj.config.sections import Config, year_fraction
from popproj.demography.assembly import STOCKS, build_history
from popproj.demography.history import TABLES_OF, History
from popproj.demography.standards import GIRLS_SHARE
from popproj.demography.stocks import recorded_totals
from popproj.errors import InputError, ValidationLog, listing, refuse, suggestion
from popproj.inputs.bases import Basis, find_bases, warn_of_account, warn_of_bases
from popproj.inputs.data_entries import Purpose, complete_table
from popproj.inputs.exceptional_years import mask_exceptional_years
from popproj.inputs.imputation import IncompleteTable
from popproj.inputs.model_specs import (
    ModelSpec,
    add_inferred_components,
    check_has_table,
    check_model,
    choose_models,
    list_net_components,
    list_net_followers,
)
from popproj.inputs.plausibility.checks import warn_of_suspect_tables
from popproj.inputs.reconciling import (
    AccountMemo,
    check_components,
    reconcile_tables,
    recorded_girls_share,
    undo_schedules,
)
from popproj.inputs.sparse_flows import sum_sparse_flows
from popproj.inputs.subgroups.histories import load_subgroups
from popproj.inputs.subgroups.splitting import sum_groups
from popproj.inputs.table_reading import TableMemo, list_faulty_sources, read_once, read_tables
from popproj.inputs.unstated_regions import (
    impute_tables,
    mean_history,
)
from popproj.tables.grid import Grid
from popproj.tables.schemas import ALL_COMPONENTS
from popproj.tables.table import Table

__all__ = [
    "Inputs",
    "ModelSpec",
    "TableMemo",
    "active_components",
    "load_inputs",
    "obstacle_to_projection",
    "read_once",
]


@dataclass(frozen=True)
class Inputs:
    """The checked tables, history and models of one configuration.

    `tables` hold the records that have a region. If `incomplete` has records without one, `history`
    is the mean of the `imputations`. `recorded` is the history before any `account` reconciled it.
    `bases` says what each component and indicator rests on. With groups, these are everyone's.
    `grouped_tables` are then those that have groups, and `group_accounts` the groups' accounts.
    """

    config: Config
    tables: dict[str, Table]
    history: History
    specs: dict[str, ModelSpec]
    warnings: list[str]
    incomplete: dict[str, IncompleteTable]
    imputations: list[History]
    notes: list[str]
    recorded: History
    account: Account | None
    bases: dict[str, Basis]
    grouped_tables: dict[str, Table] = field(default_factory=dict)
    group_accounts: dict[str, Account] = field(default_factory=dict)

    @property
    def tables_as_read(self) -> dict[str, Table]:
        """The tables that the configuration names, without the sums of sparse flows."""
        named = {name: table for name, table in self.tables.items() if name in self.config.data}
        return named | self.grouped_tables

    @property
    def girls_share(self) -> float:
        """The share of girls among births."""
        share = self.account.girls_share if self.account else None
        share = share or recorded_girls_share(self.config, self.tables, self.recorded)
        return GIRLS_SHARE if share is None else share

    def histories_for(self, component: str) -> list[History]:
        """The histories to fit a component to, with exceptional years masked.

        There is one for each imputation if the component's tables are incomplete, and else just
        one.
        """
        is_imputed = self.incomplete.keys() & TABLES_OF[component]
        histories = self.imputations if is_imputed else [self.history]
        histories = [self.recorded] if self.specs[component].is_given else histories
        return [self.masked(history, [component]) for history in histories]

    def masked(self, history: History, components: Collection[str]) -> History:
        """Mask the marked years, and the spikes of those `components` that follow the net."""
        searched = {*components} & {*list_net_followers(self.config, self.specs)}
        return mask_exceptional_years(history, self.config, searched)

    @property
    def net_components(self) -> list[str]:
        """The components that together follow one forecast of net migration."""
        return list_net_components(self.config, self.specs)


def active_components(config: Config) -> list[str]:
    """The components that have a table or a section in the configuration."""
    return [
        component
        for component in ALL_COMPONENTS
        if component in config.components or config.data.keys() & TABLES_OF[component]
    ]


def load_inputs(
    config: Config,
    *,
    project: bool,
    only: str | None = None,
    check_models: bool = True,
    needs: Purpose | None = None,
    memo: TableMemo | None = None,
    accounts: AccountMemo | None = None,
) -> Inputs:
    """Read and check the inputs of all components, or of `only` one.

    With `project`, they must suffice for a projection and are reconciled with the stocks. With
    `check_models`, each forecaster checks them too. Raises an InputError that holds every problem.
    `needs` says what the tables are read for, if that does not follow from `project`.

    Calls for one configuration that share a `memo` read each table once, and those that share
    `accounts` reconcile them once.
    """
    if only is not None and only not in ALL_COMPONENTS:
        raise refuse(
            "the command", f"{only!r} is not a component", suggestion(only, ALL_COMPONENTS)
        )
    components = [only] if only else active_components(config)
    log = ValidationLog(warnings=[*config.warnings])
    specs = choose_models(config, components, log)
    config, tables, grouped, incomplete = read_tables(config, components, project, log, memo)
    purpose, flows = needs or ("projection" if project else "fit"), tables.get("internal_migration")
    moves, pairs = specs.get("internal_migration"), None
    if moves and moves.takes_totals and not log.problems:
        tables, pairs = sum_sparse_flows(config, tables, purpose == "projection", log)

    def build(version: Mapping[str, Table], messages: ValidationLog | None = None) -> History:
        # An imputation's warnings would only repeat those about the stated records.
        history = _build_history(config, version, purpose, messages or ValidationLog())
        return replace(history, pairs=pairs)

    faulty = list_faulty_sources(log)
    valid = {name: table for name, table in tables.items() if table.source not in faulty}
    recorded = build(valid, log)
    warn_of_suspect_tables(tables, config, undo_schedules(recorded, tables), log)

    imputations, imputed_groups = [], dict(grouped)
    if incomplete:
        versions = impute_tables(config, recorded, tables, incomplete, log)
        imputations = [build(sum_groups(version)) for version in versions]
        imputed_groups |= {name: versions[0][name] for name in incomplete.keys() & grouped}
        recorded = mean_history(imputations)

    history, account = recorded, None
    given = {component for component, spec in specs.items() if spec.is_given}
    if project and given != {*specs, "fertility", "mortality"}:
        account = reconcile_tables(config, tables, recorded, given, accounts)
    if account:
        history = account.history
        imputations = [
            (reconcile_tables(config, tables, imputed, given, accounts) or account).history
            for imputed in imputations
        ]
        specs = add_inferred_components(specs, config, history)
        warn_of_account(account, recorded, tables, log)

    subgroups = None
    if grouped:
        subgroups = load_subgroups(
            config, imputed_groups, history, account, given, build, accounts, log
        )
        history, *imputations = map(subgroups.add_to, (history, *imputations))
        recorded = replace(subgroups, accounts={}).add_to(recorded)

    bases = find_bases(config, grouped | tables, recorded, account, specs, given)
    warn_of_bases(bases, grouped | tables, log)
    if project and not only:
        check_components(config, specs, history, log)
        if following := list_net_components(config, specs):
            message = f"net migration is forecast directly, for {listing(following)}"
            log.note(f"{config.source} [projection]", message)
    if flows:
        tables["internal_migration"] = _compact(flows)
    masked = mask_exceptional_years(history, config, list_net_followers(config, specs), log)
    for component, spec in specs.items():
        with log.catching():
            if needs != "scoring":
                check_has_table(config, component, history)
            if check_models:
                check_model(spec, component, config, masked, project, log)
    log.raise_problems()
    return Inputs(
        config,
        tables,
        history,
        specs,
        log.warnings,
        incomplete,
        imputations,
        log.notes,
        recorded,
        account,
        bases,
        grouped,
        subgroups.accounts if subgroups else {},
    )


def obstacle_to_projection(config: Config, memo: TableMemo | None = None) -> str | None:
    """What a configuration that lacks a population, births or deaths would need for a projection.

    It is None if it lacks none of them, or if the stocks make up for what it lacks.
    """
    components = active_components(config)
    vital = {"births": "fertility", "deaths": "mortality"}
    missing = [name for name, component in vital.items() if component not in components]
    if "population" not in config.data:
        return listing(["population", *missing])
    try:
        if missing:
            load_inputs(config, project=True, check_models=False, memo=memo)
    except InputError as error:
        [first, *_] = error.problems
        if first.fault.startswith("a projection needs") and first.source.endswith("[data]"):
            return f"{listing(missing)}, or an earlier population to infer them from"
        return f"{listing(missing)}. They cannot be inferred yet: {str(first).removesuffix('.')}"
    return None


def _compact(table: Table) -> Table:
    """Turn the labels into categories, to save memory where millions of rows are only stored."""
    return replace(table, frame=table.frame.with_columns(pl.col(pl.String).cast(pl.Categorical)))


def _build_history(
    config: Config, tables: Mapping[str, Table], purpose: Purpose, log: ValidationLog
) -> History:
    """The history as recorded, with totals split by a schedule where that is needed."""
    base_year, totals = config.projection.base_year, tables.get("population_totals")

    def at_risk(population: Grid) -> Grid:
        if totals is None or purpose == "fit" or "region" not in population.labels:
            return population
        return extend_by_totals(
            population, recorded_totals(totals, population.labels["region"], base_year)
        )

    return build_history(
        tables,
        {name: config.timing(name) for name in tables if name not in STOCKS},
        base_year,
        year_fraction(config.projection.stock_date),
        log,
        partial(complete_table, config=config, tables=tables, purpose=purpose, log=log),
        at_risk,
    )
