"""Changes the net migration of some areas by given numbers of people.

Each area has a factor k. Its arrivals are multiplied by k and its departures are divided by k, so
both keep their ages, and the moves within it stay as they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popproj.engine.cohorts import ExpectedStep
from popproj.engine.rates import HalfStepRates, Rates
from popproj.numerics.arrays import Floats

_ROUNDS, _TOLERANCE = 60, 1e-9
# The largest log of k, and the largest change to it in one round.
_LARGEST_LOG, _LARGEST_STEP = 5.0, 1.0


class Migrants(NamedTuple):
    """A step's expected migrants, [trajectory, region]. `moves` has origins and destinations."""

    immigrants: Floats
    emigrants: Floats
    moves: Floats

    @classmethod
    def of(cls, expected: ExpectedStep, strata: Floats | None = None) -> "Migrants":
        """Count everyone, or only where `strata`, [stratum, 1], is 1."""
        kept = slice(None) if strata is None or strata.all() else strata[:, 0] > 0
        moves = expected.sum_over_halves(lambda rates, lived: rates.moves.flows(lived))
        abroad = (
            expected.events(name)[..., kept].sum(axis=2) for name in ("immigration", "emigration")
        )
        return cls(next(abroad), next(abroad), moves[:, kept].sum(axis=1))

    @property
    def net(self) -> Floats:
        return np.asarray(
            self.immigrants - self.emigrants + self.moves.sum(axis=1) - self.moves.sum(axis=2)
        )

    def scaled(self, logs: Floats) -> "Migrants":
        """The migrants at each region's log of k, if the people at risk stayed the same."""
        factors = np.exp(logs)
        moves = self.moves * factors[:, None] / factors[..., None]
        return Migrants(self.immigrants * factors, self.emigrants / factors, moves)


def solve_net_shifts(migrants: Migrants, weights: Floats, changes: Floats) -> Floats:
    """Find each region's log of k, at which the areas' net migration grows by `changes`.

    `weights` is [area, region], and `changes` is [trajectory, area]. A change that no k can bring
    is met as far as it can be. A trajectory stops once it is solved, so is the same in any chunk.
    """
    wanted = _multiply(weights, migrants.net) + changes
    logs, regions = np.zeros(changes.shape), np.arange(weights.shape[1])
    for _ in range(_ROUNDS):
        scaled = migrants.scaled(_multiply(weights.T, logs))
        both_ways = scaled.moves + scaled.moves.mT
        turnover = scaled.immigrants + scaled.emigrants + both_ways.sum(axis=2)
        gaps = wanted - _multiply(weights, scaled.net)
        is_free = (np.abs(logs) < _LARGEST_LOG) | (gaps * logs < 0)
        size = _multiply(weights, turnover) + 1e-9
        is_open = (is_free & (np.abs(gaps) > _TOLERANCE * (size + 1))).any(axis=1, keepdims=True)
        if not is_open.any():
            break
        slopes = -both_ways
        slopes[:, regions, regions] = turnover
        slopes = weights @ slopes @ weights.T * is_free[:, None] * is_free[..., None]
        # An area may have no migrants, or be the sum of others.
        slopes += 1e-9 * size[..., None] * np.eye(len(weights))
        steps = np.linalg.solve(slopes, (gaps * is_free)[..., None])[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LARGEST_STEP, 1)
        logs = (logs + is_open * steps).clip(-_LARGEST_LOG, _LARGEST_LOG)
    return _multiply(weights.T, logs)


def _multiply(matrix: Floats, rows: Floats) -> Floats:
    """The matrix times each trajectory's row, with the same rounding in any chunk."""
    return np.asarray((matrix @ rows[..., None])[..., 0])


def scale_migration(rates: HalfStepRates, logs: Floats, strata: Floats) -> HalfStepRates:
    """Apply each region's log of k, [trajectory, region], to all migration in these `strata`."""
    factors = np.exp(logs[..., None, None] * strata)

    def scale(half: Rates) -> Rates:
        half = scale_moves(half, factors, 1 / factors)
        return half.scaled("immigration", factors).scaled("emigration", 1 / factors)

    return rates.map(scale)


def scale_moves(rates: Rates, arriving: Floats, leaving: Floats) -> Rates:
    """Multiply the moves into each cell by `arriving`, and the moves out of it by `leaving`."""
    moves = replace(rates.moves, destination=rates.moves.destination * arriving)
    return replace(rates, moves=moves).scaled("internal_migration", leaving)
