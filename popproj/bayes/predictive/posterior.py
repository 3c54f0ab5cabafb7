"""A fitted model: trajectories of its rates, in the fitted years and after them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from popproj.bayes.model.axes import Axis, Values
from popproj.bayes.model.coarse_counts import CoarseCounts
from popproj.bayes.model.design import Design, DesignTerm
from popproj.bayes.predictive.cell_noise import cell_noise
from popproj.bayes.predictive.persistent_noise import LastingNoise
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.sampling import random_stream
from popproj.tables.events import Events
from popproj.tables.grid import Grid, shape_of

_DRAWS_FOR_A_MEAN = 100


class SharedShocks(NamedTuple):
    """Shocks that two models have in common, from `first_year` on.

    `weights` has draws, for each term, of the common shock's weight in its own.
    """

    name: str
    first_year: int
    weights: dict[str, Floats]

    def mixed(
        self, term: str, own: Floats, trajectories: Sequence[int], seed: int, first_year: int
    ) -> Floats:
        """`own` is [trajectory, year from `first_year`, ...]."""
        if term not in self.weights:
            return own
        mixed, skipped = np.empty_like(own), first_year - self.first_year
        for index, trajectory in enumerate(trajectories):
            rng = random_stream(seed, self.name, term, trajectory)
            weight = rng.choice(self.weights[term])
            common = rng.standard_normal((skipped + own.shape[1], *own.shape[2:]))[skipped:]
            mixed[index] = weight * common + math.sqrt(1 - weight**2) * own[index]
        return mixed


@dataclass(frozen=True)
class Posterior:
    """Each trajectory takes one draw and its own random numbers, from the seed and its number.

    Every matrix product here has the trajectory as a batch axis, which keeps each trajectory the
    same to the last bit in any company.
    """

    events: Events
    design: Design
    scores: Floats  # [draw, unknown]
    coefficients: Floats  # [draw, coefficient]
    diagnostics: pl.DataFrame
    shared: SharedShocks | None = None
    lasting: LastingNoise | None = None

    def draws(self) -> pl.DataFrame:
        """The scales and persistences, one row a draw."""
        values = self.design.values(self.scores.T)
        return pl.DataFrame({name: values[name] for name in self.design.unknowns})

    def with_lasting_noise(self) -> "Posterior":
        sd_cell = float(np.mean(self.design.values(self.scores.T)["sd_cell"]))
        if not sd_cell or len(self.events.times) < 3:
            return self
        draws = self.coefficients[:: math.ceil(len(self.coefficients) / _DRAWS_FOR_A_MEAN)]
        predictor = sum(self.design.predict(*self.design.split(own)) for own in draws) / len(draws)
        exposure = self.events.usable_exposure
        counts, expected = (
            np.where(exposure > 0, self.events.counts, 0),
            exposure * np.exp(predictor),
        )
        counts = self._coarse.moments(counts, expected)[0] if self._coarse else counts
        return replace(self, lasting=LastingNoise.of(counts, expected, self.events.times, sd_cell))

    def past_shocks(self, name: str, years: Sequence[int]) -> Floats | None:
        """A term's standardised one-step shocks, [draw, block or 1, year].

        None unless the model has the term, with an effect for each year and at most the block.
        """
        for term, own in zip(
            self.design.terms, self.design.by_term(self.coefficients), strict=True
        ):
            if term.name == name and _is_timed(term) and len(term.axes) == 1:
                if term.axes[0].basis is not None:
                    return None
                values = self.design.values(self.scores.T[:, :, None, None])
                root = np.linalg.cholesky(term.axes[0].covariance(values))
                shocks = _turn(own, 2, np.linalg.inv(root)) / term.scale(values)
                return shocks[..., [self.events.labels["year"].index(year) for year in years]]
        return None

    def fitted(self, trajectories: Sequence[int], seed: int, *, replicate: bool = False) -> Grid:
        """Rates in the fitted years; as replicates, with fresh cell noise in place of their own."""
        values, coefficients = self._take(trajectories, seed)
        fields = [self._effects(index, own) for index, own in enumerate(coefficients)]
        means = self.design.constants.means
        predictor = self._add_up([field + mean for field, mean in zip(fields, means, strict=True)])
        exposure = self.events.usable_exposure
        counts = np.where(exposure > 0, self.events.counts, 0)
        log_rates = np.empty((len(trajectories), *self.events.counts.shape))
        for index, trajectory in enumerate(trajectories):
            rng = random_stream(seed, self.events.name, "fitted", trajectory)
            centre = np.broadcast_to(predictor[index], self.events.counts.shape)
            sd = float(values["sd_cell"][index, 0, 0])
            if replicate:
                log_rates[index] = centre + sd * rng.standard_normal(centre.shape)
            else:
                expected = exposure * np.exp(centre)
                own = self._coarse.drawn(counts, expected, rng) if self._coarse else counts
                log_rates[index] = centre + sd * cell_noise(own, expected, sd, rng)
        return Grid({"trajectory": tuple(trajectories), **self.events.labels}, np.exp(log_rates))

    def forecast(
        self, trajectories: Sequence[int], years: Sequence[int], seed: int, year_starts: float = 0.0
    ) -> Grid:
        """Rates, with cell noise, for the years that start at `year + year_starts`."""
        taken = self._take(trajectories, seed)
        later, chosen, _ = self._later(years, year_starts)
        fields = self._future(taken, trajectories, years, seed, year_starts)
        labels = {"trajectory": tuple(trajectories), **self.events.labels, "year": tuple(years)}
        cells = self.events.counts.shape[1:]
        sd_cell = taken[0]["sd_cell"].reshape(-1, 1, *[1] * len(cells))
        steps = len(later) + bool(self.lasting)
        [noise] = self._normals(trajectories, seed, "cells", steps, [cells])
        start = drift = np.zeros(())
        if self.lasting:
            levels, noise = self.lasting.continued(noise, later - np.ptp(self.events.times))
            start, drift = sd_cell * levels[:, :1], sd_cell * levels[:, 1 + chosen]
        rates = np.exp(self._add_up(fields) + drift)
        if (self.design.redistributing or self.lasting) and {"sex", "age"} & labels.keys():
            rates = rates * self._conserving(rates, fields, taken[1], start)
        return Grid(labels, rates * np.exp(sd_cell * noise[:, chosen]))

    def _conserving(
        self, rates: Floats, fields: list[Floats], coefficients: list[Floats], noise: Floats
    ) -> Floats:
        """What gives the latest population the events it would have if the redistributing terms
        and the lasting noise stood still."""
        held = list(fields)
        for index in self.design.redistributing:
            latest = self._effects(index, coefficients[index]) + self.design.constants.means[index]
            held[index] = latest[:, -1:]
        exposure = self.events.usable_exposure
        latest_year = np.flatnonzero(exposure.reshape(len(exposure), -1).any(axis=1))[-1]
        weights = exposure[latest_year] + 1e-9
        within = tuple(
            axis for axis, name in enumerate(self.events.labels, 1) if name in ("sex", "age")
        )
        still, moving = (
            (own * weights).sum(axis=within, keepdims=True)
            for own in (np.exp(self._add_up(held) + noise), rates)
        )
        return np.asarray(still / moving)

    def factors(
        self, trajectories: Sequence[int], years: Sequence[int], seed: int, year_starts: float = 0.0
    ) -> list[Grid]:
        """The forecast as one factor a term, with the mean of the cell noise in its place."""
        if self.design.redistributing or self.lasting:
            raise ValueError(
                "a model with redistributing terms or lasting noise is not a product of its terms"
            )
        taken = self._take(trajectories, seed)
        fields = self._future(taken, trajectories, years, seed, year_starts)
        sd_cell = taken[0]["sd_cell"].reshape(-1, *[1] * self.events.counts.ndim)
        fields[0] = fields[0] + self.design.constants.offset + sd_cell**2 / 2
        labels = {"trajectory": tuple(trajectories), **self.events.labels, "year": tuple(years)}
        grids = []
        for index, field in self._products(fields).items():
            own = {
                name: levels
                for (name, levels), size in zip(labels.items(), field.shape, strict=True)
                if size > 1 or name == "trajectory"
            }
            grid = Grid(own, np.exp(field).reshape(shape_of(own)))
            slot, terms = self.design.structure.slots[index], self.design.terms
            axes = [*terms[index].axes, *(() if slot.loading is None else terms[slot.loading].axes)]
            grids.append(self._grouped(grid, axes))
        return grids

    def _grouped(self, grid: Grid, axes: list[Axis]) -> Grid:
        """Where a factor varies only between groups, one member stands for each."""
        for name, (dimension, groups) in self.events.groupings.items():
            if {axis.grouping for axis in axes if axis.dimension == dimension} == {name}:
                levels = self.events.levels(name)
                members = [grid.labels[dimension][groups.index(level)] for level in levels]
                grid = grid.select(dimension, members).rename(**{dimension: name})
                grid = Grid({**grid.labels, name: levels}, grid.values)
        return grid

    def _future(
        self,
        taken: tuple[Values, list[Floats]],
        trajectories: Sequence[int],
        years: Sequence[int],
        seed: int,
        year_starts: float,
    ) -> list[Floats]:
        """Each term's effects, over [trajectory, *grid]."""
        later, chosen, first = self._later(years, year_starts)
        values, coefficients = taken
        shapes = [
            (own.shape[1], *own.shape[3:]) if _is_timed(term) else (0,)
            for term, own in zip(self.design.terms, coefficients, strict=True)
        ]
        shocks = self._normals(trajectories, seed, "terms", len(later), shapes)
        cells = self.events.counts.shape[1:]
        fields = []
        for index, (term, own) in enumerate(zip(self.design.terms, coefficients, strict=True)):
            if _is_timed(term):
                if self.shared:
                    shocks[index] = self.shared.mixed(
                        term.name, shocks[index], trajectories, seed, first
                    )
                future = _continue(term, own, shocks[index], values, later)[:, :, chosen]
                mean = term.axes[0].mean(later[chosen]).reshape(-1, *[1] * len(cells))
                fields.append(self._effects(index, future, keep_first=True) + mean)
            else:
                fields.append(self._effects(index, own) + self.design.constants.means[index])
        return fields

    def _later(self, years: Sequence[int], year_starts: float) -> tuple[Floats, Integers, int]:
        """The times of all years after the data, the places of these years, and the first year.

        Shocks are drawn for every one of them, so that a year is the same in any request.
        """
        first = math.floor(self.events.times[-1] - year_starts - 0.5 + 1e-6) + 1
        if min(years) < first:
            raise ValueError(f"{min(years)} is not after the data: forecasts start in {first}")
        later = np.arange(first, max(years) + 1) + year_starts + 0.5 - self.events.times[0]
        return later, np.array(years) - first, first

    def _take(self, trajectories: Sequence[int], seed: int) -> tuple[Values, list[Floats]]:
        order: Integers = random_stream(seed, self.events.name, "order").permutation(
            len(self.scores)
        )
        draws = order[np.array(trajectories) % len(order)]
        values = self.design.values(self.scores[draws].T[:, :, None, None])
        values = {
            name: np.broadcast_to(value, (len(draws), 1, 1)) for name, value in values.items()
        }
        return values, self.design.by_term(self.coefficients[draws])

    def _normals(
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
        for trajectory, own in zip(trajectories, normals, strict=True):
            random_stream(seed, self.events.name, purpose, trajectory).standard_normal(out=own)
        parts = np.split(normals, ends[:-1], axis=-1)
        return [
            part.reshape(*part.shape[:2], *shape) for part, shape in zip(parts, shapes, strict=True)
        ]

    def _effects(self, index: int, coefficients: Floats, *, keep_first: bool = False) -> Floats:
        """[trajectory, block or 1, *ranks] -> an array that broadcasts over [trajectory, *grid]."""
        structure = self.design.structure
        slot, field = structure.slots[index], coefficients
        for position, axis in enumerate(self.design.terms[index].axes, start=2):
            if axis.basis is not None and not (keep_first and position == 2):
                field = _turn(field, position, axis.basis)
        axes = structure.axes_of(slot)
        field = field if slot.is_local else field[:, 0]
        field = field.transpose(0, *(1 + axes.index(axis) for axis in sorted(axes)))
        absent = [1 + axis for axis in range(len(structure.shape)) if axis not in axes]
        return np.expand_dims(field, absent)

    def _products(self, fields: list[Floats]) -> dict[int, Floats]:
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
        terms = sorted(self._products(fields).items(), key=lambda item: self._order[item[0]])
        return np.asarray(sum((field for _, field in terms), self.design.constants.offset[None]))

    @cached_property
    def _coarse(self) -> CoarseCounts | None:
        return CoarseCounts.of(self.events)

    @cached_property
    def _order(self) -> list[tuple[bool, int]]:
        """Terms without time first, and small before large, so that few sums span the grid."""
        structure = self.design.structure
        return [(0 in slot.axes, len(structure.axes_of(slot))) for slot in structure.slots]


def _is_timed(term: DesignTerm) -> bool:
    return bool(term.axes) and term.axes[0].dimension == "year"


def _turn(array: Floats, position: int, matrix: NDArray[np.floating]) -> Floats:
    """Multiply one axis of [trajectory, ...] by a matrix, or by one for each trajectory."""
    moved = np.moveaxis(array, position, -1)
    rows = np.ascontiguousarray(moved).reshape(
        len(moved), math.prod(moved.shape[1:-1]), moved.shape[-1]
    )
    turned = rows @ np.ascontiguousarray(matrix.swapaxes(-1, -2))
    return np.moveaxis(turned.reshape(*moved.shape[:-1], matrix.shape[-2]), -1, position)


def _continue(
    term: DesignTerm, past: Floats, shocks: Floats, values: Values, later: Floats
) -> Floats:
    """A term's coefficients at later times given its past: [trajectory, block or 1, time, ...]."""
    time, *others = term.axes
    shocks = shocks.swapaxes(1, 2) * term.scale(values).reshape(-1, *[1] * (shocks.ndim - 1))
    for position, axis in enumerate(others, start=3):
        shocks = _turn(shocks, position, np.linalg.cholesky(axis.covariance(values)))
    root = np.linalg.cholesky(time.covariance(values, later))
    past_shocks = _turn(past, 2, np.linalg.inv(root[..., : time.rank, : time.rank]))
    return _turn(np.concatenate([past_shocks, shocks], axis=2), 2, root[..., time.rank :, :])
