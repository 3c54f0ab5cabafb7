"""Draws one model's forecasts of the quantities that a backtest scores."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import spreading
from popproj.demography.standards import standard_fertility
from popproj.errors import listing, refuse
from popproj.evaluation.targets import BacktestTarget, compute_net_migration, to_five_year_groups
from popproj.forecasting.pooled_fit import PooledFit
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.projection.job import ProjectionJob
from popproj.projection.outputs import project_population
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid, Labels, product, shape_of

_PROFILES = {"births": spreading.FERTILITY, "deaths": spreading.MORTALITY}


@dataclass(frozen=True)
class DrawingJob:
    """What a worker needs to draw the targets of one model from one origin.

    `tables` hold the held-out periods. Only their labels and exposures are used.
    """

    fits: list[PooledFit]
    tables: dict[str, Events]
    projection: ProjectionJob | None
    stocks: BacktestTarget | None


def draw_targets(job: DrawingJob, trajectories: range) -> dict[str, Grid]:
    """Draw these trajectories of each target.

    The population is projected. Events are drawn around their expected counts, with the dispersion
    that their fit divided out.
    """
    drawn = {}
    if job.projection and job.stocks:
        people = project_population(job.projection, trajectories)
        edges = AgeGroups.from_labels(job.stocks.observed.labels["age"]).edges
        drawn["population"] = to_five_year_groups(people, edges)
    for fit in job.fits:
        if fit.events and (table := job.tables.get(fit.events.name)):
            for name, means in _compute_expected_counts(fit, table, trajectories):
                counts = [
                    fit.dispersion(name, trajectory).draw_counts(
                        mean, random_stream(fit.seed, "backtest", name, trajectory)
                    )
                    for trajectory, mean in zip(trajectories, means.values, strict=True)
                ]
                drawn[name] = to_five_year_groups(Grid(means.labels, np.array(counts)))
    if {"immigration", "emigration"} <= drawn.keys():
        net = compute_net_migration(drawn["immigration"], drawn["emigration"])
        drawn |= {"net_migration": net} if net else {}
    return {name: Grid(grid.labels, grid.values.astype(np.float32)) for name, grid in drawn.items()}


def _compute_expected_counts(
    fit: PooledFit, table: Events, trajectories: range
) -> list[tuple[str, Grid]]:
    """Multiply the forecast rates by the true exposure, for each of the table's targets."""
    periods = table.labels["year"]
    years = tuple(range(periods[0], periods[-1] + table.interval))
    factors = fit.forecast(trajectories, years, table.year_starts, by_cell=True, by_group=False)
    labels = {"trajectory": tuple(trajectories), **table.labels}
    exposure = np.array(1.0)
    if factors.kind == "rate":
        if table.exposure is None:
            raise refuse(fit.label, "its rates have no exposure", "Add a population to [data]")
        exposure = np.nan_to_num(table.exposure) / table.interval
    total: dict[str, Grid] = {}
    for offset in range(table.interval):
        aligned = _align_to_table(factors, table, [year + offset for year in periods], fit.label)
        if fit.component == "internal_migration":
            parts = _sum_expected_moves(aligned, table, labels, exposure, fit.history.regions)
        else:
            means = np.broadcast_to(
                product(aligned.grids).along(labels) * exposure, shape_of(labels)
            )
            parts = [(table.name, Grid(labels, means))]
        for name, grid in parts:
            total[name] = Grid(grid.labels, grid.values + (total[name].values if offset else 0))
    return list(total.items())


def _align_to_table(factors: Factors, table: Events, years: list[int], source: str) -> Factors:
    """Select these years of the factors, and give them the table's periods and age groups."""
    if extra := [name for name in ("sex", "age") if name in factors.labels.keys() - table.labels]:
        fault = f"it forecasts by {listing(extra)}, which the {table.name} table lacks"
        raise refuse(source, fault, "Score it with a table that has the same dimensions")
    unsplit = [name for name in table.labels if name not in (*factors.labels, "year")]
    if factors.kind == "count" and unsplit:
        raise refuse(source, f"its counts are not split by {listing(unsplit)}", "Split them")
    grids = []
    for grid in factors.grids:
        if "year" in grid.labels:
            grid = grid.select("year", years)
            grid = Grid({**grid.labels, "year": table.labels["year"]}, grid.values)
        grids.append(grid)
    if "age" in table.labels and factors.labels.get("age") != table.labels["age"]:
        grids = [_regroup_ages(product(grids), factors, table)]
    return replace(factors, grids=tuple(grids))


def _regroup_ages(grid: Grid, factors: Factors, table: Events) -> Grid:
    """Convert a forecast to the table's age groups, as given rates may need."""
    profile = _PROFILES.get(table.name, spreading.MIGRATION)
    profile = spreading.ARRIVALS if factors.kind == "count" else profile
    labels = {**grid.labels, "age": table.labels["age"]}
    if "age" not in grid.labels:
        schedule = np.ones(len(table.ages))
        if table.name == "births":
            schedule = standard_fertility(np.array(table.ages.edges, dtype=float))
        return Grid(labels, grid.values[..., None] * schedule)
    groups = AgeGroups.from_labels(grid.labels["age"])
    groups = groups.of_mothers() if table.name == "births" else groups
    edges = groups.at_event(factors.age_shift - table.age_shift)
    return Grid(labels, spreading.make_spreader(edges, profile, table.ages)(grid.values))


def _sum_expected_moves(
    factors: Factors,
    table: Events,
    labels: Labels,
    exposure: Floats,
    regions: tuple[str, ...],
) -> list[tuple[str, Grid]]:
    """Sum the expected moves by origin, by destination and, for a table of flows, by pair."""
    places = dict.fromkeys(("origin", "destination"), regions)
    sex_and_age = {name: levels for name, levels in labels.items() if name in ("sex", "age")}
    trajectory_and_year = {name: labels[name] for name in ("trajectory", "year")}
    all_labels = trajectory_and_year | places | sex_and_age
    if table.name == "internal_out" and exposure.ndim:
        exposure = np.expand_dims(exposure, 2)
    origin, pair, destination = (
        side.along(all_labels) for side in factors.migration_factors(regions)
    )
    operands = (origin * exposure, pair, destination)
    axes = list(range(len(all_labels)))

    def sum_moves_to(dimensions: Labels) -> Grid:
        kept = [axis for axis, name in enumerate(all_labels) if name in dimensions]
        terms: list[Any] = [part for operand in operands for part in (operand, axes)]
        values = np.einsum(*terms, kept, optimize=True)
        return Grid(dimensions, np.broadcast_to(values, shape_of(dimensions)))

    parts = []
    for name, place in (("internal_out", "origin"), ("internal_in", "destination")):
        totals = sum_moves_to(trajectory_and_year | {place: regions} | sex_and_age)
        parts.append((name, totals.rename(**{place: "region"})))
    if table.name == "internal_migration":
        by_pair = sum_moves_to(trajectory_and_year | places)
        parts.append((table.name, by_pair.rename(origin="region")))
    return parts
