"""Migration as a Rogers-Castro age schedule for each sex, times a level by region and year.

A few interpretable parameters give rates at single ages from broad groups or sparse counts. For
example, `peak_age` is where the rise into the labour force is steepest. Immigration is an admission
rate.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from popproj.bayes import (
    HalfNormal,
    Model,
    Posterior,
    Samples,
    Term,
    autoregressive,
    independent,
    sample,
    sample_density,
)
from popproj.plugin import Forecast, Grid, InputError, Problem, departures, with_destinations

AGES = np.arange(101) + 0.5
LABELS = (*map(str, range(100)), "100+")
# The median of each parameter's lognormal prior, and the sd of its logarithm.
PRIORS = {
    "child_height": (0.33, 0.7),
    "child_descent": (0.1, 0.4),
    "peak_age": (20.0, 0.12),
    "peak_descent": (0.1, 0.4),
    "peak_ascent": (0.4, 0.4),
    "floor": (0.05, 1.0),
}
RETIREMENT = {"retirement_height": (0.05, 1.0), "retirement_age": (63.0, 0.06)}
LEVELS = Model(
    [
        Term("region", region=independent(1.0)),
        Term("time", year=autoregressive(HalfNormal(0.07), 0.85)),
        Term("region_time", region=independent(), year=autoregressive(HalfNormal(0.07), 0.85)),
    ],
    sd_cell=HalfNormal(0.05),
)


def schedule(values, xp=np):
    """The rates [..., sex, single age] of parameter values [..., sex]."""
    parameters = {name: value[..., None] for name, value in values.items()}
    past_peak = AGES - parameters["peak_age"]
    rates = parameters["floor"] + parameters["child_height"] * xp.exp(
        -parameters["child_descent"] * AGES
    )
    rates += xp.exp(
        -parameters["peak_descent"] * past_peak
        - xp.exp(xp.minimum(-parameters["peak_ascent"] * past_peak, 6))
    )
    if "retirement_age" in parameters:
        rates += parameters["retirement_height"] * xp.exp(
            -(((AGES - parameters["retirement_age"]) / 6) ** 2) / 2
        )
    return parameters["height"] * rates


@dataclass(frozen=True)
class RogersCastro:
    """A Rogers-Castro age schedule, with levels that return to their means."""

    retirement: bool = False

    def fit(self, history, component, sampling):
        is_internal = component == "internal_migration"
        events = departures(history) if is_internal else history.events(component)
        if events.exposure is None or "age" not in events.labels:
            raise InputError(Problem(f"[{component}]", "it needs ages and exposure", "Give both"))
        cells = ("year", "region", "sex", "age")
        exposure = Grid(events.labels, events.usable_exposure).along(cells)
        counts = np.where(exposure > 0, Grid(events.labels, events.counts).along(cells), 0)
        groups = _averaging_weights(events.age_edges)
        samples = self._fit_schedules(
            counts.sum(axis=(0, 1)), exposure.sum(axis=(0, 1)), groups, sampling
        )
        expected = (exposure * (schedule(samples.values).mean(axis=0) @ groups)).sum(axis=(2, 3))
        labels = {name: events.labels[name] for name in cells[:2] if name in events.labels}
        shape = [len(levels) for levels in labels.values()]
        totals = events.with_counts(labels, lambda _: counts.sum(axis=(2, 3)).reshape(shape))
        totals = replace(totals, exposure=expected.reshape(shape), doubts=None)
        fit = ScheduleFit(samples, sample(LEVELS, totals, sampling), events.labels.get("sex"))
        return with_destinations(fit, history) if is_internal else fit

    def _fit_schedules(self, counts, exposure, groups, sampling):
        """Sample each sex's schedule from all years and regions together.

        `sd_misfit` is the relative sd of rates around the curve, in a negative binomial likelihood.
        """
        import jax.numpy as jnp

        overall = (counts.sum() + 0.5) / exposure.sum()
        priors = PRIORS | {"height": (4 * overall, 1.5)} | (RETIREMENT if self.retirement else {})

        def to_parameters(point):
            parameters = {
                name: median * jnp.exp(sd * point[name]) for name, (median, sd) in priors.items()
            }
            return parameters | {"sd_misfit": 0.1 * jnp.exp(0.7 * point["sd_misfit"])}

        def log_density(point):
            from jax.scipy.stats import nbinom

            parameters = to_parameters(point)
            means, size = (
                exposure * (schedule(parameters, jnp) @ groups) + 1e-9,
                parameters["sd_misfit"] ** -2,
            )
            sum_of_squares = sum((unconstrained**2).sum() for unconstrained in point.values())
            return (
                nbinom.logpmf(np.rint(counts), size, size / (size + means)).sum()
                - sum_of_squares / 2
            )

        start = {name: np.zeros(len(counts)) for name in priors} | {"sd_misfit": 0.0}
        return sample_density(log_density, start, sampling, reported=to_parameters)


def _averaging_weights(edges):
    """Weights [single age, group] that average rates, with fewer people at the oldest ages."""
    inside = np.minimum(edges[1:], AGES[:, None] + 0.5) - np.maximum(
        edges[:-1], AGES[:, None] - 0.5
    )
    weights = np.maximum(inside, 0) * np.exp(-((AGES[:, None] / 85) ** 8))
    weights[-1] += 1e-12
    return weights / weights.sum(axis=0)


@dataclass(frozen=True)
class ScheduleFit:
    """The posterior draws of the age schedules, and of the levels by region and year."""

    samples: Samples
    levels: Posterior
    sexes: tuple[str, ...] | None

    @property
    def diagnostics(self):
        return pl.concat([self.levels.diagnostics, self.samples.diagnostics])

    def forecast(self, request):
        rates = np.array(
            [
                schedule(self.samples.take(trajectory, request.seed))
                for trajectory in request.trajectories
            ]
        )
        labels = {"trajectory": tuple(request.trajectories), "sex": self.sexes, "age": LABELS}
        by_age = Grid(
            {name: levels for name, levels in labels.items() if levels},
            rates if self.sexes else rates[:, 0],
        )
        level = self.levels.forecast(
            request.trajectories, request.years, request.seed, request.year_starts
        )
        return Forecast([by_age.to_frame(), level.to_frame()])
