"""Spreads rates of age groups smoothly over single ages, keeping each group's mean."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from popproj.demography import standards
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap

_SMOOTHING_ROUNDS = 3


@dataclass(frozen=True)
class AgeProfile:
    """How a quantity behaves over single ages.

    `shape` is followed inside each group. `weights`, [..., single age], say how single ages
    average into a group; None means that they add up, as counts do. Beyond the groups given, the
    quantity `extends` along its shape, or else is zero.
    """

    shape: Floats
    weights: Floats | None
    extends: bool

    def averaging(self, membership: Floats) -> Floats:
        """The matrix, [..., single age, group], that gives the groups' means or totals."""
        if self.weights is None:
            return membership.T
        weighted = self.weights[..., None] * membership.T
        return ratio(weighted, weighted.sum(axis=-2, keepdims=True))


_FLAT = np.ones(AGE_LIMIT)
FERTILITY = AgeProfile(np.maximum(standards.FERTILITY, 1e-6), _FLAT, extends=False)
MIGRATION = AgeProfile(_FLAT, np.maximum(np.minimum(standards.SURVIVORS, 0.5), 1e-9), extends=True)
ARRIVALS = AgeProfile(standards.SURVIVORS, None, extends=False)


def mortality_profile(people: Floats) -> AgeProfile:
    """The profile of death rates, which keeps each group's deaths among `people`, [sex, age]."""
    # The stationary population gives the weights at ages where nobody lives yet.
    return AgeProfile(standards.MORTALITY, people + standards.SURVIVORS, extends=True)


def make_spreader(
    edges: Floats, profile: AgeProfile, target: AgeGroups
) -> Callable[[Floats], Floats]:
    """Make the function that takes values [..., sex, group] to [..., sex, target group].

    The curve is the shape times an interpolated level, adjusted until its group means are nearly
    right, and then scaled to make them exact. The level is interpolated as a fourth root: close to
    a logarithm, but it allows zeros.
    """
    if np.array_equal(edges, target.edges):
        return lambda values: values
    # Numba is slow to import.
    from popproj.demography.spreading_loops import as_sparse, spread_rows

    membership = overlap(edges)
    averaging = profile.averaging(membership)
    if profile.extends:
        membership[0] += overlap([0, edges[0]])[0]
        membership[-1] += overlap([edges[-1], AGE_LIMIT])[0]
    rounds = _SMOOTHING_ROUNDS if np.diff(edges)[:-1].max(initial=0) > 1 else 0
    age = np.arange(AGE_LIMIT) + 0.5
    mass = profile.shape[:, None] * averaging.reshape(-1, *averaging.shape[-2:]).mean(axis=0)
    centres = np.maximum.accumulate(ratio(age @ mass, mass.sum(axis=0)))
    interpolation = np.array([np.interp(age, centres, unit) for unit in np.eye(len(edges) - 1)])
    regrouping = profile.averaging(overlap(target.edges))
    matrices = tuple(
        as_sparse(matrix) for matrix in (averaging, interpolation, membership, regrouping)
    )

    def spread(values: Floats) -> Floats:
        shape = np.broadcast_shapes(values.shape, (*averaging.shape[:-2], 1))
        rows = np.array(np.broadcast_to(values, shape), order="C").reshape(-1, *shape[-2:])
        out = np.empty((*rows.shape[:2], len(target)))
        spread_rows(rows, profile.shape, rounds, matrices, out)
        return out.reshape(*shape[:-1], -1)

    return spread
