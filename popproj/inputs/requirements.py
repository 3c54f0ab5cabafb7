"""Checks what a projection needs of its tables and forecasts, beyond what a single fit does."""

import math
from collections.abc import Collection, Mapping

import numpy as np
import polars as pl

from popproj.components.factors import Factors
from popproj.config.sections import Config
from popproj.demography.assembly import STOCKS
from popproj.demography.recording import stocks_by_year
from popproj.errors import InputError, ValidationLog, listing, refuse
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import describe_cell
from popproj.tables.table import Table


def check_projectable(
    config: Config,
    tables: Mapping[str, Table],
    faulty: Collection[str],
    log: ValidationLog,
) -> None:
    """Report whatever in the tables would prevent a projection, or needs an assumption.

    `faulty` names the tables that lost rows to other problems. They are not checked.
    """
    source = f"{config.source} [data]"
    if "population" not in config.data:
        log.problem(source, "a projection needs population", 'Add population = "FILE"')
    valid_tables = {name: table for name, table in tables.items() if table.source not in faulty}
    if "population" not in valid_tables or not _has_columns(
        valid_tables["population"], "region sex age", log
    ):
        return
    population = valid_tables["population"]
    _check_base_population(population, config.projection.base_year, log)
    sexes = set(population.frame["sex"])
    for name, table in valid_tables.items():
        is_older_table = name == "internal_migration" and "internal_out" in tables
        if name not in STOCKS and not is_older_table:
            _check_events(name, table, sexes, log)


def _has_columns(table: Table, needed: str, log: ValidationLog) -> bool:
    """Whether the table has the space-separated columns `needed`. If not, logs a problem."""
    if absent := [name for name in needed.split() if name not in table.frame.columns]:
        fault = f"a projection needs the column {listing(absent)}"
        log.problem(table.source, fault, "Add it, or fit one component with `popproj fit`")
    return not absent


def _check_base_population(table: Table, base_year: int, log: ValidationLog) -> None:
    base = table.frame.filter(year=base_year)
    if base.is_empty():
        years = table.frame["year"].unique().sort(descending=True).to_list()
        fault = f"there is no population for the base year {base_year}"
        log.problem(table.source, fault, f"Add it, or set base_year to one of {listing(years)}")
        return
    try:
        stock = stocks_by_year(table, base_year)[base_year]
    except InputError:
        return  # Building the history reports ages that are missing up to the base year.
    labels, unknown = {"year": (base_year,), **stock.labels}, np.isnan(stock.values)
    if unknown.any():
        first = describe_cell(labels, int(unknown.argmax()))
        fault = (
            f"{unknown.sum():,} cells of the base population are blank or absent, such as {first}"
        )
        rows = table.rows_where((pl.col("year") == base_year) & pl.col("count").is_null())
        log.problem(table.source, fault, "Give every count, with 0 where nobody lives", rows)
    ages = AgeGroups.from_labels(labels["age"])
    if ages.lower[0] > 0:
        log.problem(table.source, f"ages start at {ages.lower[0]}", "Add the younger ages")
    if not ages.is_open:
        message = f"the last age, {ages.labels[-1]}, is not open, so nobody is taken to be older"
        log.warn(table.source, f"{message}. If it includes them, write {ages.lower[-1]}+")


def _check_events(name: str, table: Table, sexes: set[str], log: ValidationLog) -> None:
    if name != "internal_migration" and not _has_columns(table, "region", log):
        return
    if "sex" in table.frame.columns and (absent := sexes - set(table.frame["sex"].unique())):
        fault = f"there are no rows for sex {absent.pop()!r}"
        log.problem(
            table.source,
            fault,
            "Get the table with both sexes, or leave it out of [data] to have it inferred",
        )
    if "age" not in table.frame.columns:
        return
    ages = AgeGroups.from_labels(table.frame["age"].unique())
    if name == "births":
        return
    if ages.lower[0] > 0 and name == "deaths":
        log.problem(
            table.source, f"ages start at {ages.lower[0]}", "Add the deaths of younger ages"
        )
    elif ages.lower[0] > 0:
        consequence = (
            "none arrive" if name == "immigration" else f"they take the rates of {ages.labels[0]}"
        )
        log.warn(table.source, f"there are no children under {ages.lower[0]}, so {consequence}")
    if not ages.is_open:
        consequence = "none arrive" if name == "immigration" else "their rates are extrapolated"
        log.warn(table.source, f"there is nobody older than {ages.labels[-1]}, so {consequence}")


def check_usable(factors: Factors, component: str, source: str) -> None:
    """Refuse a forecast that is too coarse or incomplete for the engine to use."""
    labels = factors.labels
    if factors.kind == "count":
        needed = {"immigration": "region sex age", "internal_migration": "origin destination"}
        if absent := [
            name for name in needed.get(component, "region").split() if name not in labels
        ]:
            fault = f"its counts are not split by {listing(absent)}"
            raise refuse(source, fault, "Split them, or multiply them by a table of shares")
    youngest = AgeGroups.from_labels(labels.get("age", ["0+"])).lower[0]
    if component == "mortality" and youngest > 0:
        raise refuse(source, f"its ages start at {youngest}", "Give death rates from age 0")
    if not math.isfinite(factors.age_shift):
        raise refuse(source, f"its age_shift is {factors.age_shift}", "Give a number of years")
