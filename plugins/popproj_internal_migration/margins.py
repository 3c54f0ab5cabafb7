"""Splits internal migration into three tables: departures, arrivals and totals by pair.

Movers from o choose d in proportion to `affinity[o, d] * attraction[d, sex, age, year]`. The
exposure of a table of arrivals or pairs is the count to expect if its factor were one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popproj.plugin import Events, History, PairList, SparseMatrices, flow_totals
from popproj_internal_migration.choices import Choices, Floats

_ROUNDS = 50
# Pseudo-moves that shrink a sparse cell's attraction towards its region's, in the exposures only.
_PRIOR_MOVES = 5.0


class MigrationMargins(NamedTuple):
    """The tables to which leaving, attraction and affinity are fitted, and the pairs of the last.

    `pairs` is None with only in and out totals. `arriving` is None too if there are no moves, or if
    there are only two regions and so no choice of destination.
    """

    choices: Choices
    leaving: Events
    arriving: Events | None = None
    pairs: Events | None = None


def split_margins(history: History, rounds: int = _ROUNDS) -> MigrationMargins:
    """Split a history's internal migration into its margins, each with its exposure.

    The exposures come from so many `rounds` of proportional fitting.
    """
    (leaving, arriving, by_pair), regions = flow_totals(history), len(history.regions)
    choices, counts = Choices(PairList(regions, *np.zeros((2, 0), np.int64))), None
    if regions <= 2 or not np.nansum(leaving.counts):
        return MigrationMargins(choices, leaving)
    if by_pair and (sparse := by_pair.if_sparse()):
        choices, counts = Choices.among_listed(sparse.pairs, sparse.counts), sparse.counts
    elif by_pair:
        choices = Choices(PairList(regions, *map(np.array, np.nonzero(1 - np.eye(regions)))))
        listed = SparseMatrices(
            by_pair.pairs, by_pair.counts, *np.zeros((2, len(by_pair.years), regions))
        )
        counts = np.asarray(listed)[:, choices.pairs.rows, choices.pairs.columns]
    choices, expected_arrivals, expected_pairs = _fit_exposures(
        leaving, arriving, choices, counts, rounds
    )
    arriving = replace(arriving, exposure=expected_arrivals.reshape(arriving.counts.shape))
    if counts is None:
        return MigrationMargins(choices, leaving, arriving)
    labels = {"year": leaving.labels["year"], "pair": tuple(range(counts.shape[1]))}
    pairs = replace(
        leaving,
        name="internal_migration",
        labels=labels,
        counts=counts,
        exposure=expected_pairs,
        doubts=None,
    )
    return MigrationMargins(choices, leaving, arriving, pairs)


def _fit_exposures(
    leaving: Events, arriving: Events, choices: Choices, flows: Floats | None, rounds: int
) -> tuple[Choices, Floats, Floats]:
    """Find the exposures of arrivals and of pairs by proportional fitting.

    They are [year, destination, cell] and [year, pair], as `flows` are. A cell is a sex and age.
    """
    years, regions = leaving.counts.shape[:2]
    movers = _fill_unknown_totals(leaving.counts.reshape(years, regions, -1))
    arrivals = _fill_unknown_totals(arriving.counts.reshape(years, regions, -1))
    affinity = choices.as_matrices(np.ones(len(choices.pairs.rows)))
    attraction = np.ones_like(arrivals)
    for _ in range(rounds):
        expected_arrivals = affinity.mT @ (movers / (affinity @ attraction))
        overall = (arrivals.sum(axis=(0, 2)) + 0.5) / (expected_arrivals.sum(axis=(0, 2)) + 0.5)
        attraction = (arrivals + _PRIOR_MOVES) / (
            expected_arrivals + _PRIOR_MOVES / overall[:, None]
        )
        attraction /= attraction.mean(axis=1, keepdims=True)
        if flows is not None:
            choices = replace(choices, attraction=attraction.mean(axis=(0, 2)))
            expected = choices.dot_products(movers / (affinity @ attraction), attraction)
            known = np.where(np.isnan(flows), 0, expected).sum(axis=0)
            ratios = (np.nansum(flows, axis=0) + 0.5) / (known + 0.5)
            affinity = choices.as_matrices(_remove_main_effects(ratios, choices.pairs))
    movers_per_weight = movers / (affinity @ attraction)
    by_pair = (
        np.zeros((years, 0))
        if flows is None
        else choices.dot_products(movers_per_weight, attraction)
    )
    return choices, affinity.mT @ movers_per_weight, by_pair


def _remove_main_effects(affinity: Floats, pairs: PairList) -> Floats:
    """Divide out the effects of origins and destinations, leaving geometric means near one."""
    logs = np.log(affinity)
    for places in (pairs.columns, pairs.rows):
        logs -= np.bincount(places, logs)[places] / np.bincount(places)[places]
    return np.asarray(np.exp(logs))


def _fill_unknown_totals(counts: Floats) -> Floats:
    """Replace an unknown total by its mean over the known years, for the exposures only."""
    known = np.maximum(np.isfinite(counts).sum(axis=0), 1)
    return np.where(np.isnan(counts), np.nansum(counts, axis=0) / known, counts)
