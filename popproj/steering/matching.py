"""Finds the levels of rates at which the expected events are given counts."""

from collections.abc import Callable

import numpy as np

from popproj.numerics.arrays import Booleans, Floats, ratio

_ROUNDS, _TOLERANCE = 600, 1e-8
# Where hardly anyone is left, the tolerance may be out of reach. After the strict rounds, a miss
# of this many events is accepted, or of this share of them.
_STRICT_ROUNDS, _MAX_MISS, _MAX_RELATIVE_MISS = 30, 1e-4, 1e-6
# Anderson's method uses this many past rounds, and adds at most this much to a log level.
_ROUNDS_KEPT, _MAX_EXTRAPOLATION = 20, 2.0


def match_counts(
    count_events: Callable[[Floats], Floats], wanted: Floats, levels: Floats, highest: float
) -> tuple[Floats, Floats]:
    """Adjust `levels`, up to `highest`, until `count_events` gives the `wanted` counts.

    Arrays are [trajectory, count]. Returns the levels, and the events at them. A trajectory
    stops changing once it has converged, which keeps it the same in any chunk.

    Each level is scaled by its shortfall. That alone is slow where the events use up the people at
    risk, so it is sped up by Anderson's method.
    """
    levels = np.where(wanted > 0, np.minimum(levels, highest), 0)
    found = count_events(levels)
    histories: list[list[Floats]] = [[] for _ in wanted]
    for done in range(_ROUNDS):
        steps = np.log(ratio(np.where(wanted > 0, wanted, found), found, 1.0))
        steps[(steps > 0) & (levels >= highest)] = 0
        is_open = np.abs(steps) > _TOLERANCE
        if done >= _STRICT_ROUNDS:
            is_open &= find_misses(wanted, found)
        unmet = np.flatnonzero(is_open.any(axis=1))
        if not len(unmet):
            break
        levels = levels.copy()
        for row in unmet:
            change = _accelerate(histories[row], np.log(levels[row] + 1e-300), steps[row])
            levels[row] = np.minimum(levels[row] * np.exp(change), highest)
        found = count_events(levels)
    return levels, found


def _accelerate(history: list[Floats], logs: Floats, steps: Floats) -> Floats:
    """The change to the log levels that the latest rounds suggest. This round joins `history`."""
    if history and steps @ steps > 4 * min(past @ past for _, past in history):
        history.clear()
    history[:] = [*history[-_ROUNDS_KEPT:], np.array([logs + steps, steps])]
    # Where the steps shrink tenfold by themselves, least squares would only cost time.
    if len(history) < 2 or 100 * steps @ steps < history[-2][1] @ history[-2][1]:
        return steps
    results, residuals = np.diff(history, axis=0).swapaxes(0, 1)
    further = -np.linalg.lstsq(residuals.T, steps, rcond=1e-10)[0] @ results
    return np.asarray(steps + further / max(np.abs(further).max() / _MAX_EXTRAPOLATION, 1))


def find_worst_miss(wanted: Floats, found: Floats) -> tuple[int, int] | None:
    """The trajectory and the count that fall furthest short, or None if all are met."""
    is_missed = find_misses(wanted, found)
    if not is_missed.any():
        return None
    worst = np.unravel_index(np.where(is_missed, wanted - found, -np.inf).argmax(), wanted.shape)
    return int(worst[0]), int(worst[1])


def find_misses(wanted: Floats, found: Floats) -> Booleans:
    """Which counts are not close enough. One that is NaN is free."""
    return np.abs(wanted - found) > np.maximum(_MAX_MISS, _MAX_RELATIVE_MISS * wanted)
