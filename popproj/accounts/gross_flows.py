"""Finds the gross flows that are nearest to a first guess and have a wanted difference."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popproj.demography.history import INTERNATIONAL
from popproj.numerics.arrays import Booleans, Floats, Integers, ratio

SIGNS = {"immigration": 1, "emigration": -1, "internal_in": 1, "internal_out": -1}
INTERNAL = ("internal_in", "internal_out")
_ROUNDS, _ROUNDS_OF_TOTALS = 30, 10
# A move changes two regions at once, so full steps would overshoot where regions are few.
_DAMPING = 0.7
_LARGEST_STEP = 4.0


def net_multiplier(arrivals: Floats, departures: Floats, net: Floats) -> Floats:
    """The k at which `arrivals * k - departures / k` is `net`, or as near as a flow of 0 allows."""
    root = np.sqrt(net**2 + 4 * arrivals * departures)
    # Each form avoids the subtraction of nearly equal numbers.
    top = np.where(net > 0, net + root, 2 * departures)
    bottom = np.where(net > 0, 2 * arrivals, root - net)
    return np.asarray((top + 1e-30) / (bottom + 1e-30))


def net_of(flows: Mapping[str, Floats]) -> Floats:
    """Arrivals less departures, over these flows."""
    return np.asarray(sum(SIGNS[name] * counts for name, counts in flows.items()))


class RecordedCells(NamedTuple):
    """The cells in which a flow was recorded, and whose totals are therefore kept.

    `starts` has each group's first age. `is_known` is [year, region].
    """

    starts: Integers
    has_sexes: bool
    is_known: Booleans

    def totals(self, counts: Floats) -> Floats:
        """Add up the account's cells to these, [year, region, sex or 1, group]."""
        sums = np.add.reduceat(counts, self.starts, axis=-1)
        return sums if self.has_sexes else sums.sum(axis=2, keepdims=True)

    def by_age(self, values: Floats, ages: int) -> Floats:
        """Repeat each group's value for its ages."""
        return values if len(self.starts) == 1 else values.repeat(np.diff([*self.starts, ages]), -1)

    def scale(self, counts: Floats, totals: Floats) -> Floats:
        """The multiplier that gives `counts` these totals, wherever they are known."""
        factors = np.where(self.is_known[..., None, None], ratio(totals, self.totals(counts)), 1)
        return self.by_age(factors, counts.shape[-1])


@dataclass
class _MoveFactors:
    """Moves as `origin[o] * pairs[o, d] * destination[d]`, so that they always cancel.

    Without `pairs`, all other regions are alike, and the work is linear in the regions.
    """

    origin: Floats
    destination: Floats
    pairs: Floats | None

    def flow(self, name: str) -> Floats:
        here, there = self.origin, self.destination
        here, there = (here, there) if name == "internal_out" else (there, here)
        if self.pairs is None:
            return np.asarray(here * np.maximum(there.sum(axis=1, keepdims=True) - there, 0))
        pairs = self.pairs if name == "internal_out" else self.pairs.swapaxes(1, 2)
        return np.asarray(here * (pairs @ there.reshape(*there.shape[:2], -1)).reshape(here.shape))

    def scale(self, name: str, factors: Floats) -> None:
        side = self.origin if name == "internal_out" else self.destination
        side *= factors


def fit_flows(
    guesses: Mapping[str, Floats],
    net: Floats,
    totals: Mapping[str, tuple[RecordedCells, Floats]],
    pairs: Floats | None,
) -> dict[str, Floats]:
    """Scale flows until their net is `net` in every cell, and moves between regions cancel.

    This is proportional fitting, which minimises the entropy relative to `guesses`. A flow in
    `totals` keeps them, even where that keeps it from `net`. `pairs`, [year, origin, destination],
    is the pattern of the moves, if one was recorded.
    """
    flows = {name: counts.copy() for name, counts in guesses.items()}
    abroad = [name for name in INTERNATIONAL if name in flows]
    moves = None
    if "internal_in" in flows:
        arrivals = flows["internal_in"]
        choices = ratio(arrivals, arrivals.sum(axis=1, keepdims=True))
        moves = _MoveFactors(flows["internal_out"], choices, pairs)

    def current(name: str) -> Floats:
        return moves.flow(name) if moves and name in INTERNAL else flows[name]

    def scale(name: str, factors: Floats) -> None:
        if moves and name in INTERNAL:
            moves.scale(name, factors)
        else:
            flows[name] *= factors

    def fit_net(names: list[str], wanted: Floats, shared: tuple[int, ...], power: float) -> None:
        """Scale these flows towards a `wanted` net, which is added up along the `shared` axes."""
        sides = (
            sum((current(name) for name in names if SIGNS[name] == sign), np.zeros(net.shape))
            for sign in (1, -1)
        )
        factors = net_multiplier(*(part.sum(shared, keepdims=True) for part in (*sides, wanted)))
        factors = factors.clip(1 / _LARGEST_STEP, _LARGEST_STEP) ** power
        for name in names:
            scale(name, factors if SIGNS[name] > 0 else 1 / factors)

    def keep_totals(rounds: int) -> None:
        for name, (cells, kept) in [*totals.items()] * rounds:
            scale(name, cells.scale(current(name), kept))

    # The totals of arrivals and of departures between regions disturb each other.
    keep_totals(_ROUNDS_OF_TOTALS if moves else 1)
    for _ in range(_ROUNDS):
        fit_net(list(flows), net, (), _DAMPING if moves else 1)
        if moves and abroad:
            fit_net(abroad, net, (1,), 1)
        keep_totals(1)
    keep_totals(_ROUNDS_OF_TOTALS if moves else 0)
    return {name: current(name) for name in flows}
