"""Converts between census transitions and the rates of moving that give rise to them.

A census counts those who live in another region than some years ago. It misses return and onward
moves, so there are more moves than transitions. Arrays here end in [origin, destination].
"""

import numpy as np
from scipy.linalg import expm

from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import midpoints
from popproj.tables.events import Events

_MAX_ROUNDS = 60
_TOLERANCE = 1e-7
# Beyond this many moves a person, a census can no longer tell one rate from another.
_MAX_MOVES = 3.0


def transition_shares(moves_per_person: Floats) -> Floats:
    """The share of each origin's people who end up in each other region."""
    identity = np.eye(moves_per_person.shape[-1])
    generator = moves_per_person - identity * moves_per_person.sum(axis=-1, keepdims=True)
    return np.asarray(np.maximum(expm(generator), 0) * (1 - identity))


def moves_per_person(shares: Floats) -> Floats:
    """The moves per person that give these shares: the inverse of `transition_shares`.

    A matrix logarithm can be negative where a flow is small. Scaling each flow by its shortfall
    reaches the same answer where that is valid, and otherwise a close one that is not negative.
    """
    moves = shares
    for _ in range(_MAX_ROUNDS):
        reached = transition_shares(moves)
        if np.abs(reached - shares).max(initial=0) < _TOLERANCE:
            break
        moves = np.minimum(moves * ratio(shares, reached), _MAX_MOVES)
    return moves


def fit_attraction(leaving: Floats, arriving: Floats) -> Floats:
    """The weights, [..., region], by which movers choose among the other regions."""
    elsewhere = 1 - np.eye(leaving.shape[-1])
    attraction = arriving
    for _ in range(_MAX_ROUNDS):
        attraction = ratio(arriving, ratio(leaving, attraction @ elsewhere) @ elsewhere)
        attraction = ratio(attraction, attraction.sum(axis=-1, keepdims=True))
    return attraction


def quasi_independent(leaving: Floats, arriving: Floats) -> Floats:
    """The flows with these totals, [..., region], in which origin does not affect destination."""
    elsewhere, attraction = 1 - np.eye(leaving.shape[-1]), fit_attraction(leaving, arriving)
    return ratio(leaving, attraction @ elsewhere)[..., None] * attraction[..., None, :] * elsewhere


def years_at_risk(events: Events) -> Floats:
    """The years at risk in a period by age group: its length, or less for children born in it."""
    if "age" not in events.labels:
        return np.array(float(events.interval))
    final_age = midpoints(events.ages.older_by(events.age_shift + events.interval / 2))
    return np.minimum(final_age, events.interval)
