"""Interpolates, and splits people in age groups into single ages that keep each group's total."""

from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from popproj.demography.standards import SURVIVORS
from popproj.numerics.arrays import Floats, interpolation_weights
from popproj.numerics.rounding import round_systematically
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap

# Roughly the relative sd of single ages around the smooth curve, as seen in England and Wales,
# Greenland and Iceland.
_COHORT_SD = 0.035
_STEEPNESS_RANGE = (0.6, 10.0)


def graduate(people: Floats, groups: AgeGroups) -> Floats:
    """Split [..., group] into [..., single age] with a monotone spline of the cumulative count."""
    edges = list(groups.edges)
    if groups.is_open:
        people = np.concatenate([people[..., :-1], _split_open_group(people, groups)], axis=-1)
        edges[-1:] = range(edges[-2] + 1, AGE_LIMIT + 1)
    singles = np.zeros((*people.shape[:-1], AGE_LIMIT))
    if len(edges) - 1 == edges[-1] - edges[0]:
        singles[..., edges[0] : edges[-1]] = people
        return singles
    cumulative = np.concatenate([np.zeros_like(people[..., :1]), people.cumsum(axis=-1)], axis=-1)
    slopes = CubicSpline(edges, cumulative, axis=-1, bc_type="natural")(edges, 1)
    # Hyman's filter: a slope within three times each neighbouring mean keeps the curve monotone.
    means = np.pad(people / np.diff(edges), [*[(0, 0)] * (people.ndim - 1), (1, 1)], mode="edge")
    slopes = np.clip(slopes, 0, 3 * np.minimum(means[..., :-1], means[..., 1:]))
    ages = np.arange(edges[0], edges[-1] + 1)
    curve = CubicHermiteSpline(edges, cumulative, slopes, axis=-1)(ages)
    # The spline is monotone, so only rounding error can make a difference negative.
    singles[..., edges[0] : edges[-1]] = np.maximum(np.diff(curve, axis=-1), 0)
    return singles


def _split_open_group(people: Floats, groups: AgeGroups) -> Floats:
    """Split the open group into single ages in proportion to a standard survival curve.

    The curve is raised to a power, found by bisection, that gives the ratio of the last two groups.
    """
    start = groups.lower[-1]
    if len(groups) == 1:
        return np.asarray(people * SURVIVORS[start:] / SURVIVORS[start:].sum())
    previous = groups.lower[-2]
    survival = SURVIVORS[previous:] / SURVIVORS[previous]
    low, high = (np.full_like(people[..., -1:], bound) for bound in _STEEPNESS_RANGE)
    for _ in range(20):
        steepness = np.sqrt(low * high)
        closed, tail = np.split(survival**steepness, [start - previous], axis=-1)
        total = tail.sum(axis=-1, keepdims=True)
        too_flat = (
            total * people[..., -2:-1] > closed.sum(axis=-1, keepdims=True) * people[..., -1:]
        )
        low, high = np.where(too_flat, steepness, low), np.where(too_flat, high, steepness)
    return np.asarray(people[..., -1:] * tail / total)


def regroup(people: Floats, groups: AgeGroups, wanted: AgeGroups, years: float = 0.0) -> Floats:
    """Turn [..., group] into the `wanted` groups, as they would be `years` later or earlier.

    Cohorts keep to standard survival, and births to their latest level. A group is NaN if it
    draws on an unknown count, or on ages that `groups` lack.
    """
    start, stop = groups.edges[0], groups.edges[-1]
    ages = np.arange(start, stop)
    # [age when counted, age when wanted]. Beyond the ends, the nearest cohort's size is repeated.
    ageing = np.zeros((AGE_LIMIT, AGE_LIMIT))
    ageing[start:stop, start:stop] = interpolation_weights(ages - years, ages)
    weights = (ageing * SURVIVORS / SURVIVORS[:, None]) @ overlap(wanted.edges).T
    is_unknown = np.isnan(people) @ (overlap(groups.edges) @ weights) > 0
    lower, upper = np.array(wanted.lower), np.array(wanted.edges[1:])
    # An open group needs only to be reached: nobody is older than a closed table's last age.
    is_lacking = (lower < start) | (np.where(upper == AGE_LIMIT, lower + 1, upper) > stop)
    regrouped = graduate(np.nan_to_num(people), groups) @ weights
    return np.where(is_unknown | is_lacking, np.nan, regrouped)


def draw_whole_people(
    people: Floats, groups: AgeGroups, source: AgeGroups, rng: np.random.Generator
) -> Floats:
    """Draw whole people, [region, sex, group], who add up to each group of `source`.

    A total with a fraction is rounded at random, so that each region keeps its people. A smooth
    curve misses the differences between birth cohorts, so each draw adds random ones.
    """
    weights = people * np.exp(_COHORT_SD * rng.standard_normal(len(groups)))
    whole = np.empty_like(people)
    starts = [index for index, age in enumerate(groups.lower) if age in source.lower or index == 0]
    totals = np.add.reduceat(people, starts, axis=-1)
    totals = round_systematically(totals.ravel(), rng.random()).reshape(totals.shape)
    for index, (start, stop) in enumerate(pairwise([*starts, len(groups)])):
        if stop - start == 1:
            whole[..., start] = totals[..., index]
        else:
            group_weights = np.maximum(weights[..., start:stop], 1e-300)
            shares = group_weights / group_weights.sum(axis=-1, keepdims=True)
            whole[..., start:stop] = rng.multinomial(totals[..., index].astype(np.int64), shares)
    return whole
