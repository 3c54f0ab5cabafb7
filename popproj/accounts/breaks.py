"""Finds breaks in the stocks, such as a census that rebases them or a boundary that moves."""

from typing import NamedTuple

import numpy as np

from popproj.numerics.arrays import Booleans, Floats, Integers, ratio

_FEWEST_SPANS = 5
_NEIGHBOURS = 6
# How many times its usual size a deviation must be: in one region, or in all together.
_REGIONAL_RATIO, _NATIONAL_RATIO = 6.0, 4.0
# Smaller changes, as a share of the people, are no break however steady the rest is.
_LEAST_SHARE = 0.005
# A cell that was almost empty in ordinary years is expected to gain at most this many times more.
_LARGEST_GROWTH = 4.0


class Breaks(NamedTuple):
    """The breaks, [year, region], and the change of each cohort that is put down to them."""

    is_break: Booleans
    jumps: Floats


def find_breaks(gains: Floats, exposure: Floats, spans: Integers, groups: Floats) -> Breaks:
    """Find the spans between stocks whose unexplained `gains` are far from their neighbours'.

    `spans` has the first year of each. Both the total and its age `groups` are tested, since a
    rebasing may only move people between ages.
    """
    if len(spans) < _FEWEST_SPANS:
        return Breaks(np.zeros(gains.shape[:2], dtype=bool), np.zeros(gains.shape))
    lengths = np.diff([*spans, len(gains)])
    changes, lived = (np.add.reduceat(cells @ groups.T, spans) for cells in (gains, exposure))
    people = lived.sum(axis=(2, 3)) / lengths[:, None]
    total_change, total_lived = (
        cells.sum(axis=(2, 3), keepdims=True) for cells in (changes, lived)
    )
    is_break = _find_outliers(total_change, total_lived, people, lengths)
    is_break |= _find_outliers(changes, lived, people, lengths)
    is_break = is_break.repeat(lengths, axis=0)
    return Breaks(is_break, _measure_jumps(gains, exposure, is_break))


def _find_outliers(changes: Floats, lived: Floats, people: Floats, lengths: Integers) -> Booleans:
    """Mark each [span, region] whose `changes`, by sex and group, are far from its neighbours'."""
    sizes = np.abs(changes - lived * _median_of_neighbours(ratio(changes, lived)))
    shares = ratio(sizes.sum(axis=(2, 3)), people)
    annual = shares / np.sqrt(lengths)[:, None]
    national = ratio((annual * people).sum(axis=1), people.sum(axis=1))
    # A few spans may be steady by chance, so a region's usual size is at least the country's.
    chance = 0.15 * np.sqrt(ratio(np.array(changes[0, 0].size), people.mean(axis=0)))
    usual = np.maximum(np.median(annual, axis=0), np.maximum(np.median(annual), chance))
    is_regional = (annual > _REGIONAL_RATIO * usual) & (shares > _LEAST_SHARE)
    floor = max(np.median(national), np.average(chance, weights=people.mean(axis=0) + 1e-9))
    is_national = (national > _NATIONAL_RATIO * floor) & (national > _LEAST_SHARE)
    # One large region's break is not everyone's.
    is_national &= (annual > 2 * usual).mean(axis=1) > 0.5
    return np.asarray(is_regional | is_national[:, None])


def _measure_jumps(gains: Floats, exposure: Floats, is_break: Booleans) -> Floats:
    """The gains in the years of a break, less those at the rates of the ordinary years nearby."""
    years = np.arange(len(gains))
    nearness = np.exp(-np.abs(years[:, None] - years) / 3)
    ordinary = ~is_break[..., None, None]
    usual_gains, lived, weights = (
        np.tensordot(nearness, cells * ordinary, 1) for cells in (gains, exposure, 1)
    )
    rates = ratio(usual_gains, np.maximum(lived, weights * exposure / _LARGEST_GROWTH))
    return np.where(ordinary, 0, gains - rates * exposure)


def _median_of_neighbours(values: Floats) -> Floats:
    """The median of the nearest other spans, for each of [span, ...]."""
    spans = np.arange(len(values))
    nearest = np.argsort(np.abs(spans[:, None] - spans), axis=1, kind="stable")
    return np.asarray(np.median(values[nearest[:, 1 : _NEIGHBOURS + 1]], axis=1))
