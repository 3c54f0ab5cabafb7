"""Helpers for a model of internal migration whose cost follows the pairs that have moves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popproj.demography.history import History
from popproj.numerics.arrays import ratio
from popproj.tables.events import Events
from popproj.tables.pair_counts import PairCounts, sum_flows


class FlowTotals(NamedTuple):
    """The moves out of each region and into it, and by pair if there is a table of flows."""

    leaving: Events
    arriving: Events
    by_pair: PairCounts | None


def flow_totals(history: History) -> FlowTotals:
    """Add up internal migration by origin, by destination and by pair of regions.

    Moves within a region are left out. Blank and suppressed flows are replaced by their expected
    values. If a model reads its table only through this function, give it `takes_totals = True`, so
    that popproj need not build a grid of every pair.

    Parameters
    ----------
    history
        A history that has the table `internal_migration`, or `internal_out` and `internal_in`.

    Returns
    -------
    FlowTotals
        A named tuple of `leaving`, `arriving` and `by_pair`. The first two are `Events`,
        [year, region, ...], with any sex and age as further axes. `by_pair` has `years`, `pairs`,
        and `counts` of all ages and sexes as [year, pair]. It is None if the user gave only in and
        out totals.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.plugin import Events, History, flow_totals
    >>> regions = ("A", "B", "C")
    >>> labels = {"year": (2024,), "origin": regions, "destination": regions}
    >>> counts = np.array([[[0.0, 180, 50], [110, 0, 90], [20, 60, 0]]])
    >>> moves = Events("internal_migration", labels, counts, np.full((1, 3, 1), 10_000.0))
    >>> history = History(2025, 0.0, regions, ("female", "male"), {"internal_migration": moves})
    >>> leaving, arriving, by_pair = flow_totals(history)
    >>> arriving.counts
    array([[130., 240., 140.]])
    >>> by_pair.counts
    array([[180.,  50., 110.,  90.,  20.,  60.]])
    """
    if "internal_migration" not in history.tables:
        leaving, arriving = history.events("internal_out"), history.events("internal_in")
        return FlowTotals(
            leaving, arriving, history.pairs and _scale_to_departures(history.pairs, leaving)
        )
    flows = history.events("internal_migration")
    rows = np.flatnonzero(flows.counts)
    variances = flows.doubts[0].flat[rows] if flows.doubts else np.zeros(len(rows))
    out, into, by_pair = sum_flows(flows.labels, rows, flows.counts.flat[rows], variances)
    exposure = None if flows.exposure is None else flows.exposure[:, :, 0]
    totals = replace(flows, labels=out.labels, exposure=exposure, doubts=None)
    return FlowTotals(
        replace(totals, name="internal_out", counts=out.values),
        replace(totals, name="internal_in", counts=into.values),
        by_pair,
    )


def _scale_to_departures(recorded: PairCounts, leaving: Events) -> PairCounts:
    """Scale the pairs to the departures, which may since have been corrected or masked."""
    years, pairs = leaving.labels["year"], recorded.pairs
    counts = np.full((len(years), len(pairs.rows)), np.nan)
    for row, year in enumerate(years):
        if year in recorded.years:
            given = recorded.counts[recorded.years.index(year)]
            wanted = leaving.counts[row].reshape(pairs.regions, -1).sum(axis=1)
            totals = np.bincount(pairs.rows, given, pairs.regions).astype(float)
            # Adding 0 * wanted keeps a pair unknown where its origin's departures are.
            counts[row] = given * (ratio(wanted, totals) + 0 * wanted)[pairs.rows]
    return PairCounts(years, pairs, counts)
