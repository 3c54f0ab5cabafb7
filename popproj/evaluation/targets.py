"""The quantities that a backtest scores, and their observed values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from popproj.demography.history import GROUP_TABLES, History
from popproj.demography.recording import stock_grid, stocks_by_year
from popproj.errors import listing, refuse
from popproj.numerics.arrays import Floats
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid, all_pairs
from popproj.tables.table import Table

_OPEN_AGE = 85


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
        net = compute_net_migration(arriving.observed, leaving.observed)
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
    is_move = all_pairs(("origin", "destination"), grid.labels["origin"]).along(grid.labels)
    flows = Grid(grid.labels, np.where(is_move, grid.values, 0))
    yield "internal_out", flows.sum_to(grid.labels.keys() - {"destination"}).rename(origin="region")
    yield "internal_in", flows.sum_to(grid.labels.keys() - {"origin"}).rename(destination="region")
    yield name, grid.sum_to(grid.labels.keys() - {"sex", "age"}).rename(origin="region")


def compute_net_migration(arriving: Grid, leaving: Grid) -> Grid | None:
    """Subtract emigration from immigration, in the years that both have. None if there are none."""
    years = [year for year in arriving.labels["year"] if year in leaving.labels["year"]]
    if not years:
        return None
    kept = {"trajectory", "year", "region"} & arriving.labels.keys() & leaving.labels.keys()
    gained, lost = (grid.select("year", years).sum_to(kept) for grid in (arriving, leaving))
    return Grid(gained.labels, gained.values - lost.values)
