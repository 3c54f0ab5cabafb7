"""Compares each group's events with those that it would have at everyone's rates."""

import numpy as np

from popproj.demography.history import ARRIVAL_TABLES, TABLES_OF, History
from popproj.demography.subgroups import find_shares, stack_events
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid, shape_of
from popproj.tables.schemas import COMPONENTS

_CELLS = ("year", "region", "subgroup", "sex", "age")
_RECENT_PERIODS, _ROUNDS = 10, 30
_AGE_EDGES = frozenset(range(0, 86, 5))
# In the first guess, a group is taken towards everyone as if it had this many more events.
_PRIOR_EVENTS = 2.0
# A dispersion is taken towards 1, as if by this many more pairs of periods.
_PRIOR_PAIRS = 2.0


def list_compared_tables(history: History, component: str) -> tuple[str, ...]:
    """The tables that say how the groups differ in a component. There may be none."""
    names, groups = TABLES_OF[component], history.subgroups.values()
    if len(groups) < 2 or component not in COMPONENTS:
        return ()
    if not any((each.tables.keys() & names) - each.shared_out for each in groups):
        return ()
    return ("internal_out", "internal_in") if component == "internal_migration" else names


def compare_groups(history: History, name: str) -> Events | None:
    """A table's recent counts, whose rates are each group's relative to the others'.

    Its dimension `region` has each region's groups in turn, and `subgroup` groups those. The counts
    of each are divided by its own dispersion. It is None if there are no events.
    """
    if (events := stack_events(history, name)) is None or events.exposure is None:
        return None
    people = np.nan_to_num(events.exposure)
    if name in ARRIVAL_TABLES:
        # Those who arrive were not at risk here, so only the group's presence in the region counts.
        present = Grid(events.labels, people).sum_to(_CELLS[:3])
        people = find_shares(present, of_arrivals=True).along(events.labels)
    is_known = np.isfinite(events.counts) & (people > 0)
    counts, people = (
        Grid(events.labels, np.where(is_known, cells, 0)).along(_CELLS)
        for cells in (events.counts, people)
    )
    periods = np.flatnonzero(counts.sum(axis=(1, 2, 3, 4)))[-_RECENT_PERIODS:]
    if not len(periods):
        return None
    # Time runs on to the table's end, where the forecast starts.
    counts, people = counts[periods[0] :], people[periods[0] :]
    places = range(counts.shape[1] * counts.shape[2])
    labels = {"year": events.labels["year"][periods[0] :], "region": tuple(places)}
    both = np.array([counts, _expect_counts(counts, people)])
    if name == "internal_in":
        both = both.sum(axis=(-2, -1))
    elif "sex" in events.labels:
        labels["sex"] = events.labels["sex"]
    if name != "internal_in" and "age" in events.labels:
        edges = events.ages.edges
        starts = [at for at, age in enumerate(edges[:-1]) if not at or age in _AGE_EDGES]
        labels["age"] = AgeGroups((*(edges[at] for at in starts), edges[-1])).labels
        both = np.add.reduceat(both, starts, axis=-1)
    both = both.reshape(2, *shape_of(labels))
    counts, expected = both / _estimate_dispersions(*both)
    return Events(
        f"{name} by subgroup",
        labels,
        counts,
        expected,
        events.year_starts,
        events.interval,
        events.age_shift,
        {"subgroup": ("region", tuple(place % len(history.groups) for place in places))},
    )


def _expect_counts(counts: Floats, people: Floats) -> Floats:
    """Each group's events at the rate that is common to a cell's groups. Arrays are `_CELLS`.

    A cell's crude rate would not do, since it depends on which groups live there. So the common
    rate is found together with a first guess of each group's relative rate in the country.
    """
    total, relative = counts.sum(axis=2, keepdims=True), np.ones(())
    for _ in range(_ROUNDS):
        expected = people * ratio(total, (people * relative).sum(axis=2, keepdims=True))
        observed, predicted = (
            cells.sum(axis=(0, 1, 3), keepdims=True) for cells in (counts, expected)
        )
        relative = (observed + _PRIOR_EVENTS) / (predicted + _PRIOR_EVENTS)
    return expected


def _estimate_dispersions(counts: Floats, expected: Floats) -> Floats:
    """How much more than Poisson counts each place's vary between periods. Axis 1 is the place.

    A small group's rates can be erratic, as when its stocks are rounded. With one noise for all,
    the large groups' forecasts would be as erratic.
    """
    sums, share = counts[:-1] + counts[1:], ratio(expected[:-1], expected[:-1] + expected[1:])
    variances = sums * share * (1 - share)
    within = (0, *range(2, counts.ndim))
    squares, pairs = (
        cells.sum(axis=within, keepdims=True) + _PRIOR_PAIRS
        for cells in (ratio((counts[:-1] - sums * share) ** 2, variances), variances > 0)
    )
    return np.asarray(np.maximum(squares / pairs, 1))
