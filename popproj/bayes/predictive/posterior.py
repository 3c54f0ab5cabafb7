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
    """A fitted `Model`, which gives draws of its rates in the past and the future.

    `sample` returns one. Print it to see its terms, priors and estimates. The hyperparameters are
    its unknown standard deviations and persistences.

    Each trajectory takes one posterior draw, and has random numbers of its own. Both depend only on
    the seed and the trajectory's number, so it is the same whichever others are asked for.

    Attributes
    ----------
    events
        The table that was fitted, after any dispersion was divided out.
    design
        The model, as it applies to the levels of that table.
    scores
        The draws of the hyperparameters, [draw, hyperparameter], on a scale where each prior is
        standard normal. The method `draws` gives them on their natural scale.
    coefficients
        The draws of the intercept and of all the terms' coefficients, [draw, coefficient].
    diagnostics
        A frame of `parameter`, `mean`, `sd`, `rhat`, `ess_bulk`, `ess_tail` and `method`. The
        approximate method leaves R-hat and the effective sample sizes null.
    shared
        The shocks that `correlated` has made this model share with another, or None.
    lasting
        The part of each cell's noise that persists into forecasts, or None.
    dispersion
        How much more the counts vary than Poisson counts do. Its `factor` is 1 unless the model is
        `dispersed`. It has no part in the rates.
    transitions
        The number of divergent transitions after warm-up, and of all transitions. It is None for
        the approximate method.
    chains
        The number of chains. Their draws are stored one chain after another.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.bayes import HalfNormal, Model, Term, independent, random_walk, sample
    >>> from popproj.plugin import Events, Sampling
    >>> labels = {"year": (2021, 2022, 2023, 2024), "region": ("North", "South")}
    >>> counts = np.array([[510.0, 980], [485, 1030], [520, 1010], [495, 990]])
    >>> events = Events("emigration", labels, counts, exposure=np.full((4, 2), 100_000.0))
    >>> region = Term("region", region=independent(1.0))
    >>> time = Term("time", year=random_walk(HalfNormal(0.02)))
    >>> posterior = sample(Model([region, time]), events, Sampling(method="approximate"))
    >>> rates = posterior.forecast(range(1, 201), years=[2025, 2026], seed=1)
    >>> list(rates.labels), rates.values.shape
    (['trajectory', 'year', 'region'], (200, 2, 2))
    >>> np.median(rates.values[:, 0], axis=0).round(3)
    array([0.005, 0.01 ])
    """

    events: Events
    design: Design
    scores: Floats
    coefficients: Floats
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
        """Tabulate the draws of the hyperparameters.

        Returns
        -------
        DataFrame
            One row for each draw, and one column for each unknown standard deviation or
            persistence.
        """
        values = self.design.values(self.scores.T)
        return pl.DataFrame({name: values[name] for name in self.design.unknowns})

    def to_arviz(self, *, effects: bool = False) -> Any:
        """Convert the draws to the form that ArviZ's plots and summaries take.

        Parameters
        ----------
        effects
            Whether to add each term's effects on the log rate, as `effect_TERM`. They are labelled
            by region, age and so on.

        Returns
        -------
        DataTree
            The hyperparameters and the intercept, in the group `posterior`. Before ArviZ 1, it is
            an `InferenceData`.

        Raises
        ------
        ImportError
            If ArviZ is not installed.
        """
        return build_arviz_data(self.draws_by_chain(effects))

    def draws_by_chain(self, effects: bool = False) -> dict[str, Draws]:
        """Give the same draws as `to_arviz`, as plain arrays. This does not need ArviZ.

        Parameters
        ----------
        effects
            Whether to add each term's effects on the log rate, as `effect_TERM`.

        Returns
        -------
        dict
            For each parameter's name, a record of its `values`, [chain, draw, ...], and the
            `labels` of any further axes.
        """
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
        """Estimate the part of each cell's noise that persists, so that forecasts carry it on.

        `sample` does this for a model that has `noise_lasts`.

        Returns
        -------
        Posterior
            A copy that has `lasting` set. The posterior is returned as it is if it has no cell
            noise, or fewer than three periods.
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
        """Recover a term's shocks in the fitted years, scaled to be standard normal in the prior.

        Parameters
        ----------
        name
            The name of a term over time, such as `"time"` or `"region_time"`.
        years
            The fitted years whose shocks are wanted.

        Returns
        -------
        numpy.ndarray or None
            The shocks, [draw, block, year]. The blocks are the levels of the model's `block`, and
            there is one if the term lacks that dimension. The result is None if there is no such
            term, if it has knots or is centred, or if it has any other dimension.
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
        """Draw the rates in the fitted years from the terms alone, without cell noise.

        A trajectory takes the same posterior draw here as in `forecast`.

        Parameters
        ----------
        trajectories
            The numbers of the trajectories to draw, such as `range(1, 101)`.
        seed
            The seed, which with a trajectory's number decides its draws.

        Returns
        -------
        Grid
            The rates, [trajectory, year, ...]. The further axes are those of the fitted table.
        """
        predictor = self._select_draws(trajectories, seed).past_predictor()
        shape = (len(trajectories), *self.events.counts.shape)
        labels = {"trajectory": tuple(trajectories), **self.events.labels}
        return Grid(labels, np.exp(np.broadcast_to(predictor, shape)))

    def fitted(self, trajectories: Sequence[int], seed: int, *, replicate: bool = False) -> Grid:
        """Draw the rates in the fitted years, with cell noise.

        Parameters
        ----------
        trajectories
            The numbers of the trajectories to draw, such as `range(1, 101)`.
        seed
            The seed, which with a trajectory's number decides its draws.
        replicate
            If false, each cell's noise is drawn given its count, which estimates the true rate. If
            true, it is drawn afresh from its prior, as a check with replicate data needs.

        Returns
        -------
        Grid
            The rates, [trajectory, year, ...]. The further axes are those of the fitted table.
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
        """Draw the rates in years after the data, with cell noise.

        Parameters
        ----------
        trajectories
            The numbers of the trajectories to draw, such as `range(1, 101)`.
        years
            The calendar years to forecast, all of which must come after the data.
        seed
            The seed, which with a trajectory's number decides its draws.
        year_starts
            The fraction of the calendar year at which each forecast year starts. It is 0.5 for
            years that run from July to June.

        Returns
        -------
        Grid
            The rates, [trajectory, year, ...]. The further axes are those of the fitted table.

        Raises
        ------
        ValueError
            If a year is not after the data.
        """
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
        """Draw a forecast as one factor for each term, which saves memory for a large table.

        The product of the factors is the forecast. No cell noise is drawn: the first factor
        includes its mean, `exp(sd_cell**2 / 2)`, instead.

        Parameters
        ----------
        trajectories
            The numbers of the trajectories to draw, such as `range(1, 101)`.
        years
            The calendar years to forecast, all of which must come after the data.
        seed
            The seed, which with a trajectory's number decides its draws.
        year_starts
            The fraction of the calendar year at which each forecast year starts. It is 0.5 for
            years that run from July to June.

        Returns
        -------
        list of Grid
            The factors. Each has the axis `trajectory`, and then only those along which it varies.

        Raises
        ------
        ValueError
            If the model has redistributing terms or lasting noise, or a year is not after the data.
        """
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
