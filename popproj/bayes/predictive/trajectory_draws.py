"""Gives each trajectory a posterior draw, and continues that draw's terms into later years."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popproj.bayes.model.axes import Values
from popproj.bayes.model.design import Design, DesignTerm
from popproj.bayes.predictive.effects import apply_bases, multiply_axis, sum_effects, term_effects
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.sampling import random_stream
from popproj.tables.events import Events


class ForecastYears(NamedTuple):
    """Every year from the end of the data to the last one requested.

    Shocks are drawn for all of them, so that a year is the same in any request. `times` are their
    middles, counted from the middle of the first period. `requested` are the positions of those
    that were asked for, and `first` is the calendar year of position 0.
    """

    times: Floats
    requested: Integers
    first: int

    @classmethod
    def after(cls, events: Events, years: Sequence[int], year_starts: float) -> "ForecastYears":
        first = math.floor(events.times[-1] - year_starts - 0.5 + 1e-6) + 1
        if min(years) < first:
            raise ValueError(f"{min(years)} is not after the data: forecasts start in {first}")
        times = np.arange(first, max(years) + 1) + year_starts + 0.5 - events.times[0]
        return cls(times, np.array(years) - first, first)


class SharedShocks(NamedTuple):
    """Shocks that two models have in common, from `first_year` on.

    For each term, `weights` has posterior draws of the weight that the common shock has in the
    term's shocks.
    """

    name: str
    first_year: int
    weights: dict[str, Floats]

    def mix_into(
        self, term: str, shocks: Floats, trajectories: Sequence[int], seed: int, first_year: int
    ) -> Floats:
        """Mix the common shocks into a term's `shocks`, keeping their variance at one.

        `shocks` is [trajectory, year from `first_year`, ...].
        """
        if term not in self.weights:
            return shocks
        mixed, skipped = np.empty_like(shocks), first_year - self.first_year
        for index, trajectory in enumerate(trajectories):
            rng = random_stream(seed, self.name, term, trajectory)
            weight = rng.choice(self.weights[term])
            common = rng.standard_normal((skipped + shocks.shape[1], *shocks.shape[2:]))[skipped:]
            mixed[index] = weight * common + math.sqrt(1 - weight**2) * shocks[index]
        return mixed


@dataclass(frozen=True)
class TrajectoryDraws:
    """One posterior draw for each of some trajectories.

    `values` has each hyperparameter as [trajectory, 1, 1]. `coefficients` has each term's, as
    [trajectory, block or 1, *ranks].
    """

    events: Events
    design: Design
    trajectories: Sequence[int]
    seed: int
    values: Values
    coefficients: list[Floats]

    def past_effects(self, index: int) -> Floats:
        """A term's effects in the fitted years."""
        return term_effects(self.design, index, self.coefficients[index])

    def past_predictor(self) -> Floats:
        """The log rates in the fitted years, without cell noise."""
        effects = [self.past_effects(index) for index in range(len(self.coefficients))]
        return sum_effects(self.design, effects)

    def forecast_effects(self, years: ForecastYears, shared: SharedShocks | None) -> list[Floats]:
        """Each term's effects in the requested years."""
        terms = list(zip(self.design.terms, self.coefficients, strict=True))
        shapes = [
            (past.shape[1], *past.shape[3:]) if term.has_time else (0,) for term, past in terms
        ]
        normals = self.draw_normals("terms", len(years.times), shapes)
        effects = []
        for index, ((term, past), shocks) in enumerate(zip(terms, normals, strict=True)):
            if not term.has_time:
                effects.append(self.past_effects(index))
                continue
            if shared:
                shocks = shared.mix_into(
                    term.name, shocks, self.trajectories, self.seed, years.first
                )
            future = _extrapolate_term(term, past, shocks, self.values, years.times)
            field = apply_bases(self.design, index, future[:, :, years.requested], keep_first=True)
            mean = term.axes[0].mean(years.times[years.requested])
            effects.append(field + mean.reshape(-1, *[1] * (self.events.counts.ndim - 1)))
        return effects

    def conservation_factor(self, rates: Floats, effects: list[Floats], noise: Floats) -> Floats:
        """The factor that stops redistributing terms and lasting noise from changing totals.

        With it, the latest population has as many events, over all ages and sexes, as it would if
        they kept their latest values. `rates` and `effects` are those of the forecast, and `noise`
        is the latest lasting noise.
        """
        frozen_effects = list(effects)
        for index in self.design.redistributing:
            frozen_effects[index] = self.past_effects(index)[:, -1:]
        exposure = self.events.usable_exposure
        latest_year = np.flatnonzero(exposure.reshape(len(exposure), -1).any(axis=1))[-1]
        weights = exposure[latest_year] + 1e-9
        within = tuple(
            axis for axis, name in enumerate(self.events.labels, 1) if name in ("sex", "age")
        )
        frozen_events, forecast_events = (
            (cell_rates * weights).sum(axis=within, keepdims=True)
            for cell_rates in (np.exp(sum_effects(self.design, frozen_effects) + noise), rates)
        )
        return np.asarray(frozen_events / forecast_events)

    def draw_normals(self, purpose: str, years: int, shapes: list[tuple[int, ...]]) -> list[Floats]:
        """Draw standard normals [trajectory, year, *shape] for each shape."""
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        normals = np.empty((len(self.trajectories), years, ends[-1]))
        for trajectory, trajectory_normals in zip(self.trajectories, normals, strict=True):
            rng = random_stream(self.seed, self.events.name, purpose, trajectory)
            rng.standard_normal(out=trajectory_normals)
        parts = np.split(normals, ends[:-1], axis=-1)
        return [
            part.reshape(*part.shape[:2], *shape) for part, shape in zip(parts, shapes, strict=True)
        ]


def _extrapolate_term(
    term: DesignTerm, past: Floats, shocks: Floats, values: Values, later: Floats
) -> Floats:
    """Draw a term's values at later times, given its past.

    The result is [trajectory, block or 1, time, ...].
    """
    time, *others = term.axes
    shocks = shocks.swapaxes(1, 2) * term.scale(values).reshape(-1, *[1] * (shocks.ndim - 1))
    for position, axis in enumerate(others, start=3):
        shocks = multiply_axis(shocks, position, np.linalg.cholesky(axis.covariance(values)))
    root = np.linalg.cholesky(time.covariance(values, later))
    past_shocks = multiply_axis(past, 2, np.linalg.inv(root[..., : time.rank, : time.rank]))
    return multiply_axis(
        np.concatenate([past_shocks, shocks], axis=2), 2, root[..., time.rank :, :]
    )
