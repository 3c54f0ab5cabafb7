"""Draws where the movers of a step go, and what becomes of all who enter a cell."""

from itertools import count
from typing import NamedTuple

import numpy as np

from popproj.engine.chance_loops import scatter_movers, weigh_ways
from popproj.engine.cohorts import ExpectedStep, by_cohort
from popproj.engine.variates import (
    NOWHERE,
    derive_keys,
    draw_multinomials,
    make_scratch,
    route_people,
)
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.sparse_matrices import PairList, SparseMatrices, sum_others

MOVES, EMIGRATES, DIES, STAYS = range(4)
"""A person's outcomes. A change of group counts among the moves."""
_OUTCOMES, _SPELLS = 4, 3
_PAIRS_AT_A_TIME = 256


class DrawnMoves(NamedTuple):
    """The moves and the changes of group of one step.

    `flows` is [trajectory, group, origin, destination], and `changes` is [trajectory, region, pair
    of groups, sex, age at the end]. `by_age` has the moves out and in, as in `StepAccount.by_age`.
    """

    flows: Floats
    changes: Floats
    by_age: list[Floats]


def draw_movers(
    expected: ExpectedStep,
    keys: Integers,
    entrants: Floats,
    remaining: Floats,
    events: Floats,
    by_age: bool,
) -> DrawnMoves:
    """Follow the `entrants` and the residents who move, and add their outcomes to `events`.

    That is [trajectory, region, outcome, sex, age at the end], as is `remaining`, which has the
    running sums of an entrant's weights for the outcomes.
    """
    network, (trajectories, regions, _, ages) = _Network(expected, by_age), entrants.shape
    groups = expected.rates.early.groups
    flows = np.zeros((trajectories, groups, regions, regions))
    changed = np.zeros(network.changing.shape)
    by_spell = np.zeros((trajectories, 2 * by_age, *network.senders.shape[1:]))
    for row, key in enumerate(keys[:, None]):
        people = np.concatenate([events[row, :, MOVES], entrants[row]]).reshape(2 * regions, -1)
        drawn = flows[row], changed[row], by_spell[row]
        events[row] += network.follow(row, key, people, remaining[row], *drawn)
    if changes := expected.rates.early.changes:
        changed = changed.reshape(trajectories, regions, groups, groups, -1, ages)
        changed = changed[:, :, changes.pairs[:, 1], changes.pairs[:, 0]]
    return DrawnMoves(flows, changed, [_by_half(side, ages) for side in by_spell.swapaxes(0, 1)])


class _Network:
    """The network of `route_people`, whose nodes are each region's movers and then its entrants.

    A mover's ways are the listed pairs, and some further ones that leave the network: a change to
    each group, if people change group, and a move to any region in each spell, if pairs are sparse.
    An entrant's ways are the outcomes.
    """

    def __init__(self, expected: ExpectedStep, by_age: bool) -> None:
        early, late = expected.rates.early.moves, expected.rates.late.moves
        # A mover has a destination even where rounding has left no person-years.
        self.senders = _by_spell(
            early.origin * (expected.early + 1e-100), late.origin * (expected.late + 1e-100)
        )
        self._attraction = _by_spell(early.destination, late.destination)
        matrices = early.listed_departures
        later = matrices if early.pair is late.pair else late.listed_departures
        self._listed = _lay_out_pairs(matrices.listed, later.listed, expected.end.shape[-1])
        self._further = self.changing = _weigh_changes(expected)
        self._pull_bounds = None
        if isinstance(early.pair, SparseMatrices):
            pull = self._attraction * matrices.right[..., None, None]
            unlisted = self.senders * matrices.left[..., None, None] * sum_others(pull, 1)
            self._further = np.concatenate([self.changing, unlisted], axis=2)
            self._pull_bounds = np.zeros((len(pull), *pull.shape[2:], pull.shape[1] + 1))
            np.cumsum(np.moveaxis(pull, 1, -1), axis=-1, out=self._pull_bounds[..., 1:])
        self._lay_out_ways(matrices.pairs, self._further.shape[2], self.senders.shape[-1], by_age)

    def _lay_out_ways(self, pairs: PairList, further: int, cells: int, by_age: bool) -> None:
        self._pairs, regions = pairs, np.arange(pairs.regions)
        ends = pairs.starts[1:] + (regions + 1) * further
        self._starts = np.concatenate([[0], ends, ends[-1] + (regions + 1) * _OUTCOMES])
        self._pair_ways = np.arange(len(pairs.rows)) + pairs.rows * further
        further_ways = (ends[:, None] + np.arange(-further, 0)).ravel()
        self._outcome_ways = slice(ends[-1], None)
        self._targets = np.full(self._starts[-1], NOWHERE)
        self._targets[self._pair_ways] = pairs.regions + pairs.columns
        self._targets[self._outcome_ways][MOVES::_OUTCOMES] = regions
        # Moves are counted by cell only if their ages are wanted.
        counted = np.concatenate(
            [
                np.arange(ends[-1], self._starts[-1]),
                further_ways,
                self._pair_ways[: None if by_age else 0],
            ]
        )
        self._rows = np.full(self._starts[-1], NOWHERE)
        self._rows[counted] = np.arange(len(counted))
        self._bounds, self._counts = (
            np.empty((self._starts[-1], cells)),
            np.empty((len(counted), cells)),
        )
        self._outcomes, self._others, self._moves = np.split(
            self._counts, pairs.regions * np.array([_OUTCOMES, _OUTCOMES + further])
        )

    def follow(
        self,
        row: int,
        key: Integers,
        people: Floats,
        remaining: Floats,
        flows: Floats,
        changed: Floats,
        by_spell: Floats,
    ) -> Floats:
        """Follow one trajectory's `people`, [node, cell], and give its entrants' outcomes.

        The last three arrays are added to. `by_spell`, [out or in, region, spell, cell], may be
        empty.
        """
        pairs, bounds, counts, groups = self._pairs, self._bounds, self._counts, len(flows)
        factors = self.senders[row], self._listed[row], self._attraction[row], self._further[row]
        weigh_ways(pairs.starts, pairs.columns, *factors, bounds)
        bounds[self._outcome_ways], counts[:] = remaining.reshape(-1, people.shape[1]), 0
        entrants, totals = people[pairs.regions :], np.zeros((len(bounds), groups))
        further = self._others.reshape(self._further.shape[1:])
        for index in count(1):
            keys = derive_keys(key, index * (len(people) + 1) + np.arange(len(people) + 1))
            ways, scratch = (self._starts, self._targets, bounds), make_scratch(people.shape[1])
            route_people(keys[1:], people, *ways, totals, counts, self._rows, *scratch)
            if not further.sum():
                break
            if changed.size:
                changed += further[:, :groups]
                by_groups = further[:, :groups].reshape(pairs.regions, groups, groups, -1)
                entrants += by_groups.sum(axis=2).reshape(entrants.shape)
            if self._pull_bounds is not None:
                leaving, pull = further[:, -_SPELLS:], self._pull_bounds[row]
                _scatter(keys[:1], leaving, pull, flows, entrants, by_spell)
            further[:] = 0
        if by_spell.size:
            totals[self._pair_ways] = self._moves.reshape(
                -1, groups, people.shape[1] // groups
            ).sum(axis=-1)
            self._add_spells(row, derive_keys(key, 0), by_spell)
        flows[:, pairs.rows, pairs.columns] += totals[self._pair_ways].T
        return np.reshape(self._outcomes, remaining.shape)

    def _add_spells(self, row: int, key: Integers, by_spell: Floats) -> None:
        """Give each move of the listed pairs a spell, some pairs at a time."""
        for first in range(0, len(self._pair_ways), _PAIRS_AT_A_TIME):
            part = slice(first, first + _PAIRS_AT_A_TIME)
            ends = self._pairs.rows[part], self._pairs.columns[part]
            weights = self.senders[row, ends[0]] * self._listed[row, part]
            weights *= self._attraction[row, ends[1]]
            for spell in range(1, _SPELLS):
                weights[:, spell] += weights[:, spell - 1]
            moves = self._moves[part]
            [spells] = draw_multinomials(derive_keys(key, first), moves[None], weights[None])
            for side, regions in zip(by_spell, ends, strict=True):
                for region, moved in zip(regions, spells, strict=True):
                    side[region] += moved


def _scatter(
    key: Integers,
    leaving: Floats,
    bounds: Floats,
    flows: Floats,
    entrants: Floats,
    by_spell: Floats,
) -> None:
    """Add those `leaving`, [region, spell, cell], to the `entrants` of any other region."""
    for spell, spell_key in enumerate(derive_keys(key, np.arange(_SPELLS))):
        arriving = np.zeros(entrants.shape) if by_spell.size else entrants
        scatter_movers(spell_key, leaving[:, spell], bounds[spell], flows, arriving)
        if by_spell.size:
            entrants += arriving
            by_spell[:, :, spell] += leaving[:, spell], arriving


def _by_spell(early: Floats, late: Floats) -> Floats:
    """Lay out each half's [..., sex, age] as [..., spell, cell of the cohort]."""
    spells = np.zeros((*late.shape[:-2], _SPELLS, *late.shape[-2:]))
    spells[..., 0, :, 1:], spells[..., 1, :, -1] = early[..., :-1], early[..., -1]
    spells[..., 2, :, :] = late
    return spells.reshape(*spells.shape[:-2], late.shape[-2] * late.shape[-1])


def _by_half(spells: Floats, ages: int) -> Floats:
    """The reverse of `_by_spell`, with the half as the first axis."""
    below, oldest, late = np.moveaxis(spells.reshape(*spells.shape[:-1], -1, ages), -3, 0)
    return np.array([np.concatenate([below[..., 1:], oldest[..., -1:]], axis=-1), late])


def _lay_out_pairs(early: Floats, late: Floats, ages: int) -> Floats:
    """Turn each half's [trajectory, pair, cell or 1] into [trajectory, pair, spell, cell or 1]."""
    if late.shape[-1] == 1:
        return np.stack([early, early, late], axis=2)
    shape = (*late.shape[:2], late.shape[-1] // ages, ages)
    return _by_spell(early.reshape(shape), late.reshape(shape))


def _weigh_changes(expected: ExpectedStep) -> Floats:
    """The expected changes, [trajectory, region, new group, cell]. There may be none."""
    trajectories, regions, strata, ages = expected.end.shape
    if not (changes := expected.rates.early.changes):
        return np.zeros((trajectories, regions, 0, strata * ages))
    means = changes.by_groups(by_cohort(expected.changes_by_half())).swapaxes(2, 3)
    return np.ascontiguousarray(means).reshape(trajectories, regions, changes.groups, -1)
