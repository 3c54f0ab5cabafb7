"""Reads and checks all that a configuration names, before anything is fitted."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, get_args

import polars as pl

from popproj.accounts.account import Account
from popproj.accounts.evidence import extend_by_totals
from popproj.components.contract import CheckableForecaster, Forecaster, Request
from popproj.components.discovery import build_forecaster, find_model, package_of
from popproj.components.factors import read_factors
from popproj.config.sections import Config, EventsEntry, year_fraction
from popproj.demography.assembly import STOCKS, build_history
from popproj.demography.history import TABLES_OF, History
from popproj.demography.imputation import IncompleteTable
from popproj.demography.standards import GIRLS_SHARE
from popproj.demography.stocks import recorded_totals
from popproj.errors import InputError, ValidationLog, listing, refuse, suggestion
from popproj.inputs.bases import Basis, find_bases, warn_of_account, warn_of_bases
from popproj.inputs.boundary_changes import drop_areas
from popproj.inputs.data_entries import Needs, complete_table, derive_from_net, read_entry
from popproj.inputs.exceptional_years import mask_exceptional_years
from popproj.inputs.plausibility.checks import warn_of_suspect_tables
from popproj.inputs.reconciling import (
    AccountMemo,
    check_components,
    reconcile_tables,
    recorded_girls_share,
    without_schedules,
)
from popproj.inputs.requirements import check_projectable, check_usable
from popproj.inputs.sparse_flows import sum_sparse_flows
from popproj.inputs.stock_tables import settle_stocks
from popproj.inputs.subgroups.histories import load_subgroups
from popproj.inputs.subgroups.splitting import find_grouped_tables, sum_groups
from popproj.inputs.unstated_regions import (
    impute_tables,
    mean_history,
    read_incomplete,
    sum_extra_columns,
)
from popproj.numerics.sampling import Method
from popproj.reading.regions import check_regions
from popproj.tables.grid import Grid
from popproj.tables.schemas import ALL_COMPONENTS
from popproj.tables.table import Table

TableMemo = dict[str, tuple[Table, ValidationLog]]
"""The tables that were read, by name, each with the messages from reading it."""


@dataclass(frozen=True)
class ModelSpec:
    """A component's forecaster, as configured.

    `label` names it in messages. `method` is the sampling method, if its section sets one.
    `package` is the name and version of the package that provides it.
    """

    forecaster: Forecaster
    label: str
    method: Method | None = None
    package: tuple[str, str] | None = None

    @property
    def is_given(self) -> bool:
        """Whether it states the user's assumptions, and learns nothing from the history."""
        return bool(getattr(self.forecaster, "is_given", False))

    @property
    def knows_groups(self) -> bool:
        """Whether it forecasts each group itself, so popproj need not estimate how they differ."""
        return bool(getattr(self.forecaster, "knows_groups", False))

    @property
    def takes_totals(self) -> bool:
        """Whether it reads flows only through `flow_totals`, so needs no grid of every pair."""
        return bool(getattr(self.forecaster, "takes_totals", False))

    @property
    def follows_net(self) -> bool:
        """Whether it leaves net migration, and the search for exceptional years, to popproj."""
        return bool(getattr(self.forecaster, "follows_net", False))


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
        searched = {*components} & {*_following_net(self.config, self.specs)}
        return mask_exceptional_years(history, self.config, searched)

    @property
    def net_components(self) -> list[str]:
        """The components that together follow one forecast of net migration."""
        return _net_components(self.config, self.specs)


def _net_components(config: Config, specs: Mapping[str, ModelSpec]) -> list[str]:
    # Immigration and emigration have a net only as a pair. Moves between regions have one alone.
    names = _following_net(config, specs)
    is_pair = {"immigration", "emigration"} <= {*names}
    return [name for name in names if is_pair or name == "internal_migration"]


def _following_net(config: Config, specs: Mapping[str, ModelSpec]) -> list[str]:
    names = ("immigration", "emigration", "internal_migration") * config.projection.forecast_net
    return [name for name in names if name in specs and specs[name].follows_net]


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
    needs: Needs | None = None,
    memo: TableMemo | None = None,
    accounts: AccountMemo | None = None,
) -> Inputs:
    """Read and check the inputs of all components, or of `only` one.

    With `project`, they must suffice for a projection and are reconciled with the stocks. With
    `check_models`, each forecaster checks them too. Raises an InputError that holds every problem.
    Calls for one configuration that share a `memo` read each table once, and those that share
    `accounts` reconcile them once.
    """
    if only is not None and only not in ALL_COMPONENTS:
        raise refuse(
            "the command", f"{only!r} is not a component", suggestion(only, ALL_COMPONENTS)
        )
    components = [only] if only else active_components(config)
    log = ValidationLog(warnings=[*config.warnings])
    specs = {}
    for component in components:
        with log.catching():
            specs[component] = _choose_model(config, component)
    config, tables, grouped, incomplete = _read_tables(config, components, project, log, memo)
    purpose, flows = needs or ("projection" if project else "fit"), tables.get("internal_migration")
    moves, pairs = specs.get("internal_migration"), None
    if moves and moves.takes_totals and not log.problems:
        tables, pairs = sum_sparse_flows(config, tables, purpose == "projection", log)

    def build(filled: Mapping[str, Table], messages: ValidationLog | None = None) -> History:
        # An imputation's warnings would only repeat those about the stated records.
        history = _build_history(config, filled, purpose, messages or ValidationLog())
        return replace(history, pairs=pairs)

    faulty = {problem.source for problem in log.problems}
    recorded = build(
        {name: tables[name] for name in tables if tables[name].source not in faulty}, log
    )
    warn_of_suspect_tables(tables, config, without_schedules(recorded, tables), log)
    imputations, filled = [], dict(grouped)
    if incomplete:
        versions = impute_tables(config, recorded, tables, incomplete, log)
        imputations = [build(sum_groups(version)) for version in versions]
        filled |= {name: versions[0][name] for name in incomplete.keys() & grouped}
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
        specs = {
            component: specs.get(component) or _choose_model(config, component)
            for component in ALL_COMPONENTS
            if component in specs or history.tables.keys() & TABLES_OF[component]
        }
        warn_of_account(account, recorded, tables, log)
    subgroups = None
    if grouped:
        subgroups = load_subgroups(config, filled, history, account, given, build, accounts, log)
        history, *imputations = map(subgroups.add_to, (history, *imputations))
        recorded = replace(subgroups, accounts={}).add_to(recorded)
    bases = find_bases(config, grouped | tables, recorded, account, specs, given)
    warn_of_bases(bases, grouped | tables, log)
    if project and not only:
        check_components(config, specs, history, log)
        if following := _net_components(config, specs):
            message = f"net migration is forecast directly, for {listing(following)}"
            log.note(f"{config.source} [projection]", message)
    if flows:
        # From here on its millions of rows are only stored, and categories take less memory.
        compact = flows.frame.with_columns(pl.col(pl.String).cast(pl.Categorical))
        tables["internal_migration"] = replace(flows, frame=compact)
    masked = mask_exceptional_years(history, config, _following_net(config, specs), log)
    for component, spec in specs.items():
        with log.catching():
            if needs != "scoring":
                _check_has_table(config, component, history)
            if check_models:
                _check_model(spec, component, config, masked, project, log)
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
    needs = {"births": "fertility", "deaths": "mortality"}
    missing = [name for name, component in needs.items() if component not in components]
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


def _read_tables(
    config: Config, components: list[str], project: bool, log: ValidationLog, memo: TableMemo | None
) -> tuple[Config, dict[str, Table], dict[str, Table], dict[str, IncompleteTable]]:
    """Read the stocks and these components' tables: everyone's, and those that have groups.

    The stocks may settle the stock date.
    """
    names = [*STOCKS, *(name for component in components for name in TABLES_OF[component])]
    tables, incomplete = {}, {}
    for name, entry in config.data.items():
        if name in names:
            with log.catching():
                if isinstance(entry, EventsEntry) and entry.is_incomplete:
                    incomplete[name] = read_incomplete(name, entry, config, log)
                    tables[name] = sum_extra_columns(incomplete[name].stated)
                else:
                    tables[name] = read_once(name, config, log, {} if memo is None else memo)
    config, tables = settle_stocks(config, tables, log)
    # A table with faulty rows left out would show those faults again, as gaps.
    faulty = {problem.source for problem in log.problems}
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
    faulty = {problem.source for problem in log.problems}
    valid = {name for name, table in tables.items() if table.source not in faulty}
    if not valid or any(name in config.data and name not in valid for name in STOCKS):
        log.raise_problems()
    return config, tables, grouped, incomplete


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


def _build_history(
    config: Config, tables: Mapping[str, Table], needs: Needs, log: ValidationLog
) -> History:
    """The history as recorded, with totals split by a schedule where that is needed."""
    base_year, totals = config.projection.base_year, tables.get("population_totals")

    def at_risk(population: Grid) -> Grid:
        if totals is None or needs == "fit" or "region" not in population.labels:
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
        partial(complete_table, config=config, tables=tables, needs=needs, log=log),
        at_risk,
    )


def _check_has_table(config: Config, component: str, history: History) -> None:
    is_default = config.components.get(component, {}).get("model", "default") == "default"
    if is_default and not history.tables.keys() & TABLES_OF[component]:
        table = TABLES_OF[component][0]
        remedy = f'Add {table} = "FILE" to [data], or give the rates with model = "given"'
        raise refuse(f"{config.source} [{component}]", f"there is no {table} table to fit", remedy)


def _choose_model(config: Config, component: str) -> ModelSpec:
    """Build the forecaster that a component's section names, or take the object that it holds."""
    section = f"{config.source} [{component}]"
    options: dict[str, Any] = dict(config.components.get(component, {}))
    model = options.pop("model", "default")
    if (method := options.pop("method", None)) not in (None, *get_args(Method)):
        raise refuse(section, f"method = {method!r} is not valid", 'Use "exact" or "approximate"')
    if isinstance(model, type):
        fault = f"the model is the class {model.__name__}"
        raise refuse(section, fault, f"Give one of its objects: {model.__name__}()")
    if isinstance(model, Forecaster):
        if options:
            raise refuse(
                section,
                f"{next(iter(options))} is set beside a forecaster",
                "Pass it to the forecaster",
            )
        return ModelSpec(model, f"the {component} model {type(model).__name__}", method)
    entry_point = find_model(component, str(model), section)
    forecaster = build_forecaster(entry_point, options, section, config.folder)
    return ModelSpec(
        forecaster, f"the {component} model {model!r}", method, package_of(entry_point)
    )


def _check_model(
    spec: ModelSpec,
    component: str,
    config: Config,
    history: History,
    project: bool,
    log: ValidationLog,
) -> None:
    """Run a forecaster's `check`, if it has one, and check any forecast that it returns."""
    if not isinstance(spec.forecaster, CheckableForecaster):
        return
    settings = config.projection
    trajectories = range(1, settings.trajectories + 1)
    request = Request(
        component,
        trajectories,
        settings.years,
        settings.seed,
        history.stock_date,
        formula=settings.formula,
    )
    if forecast := spec.forecaster.check(history, request):
        factors = read_factors(forecast, request, history, spec.label)
        if project:
            check_usable(factors, component, spec.label)
        is_by_cohort = forecast.kind == "probability" and bool(forecast.age_shift)
        if project and spec.is_given and is_by_cohort and settings.formula == "exponential":
            message = (
                "each probability is taken to be a cohort's if nothing else acted on it, and "
                "arrivals may leave again in their first year. If your office takes these as "
                'shares of the opening cohort, set formula = "linear" to match its figures'
            )
            log.warn(f"{config.source} [{component}]", message)
