"""Shares a table that has no groups among them. The account may then fit it to their stocks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from popproj.demography.history import ARRIVAL_TABLES, History
from popproj.demography.risk import Denominator
from popproj.demography.subgroups import find_shares
from popproj.numerics.arrays import Floats, fill_years, ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_YOUNG_AGE = 5
# A group's fertility is taken towards everyone's, as if it had this many more children.
_PRIOR_CHILDREN = 50.0


def find_exposure(events: Events, history: History) -> Floats:
    """The person-years that a history's stocks give the cells of a table."""
    assert history.population is not None
    return Denominator("", history.population, history.stock_date).exposure(events)


def share_out(events: Events, groups: Sequence[History], children: Grid | None) -> list[Events]:
    """Give each group its part of a table, in proportion to its people at risk.

    Births also follow any `children` that each group's women have had lately.
    """
    exposure = np.array([find_exposure(events, each) for each in groups])
    people = np.nan_to_num(np.array([fill_years(cells) for cells in exposure]))
    names = tuple(map(str, range(len(groups))))
    labels = {**events.labels} | dict.fromkeys(events.labels.keys() - events.exposure_labels, (0,))
    people_grid = Grid({"subgroup": names, **labels}, people)
    at_risk = find_shares(people_grid).values
    shares = find_shares(people_grid, of_arrivals=events.name in ARRIVAL_TABLES).values
    if children and "region" in events.labels:
        shares = shares * _compare_children(events, shares, children)
        shares = ratio(shares, shares.sum(axis=0))
    assert events.exposure is not None
    return [
        replace(events, counts=events.counts * share, exposure=events.exposure * part, doubts=None)
        for share, part in zip(shares, at_risk, strict=True)
    ]


def count_recent_children(groups: Mapping[str, History], by_mother: Events | None) -> Grid:
    """Each group's recent births in the table `by_mother`, or else its young children."""
    if by_mother:
        recent = by_mother.in_years(by_mother.labels["year"][-_YOUNG_AGE:])
        return Grid(recent.labels, np.nan_to_num(recent.counts)).sum_to(["region", "subgroup"])
    children = []
    for stocks in (each.population for each in groups.values() if each.population):
        ages = AgeGroups.from_labels(stocks.labels["age"])
        young = ages.labels[: max(sum(edge <= _YOUNG_AGE for edge in ages.edges[1:]), 1)]
        latest = stocks.select("year", stocks.labels["year"][-1:])
        children.append(latest.select("age", young).sum_to(["region"]))
    labels = {"subgroup": tuple(groups), **children[0].labels}
    return Grid(labels, np.nan_to_num([each.values for each in children]))


def _compare_children(births: Events, shares: Floats, children: Grid) -> Floats:
    """The ratio of each group's children to those that everyone's fertility would give it."""
    counted = children.along(("subgroup", "region"))
    born = np.nan_to_num(births.counts * shares)[:, -_YOUNG_AGE:].sum(axis=1)
    born = born.reshape(*counted.shape, -1).sum(axis=-1)
    expected = counted.sum(axis=0) * ratio(born, born.sum(axis=0))
    national = (counted.sum(axis=1) + _PRIOR_CHILDREN) / (expected.sum(axis=1) + _PRIOR_CHILDREN)
    relative = (counted + _PRIOR_CHILDREN * national[:, None]) / (expected + _PRIOR_CHILDREN)
    return np.asarray(relative.reshape(len(counted), 1, -1, *[1] * (births.counts.ndim - 2)))
