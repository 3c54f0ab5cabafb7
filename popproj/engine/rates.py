"""The rates of one step, and of its halves. Cell arrays are [trajectory, region, sex, age].

With groups, the axis of the sexes has each group's sexes in turn. Moves between regions then stay
within a group, and the work is in proportion to the groups.

Every matrix product has the trajectory as a batch axis, so that a trajectory is the same to the
last bit in any chunk. Arrays are whole and contiguous, as the compiled loops need.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.sparse_matrices import Matrices, SparseMatrices, list_all_pairs


@dataclass(frozen=True)
class Moves:
    """The rates of internal migration, as a product of three factors.

    The rate from o to d is `origin[o] * pair[o, d] * destination[d]`. `pair` is [trajectory,
    origin, destination] and zero on its diagonal. For rates that have no such factors it also has
    the axes [sex, age]. Among many regions it may be sparse.
    """

    origin: Floats
    pair: Matrices
    destination: Floats

    @cached_property
    def leaving(self) -> Floats:
        """The rate of leaving each cell for any other region."""
        return self.origin * _multiply_by_pairs(self.pair, self.destination)

    @cached_property
    def reverse_pair(self) -> Matrices:
        return self.pair.mT if isinstance(self.pair, SparseMatrices) else self.pair.swapaxes(1, 2)

    @property
    def listed_departures(self) -> SparseMatrices:
        """The pairs as the compiled loops take them, whose `listed` is [trajectory, pair, cell]."""
        return _list_pairs(self.pair)

    def gather(self, senders: Floats) -> Floats:
        """For each destination, the sum over origins of `senders` times `pair`."""
        return _multiply_by_pairs(self.reverse_pair, senders)

    def arriving(self, exposure: Floats) -> Floats:
        """The moves into each cell, given the person-years lived in all."""
        return self.destination * self.gather(self.origin * exposure)

    def flows(self, exposure: Floats) -> Floats:
        """The moves of all ages, [trajectory, sex, origin, destination]."""
        senders, pair = self.origin * exposure, np.asarray(self.pair)
        if pair.ndim > 3:
            flows = np.vecdot(senders[:, :, None] * pair, self.destination[:, None])
            return np.asarray(np.moveaxis(flows, 3, 1))
        return pair[:, None] * (senders.swapaxes(1, 2) @ np.moveaxis(self.destination, 1, 3))

    def map_ages(self, change: Callable[[Floats], Floats]) -> "Moves":
        pair = self.pair if self.pair.ndim == 3 else change(np.asarray(self.pair))
        return Moves(change(self.origin), pair, change(self.destination))


@dataclass(frozen=True)
class GroupChanges:
    """The rates of changing group, for the pairs of groups that have any.

    `pairs` is [pair, old and new group], and `rates` is [trajectory, region, pair, sex, age].
    """

    groups: int
    pairs: Integers
    rates: Floats

    @cached_property
    def leaving(self) -> Floats:
        """The rate of leaving each cell for any other group."""
        return self.sum_by_group(self.rates, 0)

    def arriving(self, exposure: Floats) -> Floats:
        """The changes into each cell, given the person-years lived in all."""
        return self.sum_by_group(self.rates * self.of_old_group(exposure), 1)

    def of_old_group(self, cells: Floats) -> Floats:
        """Give each pair the cells of its old group. Any axis of `cells` may have length one."""
        if cells.shape[-2] == 1:
            return cells[..., None, :]
        return split_groups(cells, self.groups).take(self.pairs[:, 0], axis=-3)

    def sum_by_group(self, by_pair: Floats, side: int) -> Floats:
        """Add up [..., pair, sex, age] into the cells of the old group (0) or the new (1)."""
        *outer, _, sexes, ages = by_pair.shape
        sums = np.zeros((*outer, self.groups, sexes, ages))
        for index, group in enumerate(self.pairs[:, side]):
            sums[..., group, :, :] += by_pair[..., index, :, :]
        return sums.reshape(*outer, -1, ages)

    def by_groups(self, by_pair: Floats) -> Floats:
        """Turn [trajectory, region, pair, ...] into [trajectory, region, old, new group, ...]."""
        table = np.zeros((*by_pair.shape[:2], self.groups, self.groups, *by_pair.shape[3:]))
        table[:, :, self.pairs[:, 0], self.pairs[:, 1]] = by_pair
        return table

    def scaled(self, factor: Floats) -> "GroupChanges":
        return replace(self, rates=self.rates * self.of_old_group(factor))


@dataclass(frozen=True)
class Rates:
    """The rates of every component.

    All are per person-year, except `arrivals`, which is immigrants a year. `admission` is
    immigrants per person-year of residents. `fertility` is zero for men. `sex_shares` is each
    sex's share of births, by the mother's age, and broadcasts to the cells. None means the run's.

    `child_groups`, [trajectory, region, mother's group, child's group, mother's age], are shares of
    births. None means that children are in their mothers' groups.
    """

    fertility: Floats
    mortality: Floats
    emigration: Floats
    admission: Floats
    arrivals: Floats
    moves: Moves
    sex_shares: Floats | None = None
    groups: int = 1
    changes: GroupChanges | None = None
    child_groups: Floats | None = None

    @cached_property
    def exits(self) -> Floats:
        exits = self.mortality + self.emigration + self.moves.leaving
        return exits + self.changes.leaving if self.changes else exits

    def sum_children(self, by_mother: Floats) -> Floats:
        """Give each cell the children of both sexes of its group, by the mother's age."""
        if self.groups == 1:
            return np.asarray(by_mother.sum(axis=2, keepdims=True))
        children = split_groups(by_mother, self.groups).sum(axis=3)
        if self.child_groups is not None:
            children = (children[:, :, :, None] * self.child_groups).sum(axis=2)
        return np.asarray(children.repeat(by_mother.shape[2] // self.groups, axis=2))

    def of(self, component: str) -> Floats:
        """The rate by cell: of leaving for internal migration, and of admission for immigration."""
        if component == "internal_migration":
            return self.moves.leaving
        if component == "subgroup_change":
            return self.changes.leaving if self.changes else np.zeros(self.mortality.shape)
        rate: Floats = getattr(self, "admission" if component == "immigration" else component)
        return rate

    def with_rate(self, component: str, rate: Floats) -> "Rates":
        """Replace the rate of fertility, mortality or emigration."""
        values: dict[str, Any] = {component: rate}
        return replace(self, **values)

    def with_first_group_mortality(self, rate: Floats) -> "Rates":
        mortality = self.mortality.copy()
        mortality[..., 0] = rate
        return replace(self, mortality=mortality)

    def blended(self, other: "Rates", share: float) -> "Rates":
        """Move a `share` of the way to other rates that have the same `pair` and `destination`."""

        def blend(first: Floats, second: Floats) -> Floats:
            return first if first is second else first + share * (second - first)

        names = ("fertility", "mortality", "emigration", "admission", "arrivals")
        cells: dict[str, Any] = {n: blend(getattr(self, n), getattr(other, n)) for n in names}
        origin = blend(self.moves.origin, other.moves.origin)
        rates = replace(self, **cells, moves=replace(self.moves, origin=origin))
        if not (self.changes and other.changes):
            return rates
        changes = replace(self.changes, rates=blend(self.changes.rates, other.changes.rates))
        return replace(rates, changes=changes)

    def scaled(self, component: str, factor: Floats) -> "Rates":
        if component == "internal_migration":
            return replace(self, moves=replace(self.moves, origin=self.moves.origin * factor))
        if component == "subgroup_change":
            return replace(self, changes=self.changes and self.changes.scaled(factor))
        names = ("admission", "arrivals") if component == "immigration" else (component,)
        values: dict[str, Any] = {name: getattr(self, name) * factor for name in names}
        return replace(self, **values)

    def map_ages(self, change: Callable[[Floats], Floats]) -> "Rates":
        """Apply one change to the age axis of every rate. The shares of births are left out."""
        cells = (self.fertility, self.mortality, self.emigration, self.admission, self.arrivals)
        fertility, mortality, emigration, admission, arrivals = map(change, cells)
        moves = self.moves.map_ages(change)
        changes = self.changes and replace(self.changes, rates=change(self.changes.rates))
        return Rates(
            fertility, mortality, emigration, admission, arrivals, moves, None, self.groups, changes
        )


@dataclass(frozen=True)
class HalfStepRates:
    """The rates before and after everyone moves up an age group.

    They are one object, unless rates are given by cohort: an age then has two cohorts in a step.
    """

    early: Rates
    late: Rates

    @property
    def are_same(self) -> bool:
        return self.early is self.late

    def map(self, change: Callable[[Rates], Rates]) -> "HalfStepRates":
        early = change(self.early)
        return HalfStepRates(early, early if self.are_same else change(self.late))

    def mean(self, rate: Callable[[Rates], Floats]) -> Floats:
        """The mean of a rate over the two halves, which is the rate by age at the event."""
        return rate(self.early) if self.are_same else (rate(self.early) + rate(self.late)) / 2

    def of(self, component: str) -> Floats:
        return self.mean(lambda rates: rates.of(component))

    def scaled(self, component: str, factor: Floats) -> "HalfStepRates":
        return self.map(lambda rates: rates.scaled(component, factor))


def split_groups(cells: Floats, groups: int) -> Floats:
    """View [..., each group's sexes, age] as [..., group, sex, age]."""
    return cells.reshape(*cells.shape[:-2], groups, -1, cells.shape[-1])


def _rows(cells: Floats) -> Floats:
    return np.ascontiguousarray(cells).reshape(*cells.shape[:2], -1)


def _list_pairs(pair: Matrices) -> SparseMatrices:
    if isinstance(pair, SparseMatrices):
        return replace(pair, listed=pair.listed[..., None])
    pairs, none = list_all_pairs(pair.shape[1]), np.zeros(pair.shape[:2])
    listed = pair.reshape(*pair.shape[:3], -1)[:, pairs.rows, pairs.columns]
    return SparseMatrices(pairs, np.ascontiguousarray(listed), none, none)


def _multiply_by_pairs(pair: Matrices, cells: Floats) -> Floats:
    """For each region i, the sum over regions j of `pair[i, j] * cells[j]`."""
    if pair.ndim > 3:
        return np.asarray((np.asarray(pair) * cells[:, None]).sum(axis=2))
    return (pair @ _rows(cells)).reshape(cells.shape)
