"""Migration as a Rogers-Castro age schedule for each sex, times a level by region and year.

A few parameters give single ages from broad groups or sparse counts, and they can be read:
`peak_age` is where the climb into the labour force is steepest. Immigration is an admission rate.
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
    """[..., sex, single age], from parameters [..., sex]."""
    own = {name: value[..., None] for name, value in values.items()}
    since = AGES - own["peak_age"]
    rates = own["floor"] + own["child_height"] * xp.exp(-own["child_descent"] * AGES)
    rates += xp.exp(
        -own["peak_descent"] * since - xp.exp(xp.minimum(-own["peak_ascent"] * since, 6))
    )
    if "retirement_age" in own:
        rates += own["retirement_height"] * xp.exp(-(((AGES - own["retirement_age"]) / 6) ** 2) / 2)
    return own["height"] * rates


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
        groups = _group_means(events.age_edges)
        samples = self._schedules(
            counts.sum(axis=(0, 1)), exposure.sum(axis=(0, 1)), groups, sampling
        )
        expected = (exposure * (schedule(samples.values).mean(axis=0) @ groups)).sum(axis=(2, 3))
        labels = {name: events.labels[name] for name in cells[:2] if name in events.labels}
        shape = [len(levels) for levels in labels.values()]
        totals = events.with_counts(labels, lambda _: counts.sum(axis=(2, 3)).reshape(shape))
        totals = replace(totals, exposure=expected.reshape(shape), doubts=None)
        fit = ScheduleFit(samples, sample(LEVELS, totals, sampling), events.labels.get("sex"))
        return with_destinations(fit, history) if is_internal else fit

    def _schedules(self, counts, exposure, groups, sampling):
        """From all years and regions together. `sd_misfit` is what the curve cannot follow."""
        import jax.numpy as jnp

        overall = (counts.sum() + 0.5) / exposure.sum()
        priors = PRIORS | {"height": (4 * overall, 1.5)} | (RETIREMENT if self.retirement else {})

        def values(point):
            own = {
                name: median * jnp.exp(sd * point[name]) for name, (median, sd) in priors.items()
            }
            return own | {"sd_misfit": 0.1 * jnp.exp(0.7 * point["sd_misfit"])}

        def log_density(point):
            from jax.scipy.stats import nbinom

            own = values(point)
            means, size = exposure * (schedule(own, jnp) @ groups) + 1e-9, own["sd_misfit"] ** -2
            prior = sum((scores**2).sum() for scores in point.values())
            return nbinom.logpmf(np.rint(counts), size, size / (size + means)).sum() - prior / 2

        start = {name: np.zeros(len(counts)) for name in priors} | {"sd_misfit": 0.0}
        return sample_density(log_density, start, sampling, reported=values)


def _group_means(edges):
    """[single age, group], with fewer people at the oldest ages."""
    inside = np.minimum(edges[1:], AGES[:, None] + 0.5) - np.maximum(
        edges[:-1], AGES[:, None] - 0.5
    )
    weights = np.maximum(inside, 0) * np.exp(-((AGES[:, None] / 85) ** 8))
    weights[-1] += 1e-12
    return weights / weights.sum(axis=0)


@dataclass(frozen=True)
class ScheduleFit:
    samples: Samples
    levels: Posterior
    sexes: tuple[str, ...] | None

    @property
    def diagnostics(self):
        return pl.concat([self.levels.diagnostics, self.samples.diagnostics])

    def forecast(self, request):
        rates = np.array(
            [schedule(self.samples.take(own, request.seed)) for own in request.trajectories]
        )
        labels = {"trajectory": tuple(request.trajectories), "sex": self.sexes, "age": LABELS}
        by_age = Grid(
            {name: own for name, own in labels.items() if own}, rates if self.sexes else rates[:, 0]
        )
        level = self.levels.forecast(
            request.trajectories, request.years, request.seed, request.year_starts
        )
        return Forecast([by_age.to_frame(), level.to_frame()])
