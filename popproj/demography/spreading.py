"""Spreads rates of age groups smoothly over single ages, keeping each group's mean."""

from dataclasses import dataclass

import numpy as np

from popproj.arrays import Floats, ratio
from popproj.demography import standards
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
        """[..., single age, group]: turns single ages into the groups' means or totals."""
        if self.weights is None:
            return membership.T
        weighted = self.weights[..., None] * membership.T
        return ratio(weighted, weighted.sum(axis=-2, keepdims=True))


_FLAT = np.ones(AGE_LIMIT)
FERTILITY = AgeProfile(np.maximum(standards.FERTILITY, 1e-6), _FLAT, extends=False)
MIGRATION = AgeProfile(_FLAT, np.maximum(np.minimum(standards.SURVIVORS, 0.5), 1e-9), extends=True)
ARRIVALS = AgeProfile(standards.SURVIVORS, None, extends=False)


def mortality_profile(people: Floats) -> AgeProfile:
    """Death rates that rise with age and give `people`, [sex, single age], each group's deaths."""
    # The stationary population stands in at ages where nobody lives yet.
    return AgeProfile(standards.MORTALITY, people + standards.SURVIVORS, extends=True)


def spread(values: Floats, edges: Floats, profile: AgeProfile, target: AgeGroups) -> Floats:
    """[..., sex, rows, group] -> [..., sex, rows, target group].

    The leading axes are a batch of separate matrix products, so that a trajectory's result does
    not depend on which others come with it.
    """
    if np.array_equal(edges, target.edges):
        return values
    membership = overlap(edges)
    averaging = profile.averaging(membership)
    if profile.extends:
        membership[0] += overlap([0, edges[0]])[0]
        membership[-1] += overlap([edges[-1], AGE_LIMIT])[0]
    curve = profile.shape[None, :]
    if np.diff(edges)[:-1].max(initial=0) > 1:
        curve = _smooth_curve(values, edges, profile.shape, averaging)
    singles = curve * (ratio(values, curve @ averaging) @ membership)
    return singles @ profile.averaging(overlap(target.edges))


def _smooth_curve(values: Floats, edges: Floats, shape: Floats, averaging: Floats) -> Floats:
    """The shape times an interpolated level, adjusted until its group means are nearly right.

    The level is interpolated as a fourth root: close to a logarithm, but it allows zeros.
    """
    age = np.arange(AGE_LIMIT) + 0.5
    mass = shape[:, None] * averaging.reshape(-1, *averaging.shape[-2:]).mean(axis=0)
    centres = np.maximum.accumulate(age @ mass / mass.sum(axis=0))
    interpolation = np.array([np.interp(age, centres, unit) for unit in np.eye(len(edges) - 1)])
    curve, root = shape[None, :], np.ones_like(values)
    for _ in range(_SMOOTHING_ROUNDS):
        root = root * np.sqrt(np.sqrt(ratio(values, curve @ averaging)))
        curve = np.square(np.square(root @ interpolation))
        curve *= shape
    return curve
