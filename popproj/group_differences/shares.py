"""Shares everyone's immigrants among the groups, and pools the groups' forecasts."""

from dataclasses import replace

import numpy as np

from popproj.components.factors import Factors
from popproj.demography.history import History
from popproj.demography.subgroups import count_latest_people, find_shares, stack_events
from popproj.tables.grid import Grid, product

_RECENT_PERIODS = 5
# A group's share of arrivals is taken towards its share of the people, as if by this many more.
_PRIOR_ARRIVALS = 20.0


def share_arrivals(history: History) -> Grid:
    """Each group's share of a region's immigrants: that of recent years, or else of its people."""
    people = find_shares(count_latest_people(history, {"region": history.regions}))
    if (events := stack_events(history, "immigration")) is None:
        return people
    recent = events.in_years(events.labels["year"][-_RECENT_PERIODS:])
    counts = Grid(recent.labels, np.nan_to_num(recent.counts)).sum_to(people.labels)
    return find_shares(
        Grid(people.labels, counts.along(people.labels) + _PRIOR_ARRIVALS * people.values)
    )


def pool_groups(factors: Factors, component: str, history: History) -> Factors:
    """Everyone's forecast: the groups' counts added up, or their rates among the latest people."""
    if "subgroup" not in (labels := factors.labels):
        return factors
    grids = factors.grids
    if factors.kind == "rate":
        cells = {**labels, "region": history.regions}
        people = count_latest_people(
            history, cells, factors.age_shift, women=component == "fertility"
        )
        shares = find_shares(people)
        grids += (
            shares.rename(region="origin") if {"origin", "destination"} & {*labels} else shares,
        )
    grid = product(grids)
    return replace(factors, grids=(grid.sum_to(grid.labels.keys() - {"subgroup"}),))
