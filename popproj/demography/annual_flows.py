"""Estimates annual origin-destination flows from an older table and annual in and out totals.

A pair's affinity is the ratio of its flow to the flow expected under quasi-independence. The older
table gives each affinity, up to its counting error and the drift since. This is the Gaussian form
of the model that `popproj.flows.estimate` uses for an earlier table.
"""

from dataclasses import dataclass

import numpy as np

from popproj.demography.flow_tables import build_flow_table, sum_by_pair
from popproj.demography.proportional import additive_fit, fit_margins
from popproj.numerics.arrays import Floats, interpolation_weights, ratio
from popproj.numerics.sampling import random_stream
from popproj.tables.events import Events
from popproj.tables.grid import Grid

DRIFT = 0.04
"""The prior sd of a year's change in a log affinity. It is about the value seen in Korea."""
_MIN_AFFINITY_SD = 0.05
_FITTING_ROUNDS = 60
# Added to every region's arrivals, so that movers in a sparse cell always have a destination.
_MIN_ARRIVALS = 1e-6


@dataclass(frozen=True)
class AffinityUncertainty:
    """The uncertainty of each pair's log affinity, which grows as a random walk.

    `sd`, [origin, destination], holds at `time`, the middle of the latest older table. `drift` is
    the sd of a year's step. `flows` are the latest annual totals by pair.
    """

    regions: tuple[str, ...]
    time: float
    sd: Floats
    drift: float
    flows: Floats

    def factor(self, trajectories: range, years: tuple[int, ...], seed: int) -> Grid:
        """Draw a multiplier of the flows, [trajectory, year, origin, destination].

        Each draw is balanced so that, applied to `flows`, it keeps their in and out totals.
        """
        first = min(int(self.time), *years)
        steps = np.diff(
            np.maximum(np.arange(first, max(years) + 1) + 0.5 - self.time, 0), prepend=0
        )
        factors = []
        for trajectory in trajectories:
            rng = random_stream(seed, "affinities", trajectory)
            start = self.sd * rng.standard_normal(self.sd.shape)
            shocks = rng.standard_normal((len(steps), *self.sd.shape))
            walk = (self.drift * np.sqrt(steps)[:, None, None] * shocks).cumsum(axis=0)
            seed_tables = self.flows * np.exp(start + walk[np.array(years) - first])
            margins = (self.flows.sum(axis=1), self.flows.sum(axis=0))
            factors.append(
                ratio(fit_margins(seed_tables, *margins, _FITTING_ROUNDS, 0), self.flows, 1.0)
            )
        places = dict.fromkeys(("origin", "destination"), self.regions)
        return Grid({"trajectory": tuple(trajectories), "year": years, **places}, np.array(factors))


def estimate_annual_flows(
    older: Events, leaving: Events, arriving: Events
) -> tuple[Events, AffinityUncertainty]:
    """Estimate each year's flows by proportional fitting, and the uncertainty of the affinities.

    Departures stay as recorded. Between two older tables, log affinities change linearly.
    """
    regions = older.labels["origin"]
    estimates = [_estimate_affinities(table) for table in sum_by_pair(older.counts)]
    affinities, variances = np.array(estimates).swapaxes(0, 1)
    weights = interpolation_weights(leaving.times, older.times)
    seed_tables = np.exp(np.tensordot(weights.T, affinities, 1)) * (1 - np.eye(len(regions)))
    counts = _fit_to_totals(seed_tables, leaving, arriving)
    totals = np.nansum(counts.reshape(*counts.shape[:3], -1), axis=-1)
    latest = totals[np.flatnonzero(np.append(True, totals[1:].any(axis=(1, 2))))[-1]]
    drift = _estimate_drift(affinities, variances, older.times)
    uncertainty = AffinityUncertainty(
        regions, older.times[-1], np.sqrt(variances[-1]), drift, latest
    )
    return build_flow_table(counts, leaving, regions), uncertainty


def _fit_to_totals(seed_tables: Floats, leaving: Events, arriving: Events) -> Floats:
    """Fit each year's seed to the totals of each sex and age, [year, origin, destination, ...]."""
    counts = np.empty((*leaving.counts.shape[:2], *leaving.counts.shape[1:]))
    for year, seed_table in enumerate(seed_tables):
        out, into = (
            table.counts[year].reshape(len(seed_table), -1).T for table in (leaving, arriving)
        )
        flows = fit_margins(
            seed_table, np.nan_to_num(out), np.nan_to_num(into) + _MIN_ARRIVALS, _FITTING_ROUNDS
        )
        flows[np.isnan(out + into).any(axis=1)] = np.nan
        counts[year] = np.moveaxis(flows, 0, -1).reshape(counts.shape[1:])
    return counts


def _estimate_affinities(flows: Floats) -> tuple[Floats, Floats]:
    """Estimate the posterior means and variances of the log affinities of one table.

    The prior is centred on quasi-independence, where every log affinity is zero.
    """
    is_known = np.isfinite(flows) & ~np.eye(len(flows), dtype=bool)
    counts = np.nan_to_num(flows) + 0.5
    weights = is_known / (1 / counts + 0.25)
    residuals = np.where(is_known, np.log(counts) - additive_fit(np.log(counts), weights), 0)
    df_share = max(is_known.sum() - 2 * len(flows) + 1, 1) / max(is_known.sum(), 1)
    excess_variance = float(
        ratio((weights * (residuals**2 / df_share - 1 / counts)).sum(), weights.sum())
    )
    variance = 1 / (1 / max(excess_variance, _MIN_AFFINITY_SD**2) + is_known * counts)
    return residuals * counts * variance, variance


def _estimate_drift(affinities: Floats, variances: Floats, times: Floats) -> float:
    """Estimate the sd of a year's change in a log affinity from successive tables.

    The prior value `DRIFT` has the weight of ten precisely counted pairs.
    """
    noise = variances[1:] + variances[:-1]
    excess = (np.diff(affinities, axis=0) ** 2 - noise) / np.diff(times)[:, None, None]
    weights = (1 - np.eye(affinities.shape[-1])) / (1 + noise / 0.01) ** 2
    pooled = ((weights * excess).sum() + 10 * DRIFT**2) / (weights.sum() + 10)
    return float(np.sqrt(max(pooled, (DRIFT / 4) ** 2)))
