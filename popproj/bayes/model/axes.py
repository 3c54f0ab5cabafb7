"""The prior of one dimension of one term, evaluated at the levels that a table has."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, null_space

from popproj.bayes.model.priors import Kernel, Prior, Unknown
from popproj.numerics.arrays import Floats, interpolation_weights
from popproj.numerics.cholesky import inverse_cholesky

Values = Mapping[str, Floats]
"""Each hyperparameter (an sd or a persistence) by name, as a number or as [draw, 1, 1]."""

# Keeps the covariance of a very smooth process positive definite.
_JITTER = 1e-8


@dataclass(frozen=True)
class NamedProcess:
    """A process whose sd and persistence are each a number or the name of a hyperparameter."""

    kernel: Kernel
    sd: float | str
    persistence: float | str
    slope: float


@dataclass(frozen=True)
class Axis:
    """One dimension of a term: its levels, its basis and the prior of its coefficients.

    Effects at the levels are `basis @ coefficients`; a basis of None is the identity. The
    coefficients are `projection @ (process at the points)`. `weights` define the average over the
    points that is subtracted from the process, and are zero unless it is centred. Each point stands
    for the process's mean over `width` years.
    """

    dimension: str
    processes: tuple[NamedProcess, ...]
    levels: Floats
    points: Floats
    weights: Floats
    basis: Floats | None = None
    projection: Floats | None = None
    grouping: str | None = None
    width: int = 1

    @classmethod
    def build(
        cls,
        dimension: str,
        prior: Prior,
        processes: tuple[NamedProcess, ...],
        levels: Floats,
        events: Floats,
    ) -> "Axis":
        """Apply a prior's knots and centring to `levels`, which have these counts of `events`."""
        points = _choose_knots(levels, prior.knots)
        if points is levels and prior.centre is None:
            return cls(dimension, processes, levels, points, np.zeros(len(points)))
        basis = interpolation_weights(levels, points).T
        if prior.centre is None:
            return cls(dimension, processes, levels, points, np.zeros(len(points)), basis)
        shares = events + 1 if prior.centre == "events" else np.ones(len(levels))
        weights = shares @ basis / shares.sum()
        contrasts = null_space(weights[None, :])
        projection = contrasts.T @ (np.eye(len(points)) - weights)
        return cls(dimension, processes, levels, points, weights, basis @ contrasts, projection)

    @property
    def rank(self) -> int:
        """The number of coefficients."""
        return len(self.levels) if self.basis is None else self.basis.shape[1]

    def mean(self, at: Floats) -> Floats:
        """The prior mean of the effects at these points."""
        slope = sum(process.slope for process in self.processes)
        return np.asarray(slope * (at - self.weights @ self.points))

    def mean_coefficients(self) -> Floats:
        mean = self.mean(self.points)
        return mean if self.projection is None else self.projection @ mean

    def covariance(self, values: Values, later: Floats | None = None) -> Floats:
        """The prior covariance [..., n, n] of the coefficients, then of any `later` effects."""
        parts = self._fixed_unit_covariances if later is None else [None] * len(self.processes)
        return np.asarray(
            sum(
                _look_up(process.sd, values) ** 2
                * (self._unit_covariance(process, values, later) if part is None else part)
                for process, part in zip(self.processes, parts, strict=True)
            )
        )

    @cached_property
    def _fixed_unit_covariances(self) -> list[Floats | None]:
        """Each process's covariance at an sd of one, or None if its persistence is unknown."""
        return [
            None
            if isinstance(process.persistence, str)
            else self._unit_covariance(process, {}, None)
            for process in self.processes
        ]

    def _unit_covariance(
        self, process: NamedProcess, values: Values, later: Floats | None
    ) -> Floats:
        points = self.points if later is None else np.concatenate([self.points, later])
        kernel = self._kernel(process, values, points) + _JITTER * np.eye(len(points))
        if self.projection is None:
            return np.asarray(kernel)
        extra = len(points) - len(self.points)
        projection = np.zeros((self.rank + extra, len(points)))
        projection[: self.rank, : len(self.points)] = self.projection
        projection[self.rank :] = np.hstack([np.tile(-self.weights, (extra, 1)), np.eye(extra)])
        return np.asarray(projection @ kernel @ projection.T)

    def _kernel(self, process: NamedProcess, values: Values, points: Floats) -> Floats:
        """A process's kernel between the points, averaged over the years of each period.

        Period means vary less than single years, so a forecast would otherwise vary too little.
        """
        persistence = _look_up(process.persistence, values)
        if self.width == 1:
            return process.kernel(points[:, None], points, persistence)
        periods, later = np.split(points, [len(self.points)])
        years = np.append(periods[:, None] + np.arange(self.width), later + (self.width - 1) / 2)
        means = np.kron(np.eye(len(periods)), np.full(self.width, 1 / self.width))
        means = block_diag(means, np.eye(len(later))) if len(later) else means
        return np.asarray(means @ process.kernel(years[:, None], years, persistence) @ means.T)

    def precision(self, values: Values) -> tuple[Floats, float]:
        """The inverse of the coefficients' covariance, and the logarithm of its determinant."""
        if self._only_scale is None:
            return _invert(self.covariance(values))
        variance = float(_look_up(self._only_scale, values)) ** 2
        precision, log_determinant = self._unit_precision
        return precision / variance, log_determinant - self.rank * np.log(variance)

    @cached_property
    def _only_scale(self) -> float | str | None:
        """The one setting that the covariance depends on, if it merely scales it."""
        names = [
            setting
            for process in self.processes
            for setting in (process.sd, process.persistence)
            if isinstance(setting, str)
        ]
        if not names:
            return 1.0
        return names[0] if len(self.processes) == 1 and names == [self.processes[0].sd] else None

    @cached_property
    def _unit_precision(self) -> tuple[Floats, float]:
        return _invert(self.covariance({str(self._only_scale): np.array(1.0)}))


def name_settings(
    term: str, priors: Mapping[str, Prior]
) -> tuple[dict[str, tuple[NamedProcess, ...]], dict[str, Unknown]]:
    """Name a term's hyperparameters, as in `sd_TERM` or `sd_TERM_PROCESS`.

    Returns each dimension's processes, and the prior of each hyperparameter by name.
    """
    processes = [process for prior in priors.values() for process in prior.processes]
    unknowns: dict[str, Unknown] = {}

    def name_setting(role: str, label: str, setting: float | Unknown) -> float | str:
        if not isinstance(setting, Unknown):
            return float(setting)
        is_alone = sum(isinstance(getattr(other, role), Unknown) for other in processes) == 1
        name = f"{role}_{term}" if is_alone else f"{role}_{term}_{label}"
        if name in unknowns:
            raise ValueError(f"term {term!r} has two unknowns called {name}: fix one of them")
        unknowns[name] = setting
        return name

    by_dimension = {
        dimension: tuple(
            NamedProcess(
                process.kernel,
                name_setting("sd", process.label, process.sd),
                name_setting("persistence", process.label, process.persistence),
                process.slope,
            )
            for process in prior.processes
        )
        for dimension, prior in priors.items()
    }
    return by_dimension, unknowns


def _look_up(setting: float | str, values: Values) -> Floats:
    return values[setting] if isinstance(setting, str) else np.array(setting)


def _invert(covariance: Floats) -> tuple[Floats, float]:
    """Invert a covariance, and give the log determinant of the inverse."""
    inverse = inverse_cholesky(covariance)
    return inverse.T @ inverse, 2 * float(np.log(inverse.diagonal()).sum())


def _choose_knots(levels: Floats, knots: tuple[float, ...] | int | None) -> Floats:
    """Choose the levels that serve as knots. A number of knots crowds towards the last level."""
    if knots is None:
        return levels
    if isinstance(knots, int):
        if len(levels) <= knots:
            return levels
        steps = np.arange(knots)
        steps_back = steps + np.rint((len(levels) - knots) * (steps / (knots - 1)) ** 2.5).astype(
            int
        )
        return np.asarray(levels[len(levels) - 1 - steps_back[::-1]])
    # Each knot moves to its nearest level, so that none falls between two levels.
    nearest = np.abs(levels[:, None] - np.array(knots)).argmin(axis=0)
    chosen = np.unique([0, *nearest, len(levels) - 1])
    return levels if len(chosen) == len(levels) else levels[chosen]
