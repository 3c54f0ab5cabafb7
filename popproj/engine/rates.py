"""The rates of one step, and of its halves. Cell arrays are [trajectory, region, sex, age].

Every matrix product has the trajectory as a batch axis, so that a trajectory is the same to the
last bit in any chunk. Arrays are whole and contiguous, as the compiled loops need.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from popproj.numerics.arrays import Floats


@dataclass(frozen=True)
class Moves:
    """The rates of internal migration, as a product of three factors.

    The rate from o to d is `origin[o] * pair[o, d] * destination[d]`. `pair` is [trajectory,
    origin, destination] and zero on its diagonal. For rates that have no such factors it also has
    the axes [sex, age].
    """

    origin: Floats
    pair: Floats
    destination: Floats

    @cached_property
    def leaving(self) -> Floats:
        """The rate of leaving each cell for any other region."""
        return self.origin * _multiply_by_pairs(self.pair, self.destination)

    @cached_property
    def reverse_pair(self) -> Floats:
        return np.ascontiguousarray(self.pair.swapaxes(1, 2))

    def arriving(self, exposure: Floats) -> Floats:
        """The moves into each cell, given the person-years lived in all."""
        return self.destination * _multiply_by_pairs(self.reverse_pair, self.origin * exposure)

    def flows(self, exposure: Floats) -> Floats:
        """The moves of all ages, [trajectory, sex, origin, destination]."""
        senders = self.origin * exposure
        if self.pair.ndim > 3:
            return np.asarray(
                np.moveaxis(
                    np.vecdot(senders[:, :, None] * self.pair, self.destination[:, None]), 3, 1
                )
            )
        return self.pair[:, None] * (senders.swapaxes(1, 2) @ np.moveaxis(self.destination, 1, 3))

    def map_ages(self, change: Callable[[Floats], Floats]) -> "Moves":
        pair = self.pair if self.pair.ndim == 3 else change(self.pair)
        return Moves(change(self.origin), pair, change(self.destination))


@dataclass(frozen=True)
class Rates:
    """The rates of every component.

    All are per person-year, except `arrivals`, which is immigrants a year. `admission` is
    immigrants per person-year of residents. `fertility` is zero for men. `sex_shares` is each
    sex's share of births, by the mother's age, and broadcasts to the cells. None means the run's.
    """

    fertility: Floats
    mortality: Floats
    emigration: Floats
    admission: Floats
    arrivals: Floats
    moves: Moves
    sex_shares: Floats | None = None

    @cached_property
    def exits(self) -> Floats:
        return self.mortality + self.emigration + self.moves.leaving

    def of(self, component: str) -> Floats:
        """The rate by cell: of leaving for internal migration, and of admission for immigration."""
        if component == "internal_migration":
            return self.moves.leaving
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
        """The mean with other rates that have the same `pair` and `destination`, and this share."""

        def blend(first: Floats, second: Floats) -> Floats:
            return first if first is second else first + share * (second - first)

        names = ("fertility", "mortality", "emigration", "admission", "arrivals")
        cells = {name: blend(getattr(self, name), getattr(other, name)) for name in names}
        origin = blend(self.moves.origin, other.moves.origin)
        return replace(self, **cells, moves=replace(self.moves, origin=origin))

    def scaled(self, component: str, factor: Floats) -> "Rates":
        if component == "internal_migration":
            return replace(self, moves=replace(self.moves, origin=self.moves.origin * factor))
        names = ("admission", "arrivals") if component == "immigration" else (component,)
        return replace(self, **{name: getattr(self, name) * factor for name in names})

    def map_ages(self, change: Callable[[Floats], Floats]) -> "Rates":
        """Apply one change to the age axis of every rate."""
        cells = (self.fertility, self.mortality, self.emigration, self.admission, self.arrivals)
        fertility, mortality, emigration, admission, arrivals = map(change, cells)
        return Rates(
            fertility, mortality, emigration, admission, arrivals, self.moves.map_ages(change)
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


def _rows(cells: Floats) -> Floats:
    return np.ascontiguousarray(cells).reshape(*cells.shape[:2], -1)


def _multiply_by_pairs(pair: Floats, cells: Floats) -> Floats:
    """For each region i, the sum over regions j of `pair[i, j] * cells[j]`."""
    if pair.ndim > 3:
        return np.asarray((pair * cells[:, None]).sum(axis=2))
    return (pair @ _rows(cells)).reshape(cells.shape)
