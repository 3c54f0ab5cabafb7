"""Sets the groups' stocks and tables side by side, and finds each group's share of everyone."""

from dataclasses import replace

import numpy as np

from popproj.demography.flow_tables import sum_known
from popproj.demography.graduation import graduate
from popproj.demography.history import History
from popproj.demography.spreading import cover_all_ages
from popproj.numerics.arrays import ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import DIMENSIONS, Grid, Labels, shape_of

# The weights of a group's regional and national shares in its share of a cell's arrivals. They let
# it arrive at an age, or in a region, where it has nobody yet.
_REGIONAL_WEIGHT, _NATIONAL_WEIGHT = 0.09, 0.01


def stack_stocks(history: History) -> Grid:
    """The groups' stocks, with the dimension `subgroup`."""
    grids = [each.population for each in history.subgroups.values() if each.population]
    labels = _with_groups(grids[0].labels, history.groups)
    return Grid(labels, np.stack([grid.values for grid in grids], list(labels).index("subgroup")))


def stack_events(history: History, name: str) -> Events | None:
    """The groups' tables of this name, with the dimension `subgroup`. None if none has it.

    Origin-destination flows serve as internal_in and internal_out. A group's counts are unknown in
    the years that it lacks, and throughout if its table was recorded in other cells.
    """
    tables = [find_regional_table(each, name) for each in history.subgroups.values()]
    if not (found := [events for events in tables if events]):
        return None
    model = max(found, key=lambda events: np.nansum(events.usable_exposure))

    def describe(events: Events) -> object:
        return {**events.labels, "year": ()}, events.year_starts, events.interval, events.age_shift

    alike = [
        events if events and describe(events) == describe(model) else None for events in tables
    ]
    years = sorted({year for events in alike if events for year in events.labels["year"]})
    counts, exposure = np.full((2, len(tables), len(years), *model.counts.shape[1:]), np.nan)
    for index, events in enumerate(alike):
        if events:
            rows = np.searchsorted(years, events.labels["year"])
            counts[index, rows], exposure[index, rows] = events.counts, events.exposure
    labels = _with_groups({**model.labels, "year": tuple(years)}, history.groups)
    counts, exposure = (
        np.moveaxis(cells, 0, list(labels).index("subgroup")) for cells in (counts, exposure)
    )
    return replace(model, labels=labels, counts=counts, exposure=exposure, doubts=None)


def find_regional_table(history: History, name: str) -> Events | None:
    """A table, or for internal_in and internal_out the totals of any origin-destination flows."""
    flows = history.tables.get("internal_migration")
    if flows is None or not name.startswith("internal"):
        return history.tables.get(name)
    assert flows.exposure is not None
    counts = sum_known(flows.counts, 2 if name == "internal_out" else 1)
    labels = Grid(flows.exposure_labels, counts).rename(origin="region").labels
    return replace(
        flows,
        name=name,
        labels=labels,
        counts=counts,
        exposure=flows.exposure[:, :, 0],
        doubts=None,
    )


def count_latest_people(
    history: History, labels: Labels, age_shift: float = 0.0, *, women: bool = False
) -> Grid:
    """The groups' latest stocks, in those of region, sex and age that `labels` has.

    `age_shift` is as for a table of events. With `women`, only possible mothers are counted.
    """
    stocks = stack_stocks(history)
    if women and "sex" in stocks.labels:
        stocks = stocks.select("sex", ["female"])
    cells: dict[str, tuple[str, ...]] = {
        name: labels[name] for name in ("region", "sex") if name in labels.keys() & stocks.labels
    }
    people = np.nan_to_num(stocks.sum_to(["year", "subgroup", "age", *cells]).values[-1])
    if "age" in labels and "age" in stocks.labels:
        wanted = AgeGroups.from_labels(labels["age"])
        edges = (wanted.of_mothers() if women else wanted).at_event(age_shift)
        singles = graduate(people, AgeGroups.from_labels(stocks.labels["age"]))
        # The mothers' outer groups do not stand for all who are younger or older.
        is_inside = (np.arange(AGE_LIMIT) >= edges[0] - 1) & (np.arange(AGE_LIMIT) < edges[-1])
        people, cells["age"] = singles @ (cover_all_ages(edges) * is_inside).T, labels["age"]
    elif "age" in stocks.labels:
        ages = AgeGroups.from_labels(stocks.labels["age"])
        people = graduate(people, ages)[..., slice(15, 50) if women else slice(None)].sum(axis=-1)
    cells = _with_groups(cells, history.groups)
    return Grid(cells, people.reshape(shape_of(cells)))


def find_shares(people: Grid, *, of_arrivals: bool = False) -> Grid:
    """Each group's share of the people in a cell. Where there is nobody, it is that of the region.

    With `of_arrivals`, it is also moved a little towards its share of the region and the country.
    """
    axis = list(people.labels).index("subgroup")
    shares = np.full(people.values.shape, 1 / len(people.labels["subgroup"]))
    wider = (("year", "subgroup"), ("year", "region", "origin", "subgroup"), tuple(people.labels))
    weights = (1e-6, _NATIONAL_WEIGHT / _REGIONAL_WEIGHT, _REGIONAL_WEIGHT + _NATIONAL_WEIGHT)
    known = Grid(people.labels, np.nan_to_num(people.values))
    for kept, weight in zip(wider, weights, strict=True):
        sums = known.sum_to(kept).along(people.labels)
        total = sums.sum(axis=axis, keepdims=True)
        narrower = ratio(sums, total) + (total == 0) * shares
        shares = narrower + of_arrivals * weight * (shares - narrower)
    return Grid(people.labels, shares)


def _with_groups(labels: Labels, groups: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    both = {**labels, "subgroup": groups}
    return {name: both[name] for name in DIMENSIONS if name in both}
