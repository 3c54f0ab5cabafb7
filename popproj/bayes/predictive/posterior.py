"""A fitted model: trajectories of its rates, in the fitted years and after them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from popproj.bayes.diagnostics import Transitions
from popproj.bayes.draws import Draws, build_arviz_data, format_diagnostics
from popproj.bayes.model.axes import Axis, Values
from popproj.bayes.model.coarse_counts import CoarseCounts
from popproj.bayes.model.design import Design, DesignTerm
from popproj.bayes.model.dispersion import Dispersion
from popproj.bayes.model.prior_text import tabulate_terms
from popproj.bayes.predictive.cell_noise import draw_cell_noise
from popproj.bayes.predictive.persistent_noise import LastingNoise
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.sampling import random_stream
from popproj.tables.events import Events
from popproj.tables.grid import Grid, shape_of
from popproj.tables.printing import format_table

_DRAWS_FOR_A_MEAN = 100
_WIDEST_SINGLE_NOISE = 80
_POISSON = Dispersion()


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
            values = self._effects(index, parts[index]) + design.constants.means[index]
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
        predictor = sum(self.design.predict(*self.design.split(draw)) for draw in draws) / len(
            draws
        )
        exposure = self.events.usable_exposure
        counts, expected = (
            np.where(exposure > 0, self.events.counts, 0),
            exposure * np.exp(predictor),
        )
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
            if term.name == name and _has_time_axis(term) and len(term.axes) == 1:
                if term.axes[0].basis is not None:
                    return None
                values = self.design.values(self.scores.T[:, :, None, None])
                root = np.linalg.cholesky(term.axes[0].covariance(values))
                shocks = _multiply_axis(coefficients, 2, np.linalg.inv(root)) / term.scale(values)
                return shocks[..., [self.events.labels["year"].index(year) for year in years]]
        return None

    def smoothed(self, trajectories: Sequence[int], seed: int) -> Grid:
        """Rates in the fitted years without cell noise, from the draws that `forecast` takes."""
        predictor = self._past_predictor(self._select_draws(trajectories, seed)[1])
        shape = (len(trajectories), *self.events.counts.shape)
        labels = {"trajectory": tuple(trajectories), **self.events.labels}
        return Grid(labels, np.exp(np.broadcast_to(predictor, shape)))

    def _past_predictor(self, coefficients: list[Floats]) -> Floats:
        pairs = zip(coefficients, self.design.constants.means, strict=True)
        return self._add_up(
            [self._effects(index, draws) + mean for index, (draws, mean) in enumerate(pairs)]
        )

    def fitted(self, trajectories: Sequence[int], seed: int, *, replicate: bool = False) -> Grid:
        """Rates in the fitted years.

        With `replicate`, cell noise is drawn afresh from its prior instead of given the counts.
        """
        values, coefficients = self._select_draws(trajectories, seed)
        predictor = self._past_predictor(coefficients)
        exposure = self.events.usable_exposure
        counts = np.where(exposure > 0, self.events.counts, 0)
        rates = np.empty((len(trajectories), *self.events.counts.shape))
        for index, trajectory in enumerate(trajectories):
            rng = random_stream(seed, self.events.name, "fitted", trajectory)
            rates[index] = np.exp(predictor[index])
            sd = float(values["sd_cell"][index, 0, 0])
            if replicate:
                noise: Any = rng.standard_normal(counts.shape, np.float32)
            else:
                expected = exposure * rates[index]
                true_counts = (
                    self._coarse.draw_counts(counts, expected, rng) if self._coarse else counts
                )
                noise = draw_cell_noise(true_counts, expected, sd, rng)
            rates[index] *= _exp_of_noise(sd * noise)
        return Grid({"trajectory": tuple(trajectories), **self.events.labels}, rates)

    def forecast(
        self, trajectories: Sequence[int], years: Sequence[int], seed: int, year_starts: float = 0.0
    ) -> Grid:
        """Rates, with cell noise, for the years that start at `year + year_starts`."""
        draws = self._select_draws(trajectories, seed)
        later, requested, _ = self._forecast_times(years, year_starts)
        fields = self._forecast_effects(draws, trajectories, years, seed, year_starts)
        labels = {"trajectory": tuple(trajectories), **self.events.labels, "year": tuple(years)}
        cells = self.events.counts.shape[1:]
        sd_cell = draws[0]["sd_cell"].reshape(-1, 1, *[1] * len(cells))
        steps = len(later) + bool(self.lasting)
        [noise] = self._draw_normals(trajectories, seed, "cells", steps, [cells])
        start = drift = np.zeros(())
        if self.lasting:
            levels, noise = self.lasting.simulate(noise, later - np.ptp(self.events.times))
            start, drift = sd_cell * levels[:, :1], sd_cell * levels[:, 1 + requested]
        rates = np.exp(self._add_up(fields) + drift)
        if (self.design.redistributing or self.lasting) and {"sex", "age"} & labels.keys():
            rates = rates * self._conservation_factor(rates, fields, draws[1], start)
        return Grid(labels, rates * _exp_of_noise(sd_cell * noise[:, requested]))

    def _conservation_factor(
        self, rates: Floats, fields: list[Floats], coefficients: list[Floats], noise: Floats
    ) -> Floats:
        """The factor that stops redistributing terms and lasting noise from changing totals.

        With it, the latest population has as many events, over all ages and sexes, as it would if
        they kept their latest values. `noise` is the latest lasting noise.
        """
        frozen_fields = list(fields)
        for index in self.design.redistributing:
            latest = self._effects(index, coefficients[index]) + self.design.constants.means[index]
            frozen_fields[index] = latest[:, -1:]
        exposure = self.events.usable_exposure
        latest_year = np.flatnonzero(exposure.reshape(len(exposure), -1).any(axis=1))[-1]
        weights = exposure[latest_year] + 1e-9
        within = tuple(
            axis for axis, name in enumerate(self.events.labels, 1) if name in ("sex", "age")
        )
        frozen_events, forecast_events = (
            (cell_rates * weights).sum(axis=within, keepdims=True)
            for cell_rates in (np.exp(self._add_up(frozen_fields) + noise), rates)
        )
        return np.asarray(frozen_events / forecast_events)

    def factors(
        self, trajectories: Sequence[int], years: Sequence[int], seed: int, year_starts: float = 0.0
    ) -> list[Grid]:
        """The forecast as one factor a term, with the mean of the cell noise in its place."""
        if self.design.redistributing or self.lasting:
            raise ValueError(
                "a model with redistributing terms or lasting noise is not a product of its terms"
            )
        draws = self._select_draws(trajectories, seed)
        fields = self._forecast_effects(draws, trajectories, years, seed, year_starts)
        sd_cell = draws[0]["sd_cell"].reshape(-1, *[1] * self.events.counts.ndim)
        fields[0] = fields[0] + self.design.constants.offset + sd_cell**2 / 2
        labels = {"trajectory": tuple(trajectories), **self.events.labels, "year": tuple(years)}
        grids = []
        for index, field in self._apply_loadings(fields).items():
            factor_labels = {
                name: levels
                for (name, levels), size in zip(labels.items(), field.shape, strict=True)
                if size > 1 or name == "trajectory"
            }
            grid = Grid(factor_labels, np.exp(field).reshape(shape_of(factor_labels)))
            slot, terms = self.design.structure.slots[index], self.design.terms
            axes = [*terms[index].axes, *(() if slot.loading is None else terms[slot.loading].axes)]
            grids.append(self._collapse_groups(grid, axes))
        return grids

    def _collapse_groups(self, grid: Grid, axes: list[Axis]) -> Grid:
        """Where a factor varies only between groups, replace their members by the groups."""
        for name, (dimension, groups) in self.events.groupings.items():
            if {axis.grouping for axis in axes if axis.dimension == dimension} == {name}:
                levels = self.events.levels(name)
                members = [grid.labels[dimension][groups.index(level)] for level in levels]
                grid = grid.select(dimension, members).rename(**{dimension: name})
                grid = Grid({**grid.labels, name: levels}, grid.values)
        return grid

    def _forecast_effects(
        self,
        draws: tuple[Values, list[Floats]],
        trajectories: Sequence[int],
        years: Sequence[int],
        seed: int,
        year_starts: float,
    ) -> list[Floats]:
        """Forecast each term's effects, shaped to broadcast over [trajectory, *grid]."""
        later, requested, first = self._forecast_times(years, year_starts)
        values, coefficients = draws
        shapes = [
            (term_coefficients.shape[1], *term_coefficients.shape[3:])
            if _has_time_axis(term)
            else (0,)
            for term, term_coefficients in zip(self.design.terms, coefficients, strict=True)
        ]
        shocks = self._draw_normals(trajectories, seed, "terms", len(later), shapes)
        cells = self.events.counts.shape[1:]
        fields = []
        for index, (term, term_coefficients) in enumerate(
            zip(self.design.terms, coefficients, strict=True)
        ):
            if _has_time_axis(term):
                if self.shared:
                    shocks[index] = self.shared.mix_into(
                        term.name, shocks[index], trajectories, seed, first
                    )
                future = _extrapolate_term(term, term_coefficients, shocks[index], values, later)[
                    :, :, requested
                ]
                mean = term.axes[0].mean(later[requested]).reshape(-1, *[1] * len(cells))
                fields.append(self._effects(index, future, keep_first=True) + mean)
            else:
                fields.append(
                    self._effects(index, term_coefficients) + self.design.constants.means[index]
                )
        return fields

    def _forecast_times(
        self, years: Sequence[int], year_starts: float
    ) -> tuple[Floats, Integers, int]:
        """Place the requested years among all years from the end of the data to the last of them.

        Returns the times of all those years, the positions of the requested ones, and the first
        year. Shocks are drawn for every one of them, so that a year is the same in any request.
        """
        first = math.floor(self.events.times[-1] - year_starts - 0.5 + 1e-6) + 1
        if min(years) < first:
            raise ValueError(f"{min(years)} is not after the data: forecasts start in {first}")
        later = np.arange(first, max(years) + 1) + year_starts + 0.5 - self.events.times[0]
        return later, np.array(years) - first, first

    def _select_draws(self, trajectories: Sequence[int], seed: int) -> tuple[Values, list[Floats]]:
        """Each trajectory's posterior draw: its hyperparameters, and its coefficients by term."""
        order: Integers = random_stream(seed, self.events.name, "order").permutation(
            len(self.scores)
        )
        draws = order[np.array(trajectories) % len(order)]
        values = self.design.values(self.scores[draws].T[:, :, None, None])
        values = {
            name: np.broadcast_to(value, (len(draws), 1, 1)) for name, value in values.items()
        }
        return values, self.design.by_term(self.coefficients[draws])

    def _draw_normals(
        self,
        trajectories: Sequence[int],
        seed: int,
        purpose: str,
        years: int,
        shapes: list[tuple[int, ...]],
    ) -> list[Floats]:
        """Standard normals [trajectory, year, *shape] for each shape."""
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        normals = np.empty((len(trajectories), years, ends[-1]))
        for trajectory, trajectory_normals in zip(trajectories, normals, strict=True):
            random_stream(seed, self.events.name, purpose, trajectory).standard_normal(
                out=trajectory_normals
            )
        parts = np.split(normals, ends[:-1], axis=-1)
        return [
            part.reshape(*part.shape[:2], *shape) for part, shape in zip(parts, shapes, strict=True)
        ]

    def _effects(self, index: int, coefficients: Floats, *, keep_first: bool = False) -> Floats:
        """Turn a term's coefficients into effects that broadcast over [trajectory, *grid].

        `coefficients` is [trajectory, block or 1, *ranks]. With `keep_first`, the term's first axis
        holds effects already, so its basis is not applied.
        """
        structure = self.design.structure
        slot, field = structure.slots[index], coefficients
        for position, axis in enumerate(self.design.terms[index].axes, start=2):
            if axis.basis is not None and not (keep_first and position == 2):
                field = _multiply_axis(field, position, axis.basis)
        axes = structure.axes_of(slot)
        field = field if slot.is_local else field[:, 0]
        field = field.transpose(0, *(1 + axes.index(axis) for axis in sorted(axes)))
        absent = [1 + axis for axis in range(len(structure.shape)) if axis not in axes]
        return np.expand_dims(field, absent)

    def _apply_loadings(self, fields: list[Floats]) -> dict[int, Floats]:
        """Each term by its index, with any loading multiplied in."""
        return {
            index: field if slot.loading is None else field * (1 + fields[slot.loading])
            for index, (slot, field) in enumerate(
                zip(self.design.structure.slots, fields, strict=True)
            )
            if not slot.is_loading
        }

    def _add_up(self, fields: list[Floats]) -> Floats:
        # In an order that does not depend on the request, so that rounding does not either.
        terms = sorted(
            self._apply_loadings(fields).items(), key=lambda item: self._sum_order[item[0]]
        )
        return np.asarray(sum((field for _, field in terms), self.design.constants.offset[None]))

    @cached_property
    def _coarse(self) -> CoarseCounts | None:
        return CoarseCounts.from_events(self.events)

    @cached_property
    def _sum_order(self) -> list[tuple[bool, int]]:
        """Each term's sort key: those without time first, and small before large.

        In that order, few sums span the whole grid.
        """
        structure = self.design.structure
        return [(0 in slot.axes, len(structure.axes_of(slot))) for slot in structure.slots]


def _exp_of_noise(noise: Floats) -> Floats:
    """Single precision is ample for noise, and three times as fast. Only its range is not."""
    if noise.min() > -_WIDEST_SINGLE_NOISE and noise.max() < _WIDEST_SINGLE_NOISE:
        return np.asarray(np.exp(noise, dtype=np.float32))
    is_wide = ~(np.abs(noise) < _WIDEST_SINGLE_NOISE)
    return np.where(is_wide, np.exp(noise, dtype=float), _exp_of_noise(np.where(is_wide, 0, noise)))


def _has_time_axis(term: DesignTerm) -> bool:
    return bool(term.axes) and term.axes[0].dimension == "year"


def _multiply_axis(array: Floats, position: int, matrix: NDArray[np.floating]) -> Floats:
    """Multiply one axis of [trajectory, ...] by a matrix, or by one for each trajectory."""
    moved = np.moveaxis(array, position, -1)
    rows = np.ascontiguousarray(moved).reshape(
        len(moved), math.prod(moved.shape[1:-1]), moved.shape[-1]
    )
    product = rows @ np.ascontiguousarray(matrix.swapaxes(-1, -2))
    return np.moveaxis(product.reshape(*moved.shape[:-1], matrix.shape[-2]), -1, position)


def _extrapolate_term(
    term: DesignTerm, past: Floats, shocks: Floats, values: Values, later: Floats
) -> Floats:
    """Draw a term's values at later times, given its past.

    The result is [trajectory, block or 1, time, ...].
    """
    time, *others = term.axes
    shocks = shocks.swapaxes(1, 2) * term.scale(values).reshape(-1, *[1] * (shocks.ndim - 1))
    for position, axis in enumerate(others, start=3):
        shocks = _multiply_axis(shocks, position, np.linalg.cholesky(axis.covariance(values)))
    root = np.linalg.cholesky(time.covariance(values, later))
    past_shocks = _multiply_axis(past, 2, np.linalg.inv(root[..., : time.rank, : time.rank]))
    return _multiply_axis(
        np.concatenate([past_shocks, shocks], axis=2), 2, root[..., time.rank :, :]
    )
