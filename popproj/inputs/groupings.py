"""Builds the tables by which results are added up: areas, age groups and headship rates."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from popproj.components.contract import Request
from popproj.components.factors import factor_grid
from popproj.config.sections import ResultsSettings
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.inputs.loading import Inputs
from popproj.reading.checking import read_table
from popproj.reading.regions import check_regions_are_known
from popproj.store.views import ALL_REGIONS
from popproj.tables.ages import AgeGroups, parse_age
from popproj.tables.grid import Grid, shape_of
from popproj.tables.schemas import AREA, FACTOR, HIERARCHY
from popproj.tables.table import ROW


class _HierarchyRow(NamedTuple):
    """A row of the hierarchy: a share of a region or area, and the areas that hold it."""

    weight: float
    areas: list[str]


def build_grouping_tables(
    inputs: Inputs, base: BasePopulation, log: ValidationLog
) -> dict[str, pl.DataFrame]:
    """Build the tables `areas`, `age_groups` and, if rates are given, `headship`."""
    settings, section = inputs.config.results, f"{inputs.config.source} [results]"
    ages, tables = base.stored_ages(settings.age_width), {}
    with log.catching():
        tables["areas"] = _build_areas(settings, base.regions, log)
    with log.catching():
        tables["age_groups"] = _build_age_groups(settings, ages, section)
    if settings.headship is not None:
        with log.catching():
            tables["headship"] = _build_headship(inputs, base, ages)
    log.raise_problems()
    return tables


def _build_areas(
    settings: ResultsSettings, regions: tuple[str, ...], log: ValidationLog
) -> pl.DataFrame:
    """List each area's regions once, with the share of each that it holds."""
    parts: dict[str, list[_HierarchyRow]] = {}
    if settings.hierarchy is not None:
        parts = _read_hierarchy(settings.hierarchy, regions, log)
    shares = {name: {name: 1.0} for name in {*regions, *parts}}
    # Each round follows one more link, so this ends even if an area is its own parent.
    for _ in parts:
        earlier = shares
        shares = {name: _share_out(parts.get(name, []), earlier) | {name: 1.0} for name in earlier}
        if shares == earlier:
            break
    rows = [
        (area, region, weight)
        for region in regions
        for area, weight in sorted((shares[region] | {ALL_REGIONS: 1.0}).items())
    ]
    return pl.DataFrame(rows, schema=["area", "region", "weight"], orient="row")


def _share_out(parts: list[_HierarchyRow], shares: dict[str, dict[str, float]]) -> dict[str, float]:
    """The share of a place in each area, given its parts and the shares of their areas."""
    totals: dict[str, float] = {}
    for part in parts:
        reached = [shares.get(area, {area: 1.0}) for area in part.areas]
        for area in {area for further in reached for area in further}:
            # However many paths lead from a part to an area, it is there once.
            share = part.weight * max(further.get(area, 0.0) for further in reached)
            totals[area] = min(round(totals.get(area, 0.0) + share, 12), 1.0)
    return totals


def _read_hierarchy(
    data: Any, regions: tuple[str, ...], log: ValidationLog
) -> dict[str, list[_HierarchyRow]]:
    """Read the parts of each region or area."""
    table = read_table(data, "hierarchy", HIERARCHY, log, further=AREA)
    columns = [name for name in table.frame.columns if name not in (ROW, "region", "weight")]
    weight = pl.col("weight").fill_null(1) if "weight" in table.frame.columns else pl.lit(1.0)
    rows = table.frame.select(ROW, "region", weight.alias("weight"), *columns).rows()
    parts: dict[str, list[_HierarchyRow]] = {}
    for _, child, share, *areas in rows:
        parts.setdefault(child, []).append(_HierarchyRow(share, [*filter(None, areas)]))
    known = {*regions, *(area for _, _, _, *areas in rows for area in areas if area)}
    for row, child, *_ in rows:
        if child not in known:
            fault = f"{child!r} is neither a region nor an area"
            log.problem(table.source, fault, suggestion(child, known), [row])
    for name in columns:
        numbers = table.frame[name].cast(pl.Float64, strict=False)
        if ((numbers > 0) & (numbers < 1)).any():
            fault = f"the column {name} has shares, which would be taken for names of areas"
            log.problem(table.source, fault, "Name it weight, or remove it")
    sums = {name: sum(part.weight for part in found if part.areas) for name, found in parts.items()}
    if unassigned := [repr(region) for region in regions if not sums.get(region)]:
        log.warn(table.source, f"{listing(unassigned)} is in no area")
    if uneven := [
        f"{name!r} ({total:g})" for name, total in sums.items() if abs(total - round(total)) > 1e-3
    ]:
        message = f"the weights of {listing(uneven)} do not add up to 1"
        log.warn(table.source, f"{message}, so the areas do not add up to the country")
    return parts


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
