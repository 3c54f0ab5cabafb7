"""A fitted model: trajectories of its rates, in the fitted years and after them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from popproj.arrays import Floats, Integers
from popproj.bayes.axes import Values
from popproj.bayes.design import Design, LaidTerm
from popproj.sampling import random_stream
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_CELL_MOVES = 4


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

    def draws(self) -> pl.DataFrame:
        """The scales and persistences, one row a draw."""
        values = self.design.values(self.scores.T)
        return pl.DataFrame({name: values[name] for name in self.design.unknowns})

    def fitted(self, trajectories: Sequence[int], seed: int, *, replicate: bool = False) -> Grid:
        """Rates in the fitted years; as replicates, with fresh cell noise in place of their own."""
        values, coefficients = self._take(trajectories, seed)
        fields = [self._effects(index, own) for index, own in enumerate(coefficients)]
        means = self.design.constants.means
        predictor = self._add_up([field + mean for field, mean in zip(fields, means, strict=True)])
        log_rates = np.empty((len(trajectories), *self.events.counts.shape))
        for index, trajectory in enumerate(trajectories):
            rng = random_stream(seed, self.events.name, "fitted", trajectory)
            centre = np.broadcast_to(predictor[index], self.events.counts.shape)
            sd = float(values["sd_cell"][index, 0, 0])
            if replicate:
                log_rates[index] = centre + sd * rng.standard_normal(centre.shape)
            else:
                log_rates[index] = centre + sd * _cell_noise(self.events, centre, sd, rng)
        return Grid({"trajectory": tuple(trajectories), **self.events.labels}, np.exp(log_rates))

    def forecast(
        self,
        trajectories: Sequence[int],
        years: Sequence[int],
        seed: int,
        year_starts: float = 0.0,
        *,
        hold: Collection[str] = (),
    ) -> Grid:
        """Rates, with cell noise, for the years that start at `year + year_starts`.

        The terms named in `hold` stay as they were in the last fitted year.
        """
        # Shocks are drawn for every year after the data, so a year is the same in any request.
        first = math.floor(self.events.times[-1] - year_starts - 0.5 + 1e-6) + 1
        if min(years) < first:
            raise ValueError(f"{min(years)} is not after the data: forecasts start in {first}")
        later = np.arange(first, max(years) + 1) + year_starts + 0.5 - self.events.times[0]
        chosen = np.array(years) - first
        values, coefficients = self._take(trajectories, seed)
        *shocks, cells = self._shocks(trajectories, seed, len(later), coefficients)
        fields = []
        for index, (term, own) in enumerate(zip(self.design.terms, coefficients, strict=True)):
            if _is_timed(term) and term.name not in hold:
                future = _continue(term, own, shocks[index], values, later)[:, :, chosen]
                mean = term.axes[0].mean(later[chosen]).reshape(-1, *[1] * (cells.ndim - 2))
                fields.append(self._effects(index, future, keep_first=True) + mean)
            else:
                fields.append(
                    (self._effects(index, own) + self.design.constants.means[index])[:, -1:]
                )
        sd_cell = values["sd_cell"].reshape(-1, *[1] * (cells.ndim - 1))
        labels = {"trajectory": tuple(trajectories), **self.events.labels, "year": tuple(years)}
        return Grid(labels, np.exp(self._add_up(fields) + sd_cell * cells[:, chosen]))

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

    def _shocks(
        self, trajectories: Sequence[int], seed: int, years: int, coefficients: list[Floats]
    ) -> list[Floats]:
        """Standard normals [trajectory, year, ...] for each term, and last for the cells."""
        shapes = [
            (own.shape[1], *own.shape[3:]) if _is_timed(term) else (0,)
            for term, own in zip(self.design.terms, coefficients, strict=True)
        ]
        shapes.append(self.events.counts.shape[1:])
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        normals = np.empty((len(trajectories), years, ends[-1]))
        for trajectory, own in zip(trajectories, normals, strict=True):
            random_stream(seed, self.events.name, "forecast", trajectory).standard_normal(out=own)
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

    def _add_up(self, fields: list[Floats]) -> Floats:
        total = self.design.constants.offset[None]
        for slot, field in zip(self.design.structure.slots, fields, strict=True):
            if not slot.is_loading:
                total = total + (
                    field if slot.loading is None else field * (1 + fields[slot.loading])
                )
        return np.asarray(total)


def _is_timed(term: LaidTerm) -> bool:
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
    term: LaidTerm, past: Floats, shocks: Floats, values: Values, later: Floats
) -> Floats:
    """A term's coefficients at later times given its past: [trajectory, block or 1, time, ...]."""
    time, *others = term.axes
    shocks = shocks.swapaxes(1, 2) * term.scale(values).reshape(-1, *[1] * (shocks.ndim - 1))
    for position, axis in enumerate(others, start=3):
        shocks = _turn(shocks, position, np.linalg.cholesky(axis.covariance(values)))
    root = np.linalg.cholesky(time.covariance(values, later))
    past_shocks = _turn(past, 2, np.linalg.inv(root[..., : time.rank, : time.rank]))
    return _turn(np.concatenate([past_shocks, shocks], axis=2), 2, root[..., time.rank :, :])


def _cell_noise(events: Events, centre: Floats, sd: float, rng: np.random.Generator) -> Floats:
    """Each cell's standardised noise given its count and the terms.

    Storing these draws would take far more memory than the effects do. Each is one-dimensional
    and nearly normal, so a few independence Metropolis steps from its mode recover it.
    """
    exposure = events.usable_exposure
    counts, expected = np.where(exposure > 0, events.counts, 0), exposure * np.exp(centre)
    mode = (
        sd
        * (counts + 0.5)
        * np.log((counts + 0.5) / (expected + 0.5))
        / (1 + sd**2 * (counts + 0.5))
    )
    for _ in range(3):
        fitted = expected * np.exp(sd * mode)
        precision = 1 + sd**2 * fitted
        mode = mode + (sd * (counts - fitted) - mode) / precision

    def propose() -> tuple[Floats, Floats]:
        normal = rng.standard_normal(mode.shape)
        noise = mode + normal / np.sqrt(precision)
        return noise, sd * counts * noise - expected * np.exp(sd * noise) + (
            normal**2 - noise**2
        ) / 2

    noise, weight = propose()
    for _ in range(_CELL_MOVES if sd > 0.1 else 1):
        other, other_weight = propose()
        accepted = -rng.standard_exponential(mode.shape) < other_weight - weight
        noise, weight = np.where(accepted, other, noise), np.where(accepted, other_weight, weight)
    return noise
