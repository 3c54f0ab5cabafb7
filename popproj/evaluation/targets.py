"""What is scored, as it was observed and as each trajectory has it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import spreading
from popproj.demography.history import History
from popproj.demography.standards import standard_fertility
from popproj.errors import listing, refuse
from popproj.forecasting.pooled_fit import PooledFit
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.projection.loop import ProjectionJob
from popproj.projection.outputs import population_of
from popproj.tables.ages import AGE_LIMIT, AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid, product, shape_of

_OLDEST = 85
_PROFILES = {
    "births": spreading.FERTILITY,
    "deaths": spreading.mortality_profile(np.zeros(AGE_LIMIT)),
}


@dataclass(frozen=True)
class Target:
    """`observed` has every year. Those from `base_year + lead` on can be held out."""

    observed: Grid
    interval: int = 1
    is_stock: bool = False

    def horizon(self, year: int, base_year: int) -> int:
        """Years from the base date to the stock, or to the end of the period."""
        return year - base_year + (0 if self.is_stock else self.interval)

    def held_out(self, base_year: int, horizon: int) -> tuple[int, ...]:
        values = self.observed.values.reshape(len(self.observed.values), -1)
        return tuple(
            year
            for year, own in zip(self.observed.labels["year"], values, strict=True)
            if year >= base_year
            and 0 < self.horizon(year, base_year) <= horizon
            and np.isfinite(own).any()
        )


def five_year_groups(grid: Grid, edges: tuple[int, ...] | None = None) -> Grid:
    """To 85+, as far as the grid's own groups and any further `edges` allow."""
    if "age" not in grid.labels:
        return grid
    own = AgeGroups.from_labels(grid.labels["age"])
    inner = [age for age in own.edges[1:-1] if age % 5 == 0 and age <= _OLDEST]
    kept = (own.edges[0], *(age for age in inner if edges is None or age in edges), own.edges[-1])
    values = np.add.reduceat(grid.values, [own.edges.index(age) for age in kept[:-1]], axis=-1)
    return Grid({**grid.labels, "age": AgeGroups(kept).labels}, values)


def observed_targets(truth: History, engine_ages: AgeGroups | None) -> dict[str, Target]:
    """The population is among them if there is a projection, in `engine_ages`."""
    targets = {}
    if engine_ages and truth.population:
        stocks = five_year_groups(truth.population, engine_ages.edges)
        targets["population"] = Target(stocks, is_stock=True)
    for events in truth.tables.values():
        counts = np.where(_is_scored(events), events.counts, np.nan)
        for name, grid in _margins(events.name, Grid(events.labels, counts)):
            targets[name] = Target(five_year_groups(grid), events.interval)
    if truth.pair_doubt:
        del targets["internal_migration"]  # Its pairs are estimates, not observations.
    arriving, leaving = targets.get("immigration"), targets.get("emigration")
    if arriving and leaving and arriving.interval == leaving.interval:
        net = _net(arriving.observed, leaving.observed)
        targets |= {"net_migration": replace(arriving, observed=net)} if net else {}
    return targets


def _is_scored(events: Events) -> Floats:
    """A rate cannot be scored where its exposure is unknown."""
    return np.isfinite(events.counts + (0 if events.exposure is None else events.exposure))


def _margins(name: str, grid: Grid) -> Iterator[tuple[str, Grid]]:
    """A table of flows is scored by its two margins, and by pair."""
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


def _net(arriving: Grid, leaving: Grid) -> Grid | None:
    years = [year for year in arriving.labels["year"] if year in leaving.labels["year"]]
    if not years:
        return None
    kept = {"trajectory", "year", "region"} & arriving.labels.keys() & leaving.labels.keys()
    gained, lost = (grid.select("year", years).sum_to(kept) for grid in (arriving, leaving))
    return Grid(gained.labels, gained.values - lost.values)


@dataclass(frozen=True)
class DrawingJob:
    """`tables` are the held-out periods. Only their labels and exposures are used."""

    fits: list[PooledFit]
    tables: dict[str, Events]
    projection: ProjectionJob | None
    stocks: Target | None


def draw_targets(job: DrawingJob, trajectories: range) -> dict[str, Grid]:
    drawn = {}
    if job.projection and job.stocks:
        people = population_of(job.projection, trajectories)
        edges = AgeGroups.from_labels(job.stocks.observed.labels["age"]).edges
        drawn["population"] = five_year_groups(people, edges)
    for fitted in job.fits:
        if fitted.events and (table := job.tables.get(fitted.events.name)):
            for name, means in _expected(fitted, table, trajectories):
                counts = [
                    random_stream(fitted.seed, "backtest", name, number).poisson(own)
                    for number, own in zip(trajectories, means.values, strict=True)
                ]
                drawn[name] = five_year_groups(Grid(means.labels, np.array(counts, dtype=float)))
    if {"immigration", "emigration"} <= drawn.keys():
        net = _net(drawn["immigration"], drawn["emigration"])
        drawn |= {"net_migration": net} if net else {}
    return {name: Grid(own.labels, own.values.astype(np.float32)) for name, own in drawn.items()}


def _expected(fitted: PooledFit, table: Events, trajectories: range) -> list[tuple[str, Grid]]:
    """The forecast rates times the true exposure, by the target's name."""
    periods = table.labels["year"]
    years = tuple(range(periods[0], periods[-1] + table.interval))
    factors = fitted.forecast(trajectories, years, table.year_starts, by_cell=True)
    labels = {"trajectory": tuple(trajectories), **table.labels}
    exposure = np.array(1.0)
    if factors.kind == "rate":
        if table.exposure is None:
            raise refuse(fitted.label, "its rates have no exposure", "Add a population to [data]")
        exposure = np.nan_to_num(table.exposure) / table.interval
    total: dict[str, Grid] = {}
    for offset in range(table.interval):
        own = _in_table(factors, table, [year + offset for year in periods], fitted.label)
        if fitted.component == "internal_migration":
            parts = _expected_moves(own, table, labels, exposure, fitted.history.regions)
        else:
            means = np.broadcast_to(product(own.grids).along(labels) * exposure, shape_of(labels))
            parts = [(table.name, Grid(labels, means))]
        for name, grid in parts:
            total[name] = Grid(grid.labels, grid.values + (total[name].values if offset else 0))
    return list(total.items())


def _in_table(factors: Factors, table: Events, years: list[int], source: str) -> Factors:
    """The factors of these years, under the table's labels for its periods and ages."""
    if extra := [name for name in ("sex", "age") if name in factors.labels.keys() - table.labels]:
        fault = f"it forecasts by {listing(extra)}, which the {table.name} table lacks"
        raise refuse(source, fault, "Score it with a table that has the same dimensions")
    whole = [name for name in table.labels if name not in (*factors.labels, "year")]
    if factors.kind == "count" and whole:
        raise refuse(source, f"its counts are not split by {listing(whole)}", "Split them")
    grids = []
    for grid in factors.grids:
        if "year" in grid.labels:
            grid = grid.select("year", years)
            grid = Grid({**grid.labels, "year": table.labels["year"]}, grid.values)
        grids.append(grid)
    if "age" in table.labels and factors.labels.get("age") != table.labels["age"]:
        grids = [_regrouped(product(grids), factors, table)]
    return replace(factors, grids=tuple(grids))


def _regrouped(grid: Grid, factors: Factors, table: Events) -> Grid:
    """For a model whose age groups are not the table's, such as given rates."""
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
    rows = grid.values[..., None, :]
    return Grid(labels, spreading.spreader(edges, profile, table.ages)(rows)[..., 0, :])


def _expected_moves(
    factors: Factors,
    table: Events,
    labels: dict[str, tuple[Any, ...]],
    exposure: Floats,
    regions: tuple[str, ...],
) -> list[tuple[str, Grid]]:
    places = dict.fromkeys(("origin", "destination"), regions)
    rest = {name: levels for name, levels in labels.items() if name in ("sex", "age")}
    head = {name: labels[name] for name in ("trajectory", "year")}
    full = head | places | rest
    if table.name == "internal_out" and exposure.ndim:
        exposure = np.expand_dims(exposure, 2)
    origin, pair, destination = (side.along(full) for side in factors.sides(regions))
    operands = (origin * exposure, pair, destination)
    axes = list(range(len(full)))

    def total(dimensions: dict[str, tuple[Any, ...]]) -> Grid:
        kept = [axis for axis, name in enumerate(full) if name in dimensions]
        terms: list[Any] = [part for operand in operands for part in (operand, axes)]
        values = np.einsum(*terms, kept, optimize=True)
        return Grid(dimensions, np.broadcast_to(values, shape_of(dimensions)))

    parts = [
        ("internal_out", total(head | {"origin": regions} | rest).rename(origin="region")),
        ("internal_in", total(head | {"destination": regions} | rest).rename(destination="region")),
    ]
    if table.name == "internal_migration":
        parts.append((table.name, total(head | places).rename(origin="region")))
    return parts
