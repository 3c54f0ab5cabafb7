"""Builds the tables by which results are added up: age groups and headship rates."""

import numpy as np
import polars as pl

from popproj.components.contract import Request
from popproj.components.factors import factor_grid
from popproj.config.results_section import ResultsSettings
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog, listing, refuse
from popproj.inputs.loading import Inputs
from popproj.reading.checking import read_table
from popproj.reading.regions import check_regions_are_known
from popproj.tables.ages import AgeGroups, parse_age
from popproj.tables.grid import Grid, shape_of
from popproj.tables.schemas import FACTOR
from popproj.tables.table import ROW


def build_grouping_tables(
    inputs: Inputs, base: BasePopulation, log: ValidationLog
) -> dict[str, pl.DataFrame]:
    """Build the tables `age_groups` and, if rates are given, `headship`."""
    settings, section = inputs.config.results, f"{inputs.config.source} [results]"
    ages, tables = base.stored_ages(settings.age_width), {}
    with log.catching():
        tables["age_groups"] = _build_age_groups(settings, ages, section)
    if settings.headship is not None:
        with log.catching():
            tables["headship"] = _build_headship(inputs, base, ages)
    log.raise_problems()
    return tables


def _build_age_groups(settings: ResultsSettings, ages: AgeGroups, section: str) -> pl.DataFrame:
    """List the stored ages in each age group.

    The default is five-year groups. Groups that the user names may overlap.
    """
    rows = []
    for name, label in (
        settings.age_groups or {label: label for label in ages.coarsened(5).labels}
    ).items():
        bounds = parse_age(label)
        if bounds is None or not set(bounds) <= set(ages.edges):
            remedy = f'Write "0-14" or "65+", in whole groups of {listing(ages.labels)}'
            raise refuse(section, f"age group {name} = {label!r} is not valid", remedy)
        rows += [(name, age) for age in ages.lower if bounds[0] <= age < bounds[1]]
    return pl.DataFrame(rows, schema={"age_group": pl.String, "age": pl.Int32}, orient="row")


def _build_headship(inputs: Inputs, base: BasePopulation, ages: AgeGroups) -> pl.DataFrame:
    """Give a headship rate to every stored cell.

    Years between those given are interpolated. Ages outside the given groups have a rate of zero.
    """
    log = ValidationLog()
    schema = FACTOR.remove_columns(["trajectory", "origin", "destination"])
    table = read_table(inputs.config.results.headship, "headship", schema, log, strict=True)
    check_regions_are_known(table, base.regions, "the population", log)
    if rows := table.rows_where(pl.col("value") > 1):
        log.problem(table.source, "a rate is above 1", "Give heads per person", rows)
    log.raise_problems()
    frame = table.frame.drop(ROW)
    given_years = tuple(frame["year"].unique().sort()) if "year" in frame.columns else (0,)
    grid = factor_grid(
        frame, Request("headship", range(1, 2), given_years, 0), inputs.history, table.source
    )
    groups = AgeGroups.from_labels(grid.labels.get("age", ["0+"]))
    if not set(groups.edges) <= set(ages.edges):
        fault = "its age groups cut through those that are stored"
        raise refuse(table.source, fault, f"Use whole groups of {listing(ages.labels)}")
    years = inputs.config.results.years(base)
    by_year = np.array([np.interp(years, given_years, unit) for unit in np.eye(len(given_years))]).T
    by_age = np.diff(np.array(groups.edges)[:, None] > np.array(ages.lower), axis=0)
    values = np.tensordot(by_year, grid.along(("year", "region", "sex", "age")), 1) @ by_age
    labels = {"year": years, "region": base.regions, "sex": base.sexes, "age": ages.lower}
    return Grid(labels, np.broadcast_to(values, shape_of(labels))).to_frame()
