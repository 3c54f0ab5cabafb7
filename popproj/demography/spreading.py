"""Spreads rates of age groups smoothly over single ages, keeping each group's mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from popproj.demography import standards
from popproj.demography.life_table import life_table
from popproj.numerics.arrays import Floats, interpolation_weights, ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap

_SMOOTHING_ROUNDS = 3
# The few people of a small region say little of the ages in a group, then or later. Each group
# gets this many more, with the country's ages.
_PRIOR_PEOPLE = 5.0
# Death rates differ less between populations the higher the age, and hardly at all by this one.
_CONVERGENCE_AGE = 110
_LIFE_TABLE_ROUNDS = 12

Spreader = Callable[[Floats], Floats]


@dataclass(frozen=True)
class AgeProfile:
    """How a quantity behaves over single ages.

    `shape` is followed inside each group. `weights`, [..., single age], say how single ages
    average into a group; None means that they add up, as counts do. Beyond the groups given, the
    quantity `extends` along its shape, or else is zero. A group up to `unweighted_width` years wide
    is a plain mean of its ages, whoever lives there. With `converges`, the quantity nears the
    shape itself at the highest ages.
    """

    shape: Floats
    weights: Floats | None
    extends: bool
    unweighted_width: int = 0
    converges: bool = False

    def among(self, people: Floats, national: Floats, edges: Floats) -> "AgeProfile":
        """The profile that keeps each group's events among `people`, [..., single age].

        `national` are the people of all regions.
        """
        if self.weights is None:
            return self
        membership = cover_all_ages(edges)
        group_of_age = membership.argmax(axis=0)

        def group_totals(cells: Floats) -> Floats:
            return np.asarray((cells @ membership.T).take(group_of_age, axis=-1))

        national = national + standards.SURVIVORS
        weights = people + _PRIOR_PEOPLE * national / group_totals(national)
        if not self.unweighted_width:
            return replace(self, weights=weights)
        is_wide = (np.diff(edges) > self.unweighted_width) @ overlap(edges) > 0
        relative = weights / group_totals(weights) * group_totals(_FLAT)
        return replace(self, weights=np.where(is_wide, relative, 1)) if is_wide.any() else self


_FLAT = np.ones(AGE_LIMIT)
# Total fertility is published as the sum of five-year rates times five, and must stay that.
FERTILITY = AgeProfile(np.maximum(standards.FERTILITY, 1e-6), _FLAT, False, unweighted_width=5)
MIGRATION = AgeProfile(_FLAT, np.maximum(np.minimum(standards.SURVIVORS, 0.5), 1e-9), extends=True)
ARRIVALS = AgeProfile(standards.SURVIVORS, None, extends=False)
MORTALITY = AgeProfile(standards.MORTALITY, standards.SURVIVORS, extends=True, converges=True)
SINGLE_AGES = AgeGroups.regular(1, AGE_LIMIT - 1)


def make_spreader(edges: Floats, profile: AgeProfile, target: AgeGroups) -> Spreader:
    """Make the function that takes values [..., group] to [..., target group].

    The curve is the shape times an interpolated level, adjusted until its group means are nearly
    right, and then scaled to make them exact. The level is interpolated as a fourth root: close to
    a logarithm, but it allows zeros.
    """
    if np.array_equal(edges, target.edges):
        return lambda values: values
    # Numba is slow to import.
    from popproj.demography.spreading_loops import as_bands, as_sparse, spread_rows

    membership, regrouping = overlap(edges), overlap(target.edges)
    reach = cover_all_ages(edges) if profile.extends else membership
    rounds = _SMOOTHING_ROUNDS if np.diff(edges)[:-1].max(initial=0) > 1 else 0
    matrices = tuple(
        map(as_sparse, (membership.T, _interpolate_levels(edges, profile), reach, regrouping.T))
    )
    # The loop spreads counts, so rates are multiplied by their weights first.
    weights = _FLAT if profile.weights is None else profile.weights
    given_sizes, target_sizes = (
        1.0 if profile.weights is None else weights @ groups.T
        for groups in (membership, regrouping)
    )

    @cache
    def shapes_for(rows: tuple[int, ...]) -> Floats:
        return as_bands(np.broadcast_to(profile.shape * weights, (*rows, AGE_LIMIT)))

    def spread(values: Floats) -> Floats:
        counts = np.ascontiguousarray(values * given_sizes)
        rows = counts.shape[:-1]
        out = spread_rows(counts.reshape(math.prod(rows), -1), shapes_for(rows), rounds, matrices)
        return np.asarray(out.reshape(*rows, -1) / target_sizes)

    return spread


def spread_life_table(edges: Floats, target: AgeGroups, death_rates: Floats) -> Floats:
    """Spread a life table's death rates, which hold among its own survivors."""
    profile = MORTALITY
    for _ in range(_LIFE_TABLE_ROUNDS):
        singles = make_spreader(edges, profile, SINGLE_AGES)(death_rates)
        lived = life_table(singles, SINGLE_AGES.lower).person_years
        profile = replace(profile, weights=np.clip(lived, 1e-100, 1))
    return make_spreader(edges, profile, target)(death_rates)


def cover_all_ages(edges: Floats) -> Floats:
    """Each single age's share in each group, with the outer groups stretched to the ends."""
    return overlap([0, *edges[1:-1], AGE_LIMIT])


def _interpolate_levels(edges: Floats, profile: AgeProfile) -> Floats:
    """The matrix, [level, single age], that draws straight lines between the groups' centres.

    Each group has a level. A profile that converges has one more, that of its shape.
    """
    age = np.arange(AGE_LIMIT) + 0.5
    events = overlap(edges) * profile.shape
    if profile.weights is not None:
        events *= standards.SURVIVORS
    centres = np.maximum.accumulate(ratio(events @ age, events.sum(axis=1)))
    levels = interpolation_weights(age, centres)
    if not profile.converges:
        return levels
    beyond = np.maximum(age - centres[-1], 0)
    if len(centres) > 1:
        # The last line goes on at half its slope, for as far again.
        further = np.minimum(beyond / max(centres[-1] - centres[-2], 1), 1) / 2
        levels[-2:] += [-further, further]
    converged = np.minimum(beyond / max(_CONVERGENCE_AGE - centres[-1], 10), 1)
    return np.vstack([levels * (1 - converged), converged])
