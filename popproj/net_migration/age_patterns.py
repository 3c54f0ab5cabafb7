"""Corrects the forecast age pattern of net migration by the models' errors in the latest years.

Each gross flow's model smooths its own table. That can distort the net, which is a small difference
between large flows. So each forecast is applied to the past population and compared with the
recorded counts, and the errors of all flows are added up into an error of the net.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from popproj.components.factors import Factors
from popproj.demography.flow_tables import sum_moves
from popproj.demography.history import TABLES_OF, History
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.sparse_matrices import Matrices, SparseMatrices
from popproj.tables.events import Events
from popproj.tables.grid import Grid, SparseGrid, product, shape_of

# The years in which a past year's weight halves, and the share of a correction left a year later.
_HALF_LIFE, _FADE = 1.5, 0.88
_GROUP_EDGES = frozenset(range(0, 86, 5))
_CELLS = ("region", "sex", "age")


class _Flow(NamedTuple):
    """Arrivals (`sign` 1) or departures (-1), by [period, region, sex, age] of their table.

    `expected` are the counts that the forecast would give the people of each period.
    """

    component: str
    place: str
    sign: int
    table: Events
    counts: Floats
    expected: Floats


@dataclass(frozen=True)
class AgePatterns:
    """For each component, the logs of the factors that correct its first year."""

    logs: dict[str, list[Grid]]

    @classmethod
    def of(
        cls,
        history: History,
        forecasts: Mapping[str, list[Factors]],
        dispersions: Mapping[str, float],
    ) -> "AgePatterns":
        """Compare the history with a sample of each component's forecast of the first years.

        `dispersions` has the variance of each component's counts, over that of Poisson ones.
        """
        if any("subgroup" in first.labels for first, *_ in forecasts.values()):
            return cls._of_groups(history, forecasts, dispersions)
        for component, (first, *_) in forecasts.items():
            events = next(filter(None, map(history.tables.get, TABLES_OF[component])), None)
            if events is None:
                return cls({})
            cells = [
                {name: each.labels.get(name) for name in _CELLS[1:]} for each in (events, first)
            ]
            if cells[0] != cells[1] or None in cells[0].values():
                return cls({})
        flows = list(_list_flows(history, forecasts))
        table = flows[0].table
        is_kept = [age in _GROUP_EDGES for age in table.ages.lower[1:]]
        edges = np.array([0, *table.age_edges[1:-1][is_kept], np.inf])
        abroad, within = _estimate_log_factors(flows, edges, dispersions)
        logs: dict[str, list[Grid]] = {}
        for flow in flows:
            values = within if flow.component == "internal_migration" else abroad
            labels = {flow.place: history.regions, "sex": history.sexes}
            labels["age"] = flow.table.labels["age"]
            by_age = flow.sign * values @ _age_shares(flow.table, edges).T
            logs.setdefault(flow.component, []).append(Grid(labels, by_age))
        return cls(logs)

    @classmethod
    def _of_groups(
        cls,
        history: History,
        forecasts: Mapping[str, list[Factors]],
        dispersions: Mapping[str, float],
    ) -> "AgePatterns":
        """Compare each group's forecasts with its own history."""
        logs: dict[tuple[str, int], Grid] = {}
        for index, (group, past) in enumerate(history.subgroups.items()):
            sample = {
                name: [part.of_group(group) for part in parts] for name, parts in forecasts.items()
            }
            for component, grids in cls.of(past, sample, dispersions).logs.items():
                for side, grid in enumerate(grids):
                    (place, regions), *cells = grid.labels.items()
                    labels = {place: regions, "subgroup": history.groups, **dict(cells)}
                    whole = logs.setdefault(
                        (component, side), Grid(labels, np.zeros(shape_of(labels)))
                    )
                    whole.values[:, index] = grid.values
        return cls({name: [logs[key] for key in logs if key[0] == name] for name in forecasts})

    def correct(self, component: str, factors: Factors, years: tuple[int, ...]) -> Factors:
        """Correct a forecast of the years from the base year on."""
        for grid in self.logs.get(component, ()):
            logs = np.multiply.outer(_FADE ** np.arange(len(years)), grid.values)
            correction = Grid({"year": years, **grid.labels}, np.exp(logs))
            factors = replace(factors, grids=(correction, *factors.grids))
        return factors


def _mean(grids: list[Grid], dimensions: tuple[str, ...]) -> Floats:
    """The mean over trajectories and years, with equal weight for each part of a sample."""
    parts = [grid.along(("trajectory", "year", *dimensions)).mean(axis=(0, 1)) for grid in grids]
    return np.asarray(np.mean(parts, axis=0))


def _mean_pairs(grids: list[Grid]) -> Matrices:
    """The same for a factor of pairs. Sparse ones have one list of pairs, and stay sparse."""
    if sparse := [grid.by_year for grid in grids if isinstance(grid, SparseGrid)]:
        parts = zip(*((each.listed, each.left, each.right) for each in sparse), strict=True)
        return SparseMatrices(sparse[0].pairs, *(np.mean(part, axis=(0, 1, 2)) for part in parts))
    totals = [grid.sum_to(grid.labels.keys() - _CELLS) for grid in grids]
    return _mean(totals, ("origin", "destination"))


def _read_exposure(events: Events, history: History) -> Floats:
    """A table's person-years, [period, region, sex, age], with 0 where they are unknown."""
    assert events.exposure is not None
    shape = (len(events.times), len(history.regions), len(history.sexes), -1)
    return np.nan_to_num(events.exposure).reshape(shape)


def _list_flows(history: History, forecasts: Mapping[str, list[Factors]]) -> Iterator[_Flow]:
    for name, sign in (("immigration", 1), ("emigration", -1)):
        if sample := forecasts.get(name):
            events = history.tables[name]
            exposure = _read_exposure(events, history)
            expected = _mean([product(part.grids) for part in sample], _CELLS) * (
                exposure if sample[0].kind == "rate" else events.interval * (exposure > 0)
            )
            counts = events.counts.reshape(exposure.shape)
            yield _Flow(name, "region", sign, events, counts, expected)
    if sample := forecasts.get("internal_migration"):
        yield from _list_internal_flows(history, sample)


def _list_internal_flows(history: History, sample: list[Factors]) -> Iterator[_Flow]:
    """Yield the moves into each region, and then those out of it."""
    sides = zip(*(part.migration_factors(history.regions) for part in sample), strict=True)
    origins, pairs, destinations = map(list, sides)
    origin = _mean(origins, ("origin", "sex", "age"))
    pair = _mean_pairs(pairs)
    destination = _mean(destinations, ("destination", "sex", "age"))
    if "internal_migration" in history.tables:
        events = history.tables["internal_migration"]
        arriving, leaving = sum_moves(events.counts, 1), sum_moves(events.counts, 2)
    else:
        events = history.tables["internal_out"]
        arriving, leaving = history.tables["internal_in"].counts, events.counts
    senders = origin * _read_exposure(events, history)
    gathered = pair.mT @ senders.reshape(*senders.shape[:2], -1)
    expected = destination * gathered.reshape(senders.shape)
    yield _Flow("internal_migration", "destination", 1, events, arriving, expected)
    attraction = pair @ destination.reshape(len(destination), -1)
    expected = senders * attraction.reshape(destination.shape)
    yield _Flow("internal_migration", "origin", -1, events, leaving, expected)


def _age_shares(events: Events, edges: Floats) -> Floats:
    """The share of each of a table's age groups that lies between each two edges."""
    bounds = events.age_edges
    return np.diff(((edges - bounds[:-1, None]) / np.diff(bounds)[:, None]).clip(0, 1))


def _measure_recent_errors(flow: _Flow, edges: Floats) -> Floats:
    """A flow's recent size, its errors and their Poisson variance, [3, region, sex, group].

    They are in people a year. Each period's total is taken as known, since it is forecast apart.
    """
    events = flow.table
    is_used = np.isfinite(flow.counts) & (flow.expected > 0)
    is_used &= np.array(events.labels["year"])[:, None, None, None] >= max(events.breaks, default=0)
    counts, expected = (
        np.where(is_used, cells, 0) @ _age_shares(events, edges)
        for cells in (flow.counts, flow.expected)
    )
    expected *= ratio(*(cells.sum(axis=(2, 3), keepdims=True) for cells in (counts, expected)))
    weights = 0.5 ** ((events.times[-1] - events.times) / _HALF_LIFE)[:, None] * is_used.any((2, 3))
    weights = ratio(weights, weights.sum(axis=0) * events.interval)[..., None, None]
    size = (counts + expected) / 2
    return np.asarray(
        np.sum([weights * size, weights * (counts - expected), weights**2 * size], axis=1)
    )


def _estimate_log_factors(
    flows: list[_Flow], edges: Floats, dispersions: Mapping[str, float]
) -> tuple[Floats, Floats]:
    """The logs of the factors that multiply arrivals and divide departures: abroad, and internal.

    The country's error is put down to international migration. What is left of a region's error is
    shared among all of its flows.
    """
    sizes, errors, noises = np.stack(
        [_measure_recent_errors(flow, edges) for flow in flows], axis=1
    )
    error = np.tensordot([flow.sign for flow in flows], errors, 1)
    noise = np.tensordot([dispersions[flow.component] for flow in flows], noises, 1)
    abroad = sizes[[flow.component != "internal_migration" for flow in flows]].sum(axis=0)
    turnover = sizes.sum(axis=0)
    whole = [cells.sum(axis=0, keepdims=True) for cells in (error, noise, abroad)]
    national = _shrink(*whole)
    regional = _shrink(error - ratio(whole[0], whole[2]) * abroad, noise, turnover)
    return national + regional, regional


def _shrink(error: Floats, noise: Floats, size: Floats) -> Floats:
    """The error as a share of `size`, shrunk to zero as far as noise explains it at that age."""
    excess, total = (
        uniform_filter1d(cells.sum(axis=(0, 1)), 3)
        for cells in (ratio(error**2 - noise, size), size)
    )
    signal = np.maximum(ratio(excess, total), 0) * size**2
    return (ratio(error, size) * ratio(signal, signal + noise)).clip(-1, 1)
