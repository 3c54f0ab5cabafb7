"""Finds the levels of rates at which the expected events are given counts."""

from collections.abc import Callable

import numpy as np

from popproj.numerics.arrays import Floats, ratio

_ROUNDS, _TOLERANCE = 400, 1e-8
# Rounding errors slow the last digits where hardly anyone is left, so this is close enough.
_FINAL_TOLERANCE = 1e-5
_PLAIN_ROUNDS, _MAX_EXTRAPOLATION = 3, 0.5


def match_counts(
    count_events: Callable[[Floats], Floats], wanted: Floats, levels: Floats, highest: Floats
) -> tuple[Floats, Floats]:
    """Adjust `levels`, up to `highest`, until `count_events` gives the `wanted` counts.

    All arrays are [trajectory, count]. Returns the levels, and the events at them. A trajectory
    stops changing once it has converged, which keeps it the same in any chunk.

    Each level is scaled by its shortfall. That is slow where the events use up the people at risk,
    so every few rounds the remaining steps are added up as a geometric series, after Aitken.
    """
    levels, earlier = np.where(wanted > 0, np.minimum(levels, highest), 0), np.zeros(wanted.shape)
    found = count_events(levels)
    for done in range(1, _ROUNDS):
        steps = np.log(ratio(np.where(wanted > 0, wanted, found), found, 1.0))
        steps[(steps > 0) & (levels >= highest)] = 0
        is_open = (np.abs(steps) > _TOLERANCE).any(axis=1, keepdims=True)
        if not is_open.any():
            break
        change = steps
        if not done % _PLAIN_ROUNDS:
            shrinking = np.clip(ratio(steps * np.sign(earlier), np.abs(earlier)), 0, 1 - 1e-9)
            remaining = steps * shrinking / (1 - shrinking)
            change = steps + np.clip(remaining, -_MAX_EXTRAPOLATION, _MAX_EXTRAPOLATION)
        levels, earlier = np.minimum(levels * np.exp(change * is_open), highest), steps
        found = count_events(levels)
    return levels, found


def find_worst_miss(wanted: Floats, found: Floats) -> tuple[int, int] | None:
    """The trajectory and the count that are furthest from being met, or None if all are met."""
    misses = ratio(np.abs(wanted - found), wanted)
    trajectory, count = np.unravel_index(misses.argmax(), misses.shape)
    return (int(trajectory), int(count)) if misses.max() > _FINAL_TOLERANCE else None
