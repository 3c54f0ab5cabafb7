"""A fitted model: trajectories of its rates, in the fitted years and after them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from popproj.bayes.diagnostics import Transitions
from popproj.bayes.draws import Draws, build_arviz_data, format_diagnostics
from popproj.bayes.model.coarse_counts import CoarseCounts
from popproj.bayes.model.design import Design
from popproj.bayes.model.dispersion import Dispersion
from popproj.bayes.model.prior_text import tabulate_terms
from popproj.bayes.predictive.cell_noise import draw_cell_noise, exponentiate_noise
from popproj.bayes.predictive.effects import multiply_axis, sum_effects, term_effects, to_factors
from popproj.bayes.predictive.persistent_noise import LastingNoise
from popproj.bayes.predictive.trajectory_draws import ForecastYears, SharedShocks, TrajectoryDraws
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.sampling import random_stream
from popproj.tables.events import Events
from popproj.tables.grid import Grid, shape_of
from popproj.tables.printing import format_table

_DRAWS_FOR_A_MEAN = 100
_POISSON = Dispersion()


@dataclass(frozen=True)
class Posterior:
    """A fitted model: its posterior draws, from which rates are fitted and forecast.

    `scores` are the draws of the hyperparameters on the unconstrained scale, where their prior is
    standard normal; `draws()` gives them on their natural scale. `shared` holds any shocks in
    common with another model, and `lasting` any cell noise that persists into forecasts.
    `dispersion` was divided out of `events`, and is no part of the rates. `transitions` counts the
    divergent ones, and is None for the approximate method. The draws are those of `chains` chains,
    one after another.

    Each trajectory takes one draw and its own random numbers, from the seed and its number. Every
    matrix product here has the trajectory as a batch axis, so a trajectory is the same to the last
    bit whichever others are computed with it.
    """

    events: Events
    design: Design
    scores: Floats  # [draw, hyperparameter]
    coefficients: Floats  # [draw, coefficient]
    diagnostics: pl.DataFrame
    shared: SharedShocks | None = None
    lasting: LastingNoise | None = None
    dispersion: Dispersion = _POISSON
    transitions: Transitions | None = None
    chains: int = 1

    def __repr__(self) -> str:
        years = self.events.labels["year"]
        heading = f"Posterior of {self.events.name}, {years[0]} to {years[-1]}"
        terms = format_table(tabulate_terms(self.design).fill_null(""), "Terms and priors")
        return "\n\n".join(
            [heading, terms, format_diagnostics(self.diagnostics, hide_effects=True)]
        )

    def draws(self) -> pl.DataFrame:
        """The hyperparameters (sds and persistences), one row a draw."""
        values = self.design.values(self.scores.T)
        return pl.DataFrame({name: values[name] for name in self.design.unknowns})

    def to_arviz(self, *, effects: bool = False) -> Any:
        """The hyperparameters' draws, in the form that ArviZ's functions take.

        `effects` adds each term's effects on the log rate, labelled by region, age and so on.
        """
        return build_arviz_data(self.draws_by_chain(effects))

    def draws_by_chain(self, effects: bool = False) -> dict[str, Draws]:
        """The draws that `to_arviz` gives with the same `effects`, as arrays with their labels."""
        design, structure = self.design, self.design.structure
        draws = {column.name: Draws.of(column.to_numpy(), self.chains) for column in self.draws()}
        draws["intercept"] = Draws.of(self.coefficients[:, 0] + design.intercept.mean, self.chains)
        parts, labels = design.by_term(self.coefficients), list(self.events.labels.items())
        for index in range(1, len(parts)) if effects else ():
            values = term_effects(design, index, parts[index])
            kept = dict(labels[axis] for axis in sorted(structure.axes_of(structure.slots[index])))
            draws[f"effect_{design.terms[index].name}"] = Draws.of(
                values.reshape(-1, *shape_of(kept)), self.chains, kept
            )
        return draws

    def with_lasting_noise(self) -> "Posterior":
        """Estimate the part of each cell's noise that persists, and return a copy that has it.

        Nothing changes if there is no cell noise, or there are fewer than three periods.
        """
        sd_cell = float(np.mean(self.design.values(self.scores.T)["sd_cell"]))
        if not sd_cell or len(self.events.times) < 3:
            return self
        draws = self.coefficients[:: math.ceil(len(self.coefficients) / _DRAWS_FOR_A_MEAN)]
        total = sum(self.design.predict(*self.design.split(draw)) for draw in draws)
        exposure = self.events.usable_exposure
        counts = np.where(exposure > 0, self.events.counts, 0)
        expected = exposure * np.exp(total / len(draws))
        counts = self._coarse.moments(counts, expected)[0] if self._coarse else counts
        return replace(
            self, lasting=LastingNoise.estimate(counts, expected, self.events.times, sd_cell)
        )

    def past_shocks(self, name: str, years: Sequence[int]) -> Floats | None:
        """A term's standardised one-step shocks, [draw, block or 1, year].

        None unless the model has the term, with an effect for each year and at most the block.
        """
        for term, coefficients in zip(
            self.design.terms, self.design.by_term(self.coefficients), strict=True
        ):
            if term.name == name and term.has_time and len(term.axes) == 1:
                if term.axes[0].basis is not None:
                    return None
                values = self.design.values(self.scores.T[:, :, None, None])
                root = np.linalg.cholesky(term.axes[0].covariance(values))
                shocks = multiply_axis(coefficients, 2, np.linalg.inv(root)) / term.scale(values)
                return shocks[..., [self.events.labels["year"].index(year) for year in years]]
        return None

    def smoothed(self, trajectories: Sequence[int], seed: int) -> Grid:
        """Rates in the fitted years without cell noise, from the draws that `forecast` takes."""
        predictor = self._select_draws(trajectories, seed).past_predictor()
        shape = (len(trajectories), *self.events.counts.shape)
        labels = {"trajectory": tuple(trajectories), **self.events.labels}
        return Grid(labels, np.exp(np.broadcast_to(predictor, shape)))

    def fitted(self, trajectories: Sequence[int], seed: int, *, replicate: bool = False) -> Grid:
        """Rates in the fitted years.

        With `replicate`, cell noise is drawn afresh from its prior instead of given the counts.
        """
        draws = self._select_draws(trajectories, seed)
        predictor = draws.past_predictor()
        exposure = self.events.usable_exposure
        counts = np.where(exposure > 0, self.events.counts, 0)
        rates = np.empty((len(trajectories), *self.events.counts.shape))
        for index, trajectory in enumerate(trajectories):
            rng = random_stream(seed, self.events.name, "fitted", trajectory)
            rates[index] = np.exp(predictor[index])
            sd = float(draws.values["sd_cell"][index, 0, 0])
            if replicate:
                noise: Any = rng.standard_normal(counts.shape, np.float32)
            else:
                expected = exposure * rates[index]
                true_counts = (
                    self._coarse.draw_counts(counts, expected, rng) if self._coarse else counts
                )
                noise = draw_cell_noise(true_counts, expected, sd, rng)
            rates[index] *= exponentiate_noise(sd * noise)
        return Grid({"trajectory": tuple(trajectories), **self.events.labels}, rates)

    def forecast(
        self, trajectories: Sequence[int], years: Sequence[int], seed: int, year_starts: float = 0.0
    ) -> Grid:
        """Rates, with cell noise, for the years that start at `year + year_starts`."""
        draws = self._select_draws(trajectories, seed)
        later = ForecastYears.after(self.events, years, year_starts)
        effects = draws.forecast_effects(later, self.shared)
        labels = {"trajectory": tuple(trajectories), **self.events.labels, "year": tuple(years)}
        cells = self.events.counts.shape[1:]
        sd_cell = draws.values["sd_cell"].reshape(-1, 1, *[1] * len(cells))
        [noise] = draws.draw_normals("cells", len(later.times) + bool(self.lasting), [cells])
        start = drift = np.zeros(())
        if self.lasting:
            levels, noise = self.lasting.simulate(noise, later.times - np.ptp(self.events.times))
            start, drift = sd_cell * levels[:, :1], sd_cell * levels[:, 1 + later.requested]
        rates = np.exp(sum_effects(self.design, effects) + drift)
        if (self.design.redistributing or self.lasting) and {"sex", "age"} & labels.keys():
            rates = rates * draws.conservation_factor(rates, effects, start)
        return Grid(labels, rates * exponentiate_noise(sd_cell * noise[:, later.requested]))

    def factors(
        self, trajectories: Sequence[int], years: Sequence[int], seed: int, year_starts: float = 0.0
    ) -> list[Grid]:
        """The forecast as one factor a term, with the mean of the cell noise in its place."""
        if self.design.redistributing or self.lasting:
            raise ValueError(
                "a model with redistributing terms or lasting noise is not a product of its terms"
            )
        draws = self._select_draws(trajectories, seed)
        later = ForecastYears.after(self.events, years, year_starts)
        effects = draws.forecast_effects(later, self.shared)
        sd_cell = draws.values["sd_cell"].reshape(-1, *[1] * self.events.counts.ndim)
        effects[0] = effects[0] + self.design.constants.offset + sd_cell**2 / 2
        labels = {"trajectory": tuple(trajectories), **self.events.labels, "year": tuple(years)}
        return to_factors(self.design, self.events, effects, labels)

    def _select_draws(self, trajectories: Sequence[int], seed: int) -> TrajectoryDraws:
        """Give each trajectory the posterior draw that the seed and its number decide."""
        order: Integers = random_stream(seed, self.events.name, "order").permutation(
            len(self.scores)
        )
        draws = order[np.array(trajectories) % len(order)]
        values = self.design.values(self.scores[draws].T[:, :, None, None])
        values = {
            name: np.broadcast_to(value, (len(draws), 1, 1)) for name, value in values.items()
        }
        coefficients = self.design.by_term(self.coefficients[draws])
        return TrajectoryDraws(self.events, self.design, trajectories, seed, values, coefficients)

    @cached_property
    def _coarse(self) -> CoarseCounts | None:
        return CoarseCounts.from_events(self.events)
