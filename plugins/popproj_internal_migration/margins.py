"""Splits internal migration into three tables: departures, arrivals and totals by pair.

Movers from o choose d in proportion to `affinity[o, d] * attraction[d, sex, age, year]`. The
exposure of a table of arrivals or pairs is the count to expect if its factor were one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popproj.plugin import Events, History

Floats = NDArray[np.float64]

_ROUNDS = 50
_MAX_SUPPRESSED_WIDTH = 40
# Pseudo-moves that shrink a sparse cell's attraction towards its region's, in the exposures only.
_PRIOR_MOVES = 5.0


class MigrationMargins(NamedTuple):
    """The tables to which leaving, attraction and affinity are fitted.

    `pairs` is None with only in and out totals. `arriving` is None too if there are no moves, or if
    there are only two regions and so no choice of destination.
    """

    leaving: Events
    arriving: Events | None = None
    pairs: Events | None = None


def split_margins(history: History) -> MigrationMargins:
    """Split a history's internal migration into its margins, each with its exposure."""
    pairs = None
    if "internal_migration" in history.tables:
        leaving, arriving, pairs = _sum_margins(history.events("internal_migration"))
    else:
        leaving, arriving = history.events("internal_out"), history.events("internal_in")
    if len(history.regions) <= 2:
        return MigrationMargins(leaving)
    expected_arrivals, expected_pairs = _fit_choice_exposures(leaving, arriving, pairs)
    if not expected_arrivals.any():
        return MigrationMargins(leaving)
    arriving = replace(arriving, exposure=expected_arrivals.reshape(arriving.counts.shape))
    if pairs is not None:
        pairs = replace(pairs, exposure=expected_pairs.reshape(pairs.counts.shape))
    return MigrationMargins(leaving, arriving, pairs)


def _sum_margins(flows: Events) -> tuple[Events, Events, Events]:
    """Add up origin-destination flows by origin, by destination and by pair."""
    years, regions = flows.labels["year"], flows.labels["origin"]
    completed, flows = _impute_flows(flows), replace(flows, doubts=None)
    counts = completed.copy()
    counts[:, range(len(regions)), range(len(regions))] = 0
    sex_and_age = {name: levels for name, levels in flows.labels.items() if name in ("sex", "age")}
    labels = {"year": years, "region": regions, **sex_and_age}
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


def _impute_flows(flows: Events) -> Floats:
    """Replace blank and suppressed flows by their expected values.

    A blank flow would make every total that includes it unknown. Its expected value is an effect of
    its pair times an effect of its year, sex and age. A pair with no known flow stays unknown. A
    suppressed flow takes its Poisson mean within its range, found by EM.
    """
    counts = flows.counts
    flat = counts.reshape(len(counts), counts.shape[1] ** 2, -1)
    is_known, profile = ~np.isnan(flat), np.ones((len(flat), 1, flat.shape[2]))
    is_gap = (
        ~is_known & is_known.any(axis=(0, 2), keepdims=True) & is_known.any(axis=1, keepdims=True)
    )
    variances = flows.doubts[0].reshape(flat.shape) if flows.doubts else np.zeros((1, 1, 1))
    widths = np.rint(np.sqrt(12 * variances + 1) - 1)
    is_suppressed = is_known & (widths > 0) & (widths <= _MAX_SUPPRESSED_WIDTH)
    if not (is_gap.any() or is_suppressed.any()):
        return counts
    known, widths = np.nan_to_num(flat), np.broadcast_to(widths, flat.shape)[is_suppressed]
    lowest = np.maximum(known[is_suppressed] - widths / 2, 0)
    for _ in range(_ROUNDS):
        size = known.sum(axis=(0, 2), keepdims=True) / (
            (is_known * profile).sum(axis=(0, 2), keepdims=True) + 1e-12
        )
        profile = known.sum(axis=1, keepdims=True) / (
            (is_known * size).sum(axis=1, keepdims=True) + 1e-12
        )
        known[is_suppressed] = _truncated_poisson_mean(
            (size * profile)[is_suppressed], lowest, widths
        )
    return np.where(is_gap, size * profile, np.where(is_suppressed, known, flat)).reshape(
        counts.shape
    )


def _truncated_poisson_mean(expected: Floats, lowest: Floats, widths: Floats) -> Floats:
    """The mean of Poisson counts that are known to lie between `lowest` and `lowest + widths`."""
    weight, total, excess = np.ones((3, len(expected))) * [[1], [1], [0]]
    for step in range(1, int(widths.max(initial=0)) + 1):
        weight *= expected / (lowest + step) * (step <= widths)
        total += weight
        excess += step * weight
    return np.asarray(lowest + excess / total)


def _fit_choice_exposures(
    leaving: Events, arriving: Events, pairs: Events | None
) -> tuple[Floats, Floats]:
    """Find the exposures of arrivals and of pairs by proportional fitting.

    They are [year, destination, cell] and [year, origin, destination]. A cell is a sex and age.
    """
    years, regions = leaving.counts.shape[:2]
    movers = _fill_unknown_totals(leaving.counts.reshape(years, regions, -1))
    arrivals = _fill_unknown_totals(arriving.counts.reshape(years, regions, -1))
    elsewhere = 1 - np.eye(regions)
    affinity, attraction = elsewhere, np.ones_like(arrivals)
    for _ in range(_ROUNDS):
        movers_per_weight = movers / (affinity @ attraction)
        expected_arrivals = affinity.T @ movers_per_weight
        overall = (arrivals.sum(axis=(0, 2)) + 0.5) / (expected_arrivals.sum(axis=(0, 2)) + 0.5)
        attraction = (arrivals + _PRIOR_MOVES) / (
            expected_arrivals + _PRIOR_MOVES / overall[:, None]
        )
        attraction /= attraction.mean(axis=1, keepdims=True)
        movers_per_weight = movers / (affinity @ attraction)
        expected = movers_per_weight @ attraction.swapaxes(1, 2) * elsewhere
        if pairs is not None:
            flows = pairs.counts.reshape(expected.shape)
            known = np.where(np.isnan(flows), 0, expected).sum(axis=0)
            affinity = _remove_main_effects(
                (np.nansum(flows, axis=0) + 0.5) / (known + 0.5) * elsewhere
            )
    movers_per_weight = movers / (affinity @ attraction)
    return affinity.T @ movers_per_weight, movers_per_weight @ attraction.swapaxes(1, 2) * elsewhere


def _remove_main_effects(affinity: Floats) -> Floats:
    """Divide out the effects of origins and destinations, leaving geometric means near one."""
    elsewhere = affinity > 0
    logs = np.log(np.where(elsewhere, affinity, 1))
    for axis in (0, 1):
        logs -= logs.sum(axis=axis, keepdims=True) / (len(logs) - 1) * elsewhere
    return np.asarray(np.exp(logs) * elsewhere)


def _fill_unknown_totals(counts: Floats) -> Floats:
    """Replace an unknown total by its mean over the known years, for the exposures only."""
    known = np.maximum(np.isfinite(counts).sum(axis=0), 1)
    return np.where(np.isnan(counts), np.nansum(counts, axis=0) / known, counts)
