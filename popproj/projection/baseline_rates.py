"""Samples the baseline's rates and its flows by age, of which the results store quantiles."""

from typing import Any

import numpy as np

from popproj.components.factors import Factors
from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import ExpectedStep
from popproj.engine.rates import Rates
from popproj.forecasting.rate_quantiles import PROFILES
from popproj.forecasting.rate_samples import RateSample, sample_rates, select_sampled
from popproj.numerics.arrays import Floats
from popproj.numerics.sparse_matrices import SparseMatrices
from popproj.projection.job import ProjectionJob
from popproj.projection.step_cells import sum_ages
from popproj.tables.ages import AgeGroups, midpoints
from popproj.tables.grid import Grid, shape_of

_PROFILED_REGIONS = 8


def sample_baseline_rates(
    job: ProjectionJob,
    trajectories: range,
    forecasts: dict[str, Factors],
    multipliers: list[list[tuple[str, Floats]]],
    last: ExpectedStep,
) -> list[RateSample]:
    """Sample each component's rates, if any of these trajectories count towards the quantiles.

    `multipliers` are those that the steering reported in each step, and `last` is the last step.
    """
    if not (sampled := select_sampled(trajectories, job.history, len(job.settings.years))):
        return []
    samples = []
    if "internal_migration" in forecasts:
        samples.append(_sample_flow_profiles(last, job.base, sampled))
    for fit in job.fits:
        factors = forecasts[fit.component]
        for reports in zip(*multipliers, strict=True):
            if reports[0][0] == fit.component:
                by_step = np.stack([values for _, values in reports], axis=1)
                factors = factors.times(_as_factor(by_step, factors, job, trajectories))
        estimates = fit.fitted(trajectories, replicate=False)
        samples += sample_rates(fit, estimates, factors, trajectories, job.settings.years)
    return samples


def _as_factor(
    multipliers: Floats, forecast: Factors, job: ProjectionJob, trajectories: range
) -> Grid:
    """Turn multipliers, [trajectory, step, region, sex, age], into a factor of a forecast.

    An age group takes the multiplier of its middle.
    """
    base = job.base
    labels: dict[str, tuple[Any, ...]] = {
        "trajectory": tuple(trajectories),
        "year": job.settings.years,
    }
    if multipliers.shape[2] > 1:
        labels["origin" if {"origin", "destination"} & {*forecast.labels} else "region"] = (
            base.regions
        )
    if multipliers.shape[3] > 1:
        labels |= base.strata.labels
    middles = np.zeros(1)
    if "age" in forecast.labels and multipliers.shape[4] > 1:
        labels["age"] = forecast.labels["age"]
        middles = midpoints(AgeGroups.from_labels(labels["age"]).at_event(forecast.age_shift))
    by_age = multipliers[..., np.searchsorted(base.ages.lower, middles, side="right") - 1]
    return Grid(labels, by_age.repeat(base.step, axis=1).reshape(shape_of(labels)))


def _sample_flow_profiles(
    expected: ExpectedStep, base: BasePopulation, trajectories: range
) -> RateSample:
    """Expected moves a year in the last step, by age group, between the largest regions."""
    kept = np.sort(np.argsort(-base.people.sum(axis=(1, 2)), kind="stable")[:_PROFILED_REGIONS])
    groups = AgeGroups.regular(5, min(base.max_age // 5 * 5, 85))

    def between_kept(rates: Rates, lived: Floats) -> Floats:
        every = rates.moves.pair
        pair = (
            every.between(kept) if isinstance(every, SparseMatrices) else every[:, kept][:, :, kept]
        )
        pair = pair if pair.ndim > 3 else pair[..., None, None]
        senders = (rates.moves.origin * lived / base.step)[:, kept, None]
        return np.asarray((senders * pair * rates.moves.destination[:, None, kept]).sum(axis=3))

    flows = expected.sum_over_halves(between_kept)
    flows = sum_ages(flows, base.ages, groups)
    places = dict.fromkeys(
        ("origin", "destination"), tuple(base.regions[region] for region in kept)
    )
    labels = {"year": base.years[-1:], **places, "age": groups.labels}
    values = flows[: len(trajectories)].astype(np.float32)
    return RateSample("internal_migration", PROFILES, "count", labels, trajectories, values)
