"""The quantities that a backtest scores: their observed values, and their forecast draws."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import spreading
from popproj.demography.history import GROUP_TABLES, History
from popproj.demography.recording import stock_grid, stocks_by_year
from popproj.demography.standards import standard_fertility
from popproj.errors import listing, refuse
from popproj.forecasting.pooled_fit import PooledFit
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.projection.job import ProjectionJob
from popproj.projection.outputs import project_population
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid, product, shape_of
from popproj.tables.table import Table

_OPEN_AGE = 85
_PROFILES = {
    "births": spreading.FERTILITY,
    "deaths": spreading.MORTALITY,
}


@dataclass(frozen=True)
class BacktestTarget:
    """A quantity that a backtest scores, such as the population or deaths.

    `observed` has every year, before and after the origins. `interval` is the length in years of a
    period of events.
    """

    observed: Grid
    interval: int = 1
    is_stock: bool = False

    def horizon(self, year: int, base_year: int) -> int:
        """Years from the base date to the stock, or to the end of the period."""
        return year - base_year + (0 if self.is_stock else self.interval)

    def held_out_years(self, base_year: int, horizon: int) -> tuple[int, ...]:
        """List the observed years from `base_year` on that lie within `horizon` years of it."""
        values = self.observed.values.reshape(len(self.observed.values), -1)
        return tuple(
            year
            for year, year_values in zip(self.observed.labels["year"], values, strict=True)
            if year >= base_year
            and 0 < self.horizon(year, base_year) <= horizon
            and np.isfinite(year_values).any()
        )


def to_five_year_groups(grid: Grid, edges: tuple[int, ...] | None = None) -> Grid:
    """Sum ages to five-year groups, up to 85+.

    A boundary is kept only if the grid has it, and `edges` too if they are given.
    """
    if "age" not in grid.labels:
        return grid
    groups = AgeGroups.from_labels(grid.labels["age"])
    inner = [age for age in groups.edges[1:-1] if age % 5 == 0 and age <= _OPEN_AGE]
    kept = (
        groups.edges[0],
        *(age for age in inner if edges is None or age in edges),
        groups.edges[-1],
    )
    values = np.add.reduceat(grid.values, [groups.edges.index(age) for age in kept[:-1]], axis=-1)
    return Grid({**grid.labels, "age": AgeGroups(kept).labels}, values)


def build_observed_targets(
    truth: History, engine_ages: AgeGroups | None, lacking: Mapping[str, set[str]]
) -> dict[str, BacktestTarget]:
    """Build every target that the history allows, by name.

    `engine_ages` are the projection's age groups. If they are None, nothing is projected, and the
    population is not a target. A table is not scored by the dimensions that it was `lacking`.
    With groups, the targets are everyone's.
    """
    targets = {}
    if engine_ages and truth.population:
        stocks = to_five_year_groups(truth.population, engine_ages.edges)
        targets["population"] = BacktestTarget(stocks, is_stock=True)
    for events in (each for name, each in truth.tables.items() if name not in GROUP_TABLES):
        counts = np.where(_is_scored(events), events.counts, np.nan)
        for name, grid in _split_into_targets(events.name, Grid(events.labels, counts)):
            observed = grid.sum_to(grid.labels.keys() - lacking[events.name])
            targets[name] = BacktestTarget(to_five_year_groups(observed), events.interval)
    if truth.pair_doubt:
        del targets["internal_migration"]  # Its pairs are estimates, not observations.
    arriving, leaving = targets.get("immigration"), targets.get("emigration")
    if arriving and leaving and arriving.interval == leaving.interval:
        net = _net_migration(arriving.observed, leaving.observed)
        targets |= {"net_migration": replace(arriving, observed=net)} if net else {}
    return targets


def build_population_target(
    table: Table, past: Grid, years: tuple[int, ...], engine_ages: AgeGroups
) -> BacktestTarget:
    """Build the population that one origin is scored on, in its held-out `years`.

    `table` is dated from the origin's stock date, and `past` holds the stocks that the origin sees.
    Only boundaries of age that every scored year has are kept, so no graduated figure is scored.
    """
    counted, edges = stocks_by_year(table), set(engine_ages.edges)
    for year in years:
        edges &= set(AgeGroups.from_labels(counted[year].labels["age"]).edges)
    past = to_five_year_groups(past, tuple(edges))
    later = stock_grid(table, ages=AgeGroups.from_labels(past.labels["age"])).select("year", years)
    for name in ("region", "sex"):
        if new := [repr(level) for level in later.labels[name] if level not in past.labels[name]]:
            fault = f"{name} {listing(new)} first occurs after {past.labels['year'][-1]}"
            raise refuse(table.source, fault, "Give every year the same ones")
    labels = {**past.labels, "year": (*past.labels["year"], *years)}
    return BacktestTarget(Grid(labels, np.concatenate([past.values, later.values])), is_stock=True)


def _is_scored(events: Events) -> Floats:
    """Mark the cells with a known count and, if they have rates, a known exposure."""
    return np.isfinite(events.counts + (0 if events.exposure is None else events.exposure))


def _split_into_targets(name: str, grid: Grid) -> Iterator[tuple[str, Grid]]:
    """Yield a table's targets: itself, or for flows the two margins and the totals by pair."""
    if name != "internal_migration":
        yield name, grid
        return
    is_same = Grid(
        {place: grid.labels[place] for place in ("origin", "destination")},
        np.eye(len(grid.labels["origin"])),
    ).along(grid.labels)
    flows = Grid(grid.labels, np.where(is_same, 0, grid.values))
    yield "internal_out", flows.sum_to(grid.labels.keys() - {"destination"}).rename(origin="region")
    yield "internal_in", flows.sum_to(grid.labels.keys() - {"origin"}).rename(destination="region")
    yield name, grid.sum_to(grid.labels.keys() - {"sex", "age"}).rename(origin="region")


def _net_migration(arriving: Grid, leaving: Grid) -> Grid | None:
    """Subtract emigration from immigration, in the years that both have. None if there are none."""
    years = [year for year in arriving.labels["year"] if year in leaving.labels["year"]]
    if not years:
        return None
    kept = {"trajectory", "year", "region"} & arriving.labels.keys() & leaving.labels.keys()
    gained, lost = (grid.select("year", years).sum_to(kept) for grid in (arriving, leaving))
    return Grid(gained.labels, gained.values - lost.values)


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
            for name, means in _expected_counts(fit, table, trajectories):
                counts = [
                    fit.dispersion(name, trajectory).draw_counts(
                        mean, random_stream(fit.seed, "backtest", name, trajectory)
                    )
                    for trajectory, mean in zip(trajectories, means.values, strict=True)
                ]
                drawn[name] = to_five_year_groups(Grid(means.labels, np.array(counts)))
    if {"immigration", "emigration"} <= drawn.keys():
        net = _net_migration(drawn["immigration"], drawn["emigration"])
        drawn |= {"net_migration": net} if net else {}
    return {name: Grid(grid.labels, grid.values.astype(np.float32)) for name, grid in drawn.items()}


def _expected_counts(fit: PooledFit, table: Events, trajectories: range) -> list[tuple[str, Grid]]:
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
            parts = _expected_moves(aligned, table, labels, exposure, fit.history.regions)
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


def _expected_moves(
    factors: Factors,
    table: Events,
    labels: dict[str, tuple[Any, ...]],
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

    def sum_moves_to(dimensions: dict[str, tuple[Any, ...]]) -> Grid:
        kept = [axis for axis, name in enumerate(all_labels) if name in dimensions]
        terms: list[Any] = [part for operand in operands for part in (operand, axes)]
        values = np.einsum(*terms, kept, optimize=True)
        return Grid(dimensions, np.broadcast_to(values, shape_of(dimensions)))

    parts = [
        (
            "internal_out",
            sum_moves_to(trajectory_and_year | {"origin": regions} | sex_and_age).rename(
                origin="region"
            ),
        ),
        (
            "internal_in",
            sum_moves_to(trajectory_and_year | {"destination": regions} | sex_and_age).rename(
                destination="region"
            ),
        ),
    ]
    if table.name == "internal_migration":
        parts.append(
            (table.name, sum_moves_to(trajectory_and_year | places).rename(origin="region"))
        )
    return parts
