"""Splits internal migration into three tables: who leaves, who arrives, and which pairs attract.

Movers from o choose d in proportion to `affinity[o, d] * attraction[d, sex, age, year]`. The
exposure of a table of arrivals or pairs is the count to expect if its own factor were one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popproj.plugin import Events, History

Floats = NDArray[np.float64]

_ROUNDS = 50
_WIDEST_RANGE = 40
# Imagined moves that hold a sparse cell's factor near its region's, in the exposures only.
_STEADYING_MOVES = 5.0


class Margins(NamedTuple):
    """`pairs` is None with only in and out totals. With two regions there is no choice at all."""

    leaving: Events
    arriving: Events | None = None
    pairs: Events | None = None


def split(history: History) -> Margins:
    pairs = None
    if "internal_migration" in history.tables:
        leaving, arriving, pairs = _margins_of(history.events("internal_migration"))
    else:
        leaving, arriving = history.events("internal_out"), history.events("internal_in")
    if len(history.regions) <= 2:
        return Margins(leaving)
    reach, expected_pairs = _choice_exposures(leaving, arriving, pairs)
    if not reach.any():
        return Margins(leaving)
    arriving = replace(arriving, exposure=reach.reshape(arriving.counts.shape))
    if pairs is not None:
        pairs = replace(pairs, exposure=expected_pairs.reshape(pairs.counts.shape))
    return Margins(leaving, arriving, pairs)


def _margins_of(flows: Events) -> tuple[Events, Events, Events]:
    years, regions = flows.labels["year"], flows.labels["origin"]
    completed, flows = _completed(flows), replace(flows, doubts=None)
    counts = completed.copy()
    counts[:, range(len(regions)), range(len(regions))] = 0
    rest = {name: levels for name, levels in flows.labels.items() if name in ("sex", "age")}
    labels = {"year": years, "region": regions, **rest}
    exposure = None if flows.exposure is None else flows.exposure[:, :, 0]
    by_pair = completed.reshape(len(years), len(regions) ** 2, -1).sum(axis=-1)
    return (
        replace(
            flows, name="internal_out", labels=labels, counts=counts.sum(axis=2), exposure=exposure
        ),
        replace(flows, name="internal_in", labels=labels, counts=counts.sum(axis=1)),
        replace(
            flows, labels={"year": years, "pair": tuple(range(len(regions) ** 2))}, counts=by_pair
        ),
    )


def _completed(flows: Events) -> Floats:
    """A blank flow is expected to be its pair's size times its year's and age's, and stands at
    that, so that it does not spoil every total that holds it. A pair with no known flow stays
    unknown. A suppressed flow stands at its Poisson mean within its range, found by EM."""
    counts = flows.counts
    flat = counts.reshape(len(counts), counts.shape[1] ** 2, -1)
    is_known, profile = ~np.isnan(flat), np.ones((len(flat), 1, flat.shape[2]))
    is_gap = (
        ~is_known & is_known.any(axis=(0, 2), keepdims=True) & is_known.any(axis=1, keepdims=True)
    )
    variances = flows.doubts[0].reshape(flat.shape) if flows.doubts else np.zeros((1, 1, 1))
    widths = np.rint(np.sqrt(12 * variances + 1) - 1)
    is_hidden = is_known & (widths > 0) & (widths <= _WIDEST_RANGE)
    if not (is_gap.any() or is_hidden.any()):
        return counts
    known, widths = np.nan_to_num(flat), np.broadcast_to(widths, flat.shape)[is_hidden]
    lowest = np.maximum(known[is_hidden] - widths / 2, 0)
    for _ in range(_ROUNDS):
        size = known.sum(axis=(0, 2), keepdims=True) / (
            (is_known * profile).sum(axis=(0, 2), keepdims=True) + 1e-12
        )
        profile = known.sum(axis=1, keepdims=True) / (
            (is_known * size).sum(axis=1, keepdims=True) + 1e-12
        )
        known[is_hidden] = _mean_within((size * profile)[is_hidden], lowest, widths)
    return np.where(is_gap, size * profile, np.where(is_hidden, known, flat)).reshape(counts.shape)


def _mean_within(expected: Floats, lowest: Floats, widths: Floats) -> Floats:
    """Of Poisson counts that are at most `widths` above `lowest`."""
    chance, total, excess = np.ones((3, len(expected))) * [[1], [1], [0]]
    for step in range(1, int(widths.max(initial=0)) + 1):
        chance *= expected / (lowest + step) * (step <= widths)
        total += chance
        excess += step * chance
    return np.asarray(lowest + excess / total)


def _choice_exposures(
    leaving: Events, arriving: Events, pairs: Events | None
) -> tuple[Floats, Floats]:
    """By proportional fitting: [year, destination, cell], and [year, origin, destination]."""
    years, regions = leaving.counts.shape[:2]
    movers = _filled(leaving.counts.reshape(years, regions, -1))
    arrivals = _filled(arriving.counts.reshape(years, regions, -1))
    elsewhere = 1 - np.eye(regions)
    affinity, attraction = elsewhere, np.ones_like(arrivals)
    for _ in range(_ROUNDS):
        seekers = movers / (affinity @ attraction)
        reach = affinity.T @ seekers
        overall = (arrivals.sum(axis=(0, 2)) + 0.5) / (reach.sum(axis=(0, 2)) + 0.5)
        attraction = (arrivals + _STEADYING_MOVES) / (reach + _STEADYING_MOVES / overall[:, None])
        attraction /= attraction.mean(axis=1, keepdims=True)
        seekers = movers / (affinity @ attraction)
        expected = seekers @ attraction.swapaxes(1, 2) * elsewhere
        if pairs is not None:
            flows = pairs.counts.reshape(expected.shape)
            known = np.where(np.isnan(flows), 0, expected).sum(axis=0)
            affinity = _balanced((np.nansum(flows, axis=0) + 0.5) / (known + 0.5) * elsewhere)
    seekers = movers / (affinity @ attraction)
    return affinity.T @ seekers, seekers @ attraction.swapaxes(1, 2) * elsewhere


def _balanced(affinity: Floats) -> Floats:
    """Takes out what origins and destinations explain alone, leaving geometric means of one."""
    elsewhere = affinity > 0
    logs = np.log(np.where(elsewhere, affinity, 1))
    for axis in (0, 1):
        logs -= logs.sum(axis=axis, keepdims=True) / (len(logs) - 1) * elsewhere
    return np.asarray(np.exp(logs) * elsewhere)


def _filled(counts: Floats) -> Floats:
    """For the exposures only, an unknown total stands at its mean over the known years."""
    known = np.maximum(np.isfinite(counts).sum(axis=0), 1)
    return np.where(np.isnan(counts), np.nansum(counts, axis=0) / known, counts)
