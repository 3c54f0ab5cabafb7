"""Priors for the effects along one dimension, as sums of Gaussian processes.

A process is a covariance between points: ages, or calendar times counted from the first period.
So gaps in time need no special care, and a forecast is a conditional normal distribution.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from popproj.numerics.arrays import Floats


@dataclass(frozen=True)
class Normal:
    """A normal prior, for an intercept or the slope of a drift."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        _require(
            math.isfinite(self.mean) and 0 < self.sd < math.inf,
            "Give a finite mean and a positive sd",
        )


@dataclass(frozen=True)
class HalfNormal:
    """The prior of an unknown standard deviation."""

    scale: float

    def __post_init__(self) -> None:
        _require(0 < self.scale < math.inf, "Give a positive scale")

    def from_score(self, score: Floats) -> Floats:
        """The sd at the same quantile of this prior as `score` is of a standard normal."""
        return np.asarray(self.scale * np.maximum(-ndtri_exp(log_ndtr(-score) - np.log(2)), 1e-6))


class HalfNormalPrecision(HalfNormal):
    """The prior of a standard deviation whose precision, 1 / sd², is half-normal."""

    def from_score(self, score: Floats) -> Floats:
        """The sd at the same quantile of this prior as `score` is of a standard normal."""
        # Near zero, a precision is proportional to its tail probability, which stays accurate.
        tail = np.exp(log_ndtr(-score)) * math.sqrt(math.pi / 2)
        precision = np.where(score > 4, self.scale * tail, super().from_score(-score))
        return np.asarray(np.maximum(precision, 1e-12) ** -0.5)


@dataclass(frozen=True)
class Uniform:
    """The prior of an unknown that has bounds, such as a persistence."""

    low: float
    high: float

    def __post_init__(self) -> None:
        _require(0 <= self.low < self.high < math.inf, "Give bounds with 0 <= low < high")

    def from_score(self, score: Floats) -> Floats:
        """The value at the same quantile of this prior as `score` is of a standard normal."""
        return np.asarray(self.low + (self.high - self.low) * ndtr(score))


Unknown = HalfNormal | Uniform
Setting = float | Unknown
Kernel = Callable[[Floats, Floats, Floats], Floats]
IndexKind = Literal["random_walk", "drift", "ar1"]


def _require(is_met: bool, remedy: str) -> None:
    if not is_met:
        raise ValueError(remedy)


def check_setting(role: str, setting: Setting) -> None:
    """Raise a ValueError unless a number or prior suits its `role`, "sd" or "persistence"."""
    if role == "sd":
        _require(
            isinstance(setting, Unknown) or 0 < setting < math.inf,
            "Give a positive sd, or drop the term",
        )
    elif isinstance(setting, Unknown):
        is_inside = isinstance(setting, Uniform) and setting.low > 0 and setting.high < 1
        _require(is_inside, "Give a persistence a Uniform prior, strictly between 0 and 1")
    else:
        _require(0 < setting < 1, "Give a persistence strictly between 0 and 1")


@dataclass(frozen=True)
class Process:
    """A Gaussian process along one dimension.

    Its mean is `slope * x`, and its covariance `sd**2 * kernel(x, y, persistence)`.
    """

    label: str
    kernel: Kernel
    sd: Setting
    persistence: Setting = 0.5
    slope: float = 0.0

    def __post_init__(self) -> None:
        check_setting("sd", self.sd)
        check_setting("persistence", self.persistence)


@dataclass(frozen=True)
class Prior:
    """The prior of a term along one dimension. Priors add: `random_walk(a) + independent(b)`."""

    processes: tuple[Process, ...]
    knots: tuple[float, ...] | int | None = None
    centre: Literal["equal", "events"] | None = None

    def __add__(self, other: "Prior") -> "Prior":
        processes = self.processes + other.processes
        return Prior(processes, self.knots or other.knots, self.centre or other.centre)

    def at(self, knots: Sequence[float] | int) -> "Prior":
        """Interpolate between these points, or between this many that crowd towards the last.

        It makes a large term cheaper. A dimension with no more levels than knots is unaffected.
        """
        points = knots if isinstance(knots, int) else tuple(map(float, knots))
        _require((points if isinstance(points, int) else len(points)) > 1, "Give two knots or more")
        return replace(self, knots=points)

    def centred(self, weights: Literal["equal", "events"] = "events") -> "Prior":
        """Make the effects average zero. Weighted by events, they barely alter the total count."""
        _require(weights in ("equal", "events"), 'Centre on "equal" or "events"')
        return replace(self, centre=weights)


def independent(sd: Setting = 1.0) -> Prior:
    """Exchangeable effects; over time, shocks that last one period."""
    return Prior((Process("noise", _independent_kernel, sd),))


def random_walk(sd: Setting = 1.0) -> Prior:
    """Shocks that last for ever. `sd` is that of one year's change."""
    return Prior((Process("walk", _random_walk_kernel, sd),))


def autoregressive(sd: Setting = 1.0, persistence: Setting = 0.9) -> Prior:
    """Stationary AR(1): shocks of size `sd`, of which `persistence` is left after a year."""
    return Prior((Process("ar", _autoregressive_kernel, sd, persistence),))


def damped_trend(sd: Setting = 1.0, persistence: Setting = 0.9) -> Prior:
    """The running sum of a slope that has standard deviation `sd` and fades as an AR(1)."""
    return Prior((Process("trend", _damped_trend_kernel, sd, persistence),))


def drift(slope: Normal) -> Prior:
    """A straight line whose yearly change has this prior."""
    return Prior((Process("drift", _linear_kernel, slope.sd, slope=slope.mean),))


def step(after: float, sd: Setting) -> Prior:
    """One jump in the level, between the points on either side of `after`."""
    return Prior((Process("step", _StepKernel(after), sd),))


def smooth(sd: Setting = 1.0, length: float = 10.0) -> Prior:
    """A Matérn 3/2 curve, whose values `length` years apart have a correlation near one half."""
    _require(length > 0, "Give a positive length")
    return Prior((Process("smooth", _matern_kernel, sd, float(np.exp(-np.sqrt(3) / length))),))


def persistence_for(times: Floats) -> Uniform:
    """A prior for the persistence of an AR(1) that is observed at these times.

    It allows half-lives from a third of the series' length to over twice that length. An AR(1)
    returns to the mean of the series. The longer the series, the older is its mean, and the more
    slowly a forecast should return to it.
    """
    length = max(float(np.ptp(times)) + 1, 5)
    return Uniform(math.exp(-2 / length), math.exp(-0.3 / length))


def time_index(kind: IndexKind, sd: Setting) -> Prior:
    """The time index of a bilinear term, centred so that the term's loading is identified."""
    prior = autoregressive(sd, Uniform(0.5, 0.995)) if kind == "ar1" else random_walk(sd)
    return (prior + drift(Normal(0, 0.1)) if kind == "drift" else prior).centred("equal")


@dataclass(frozen=True)
class _StepKernel:
    """The kernel of a single jump in the level, at the time `after`."""

    after: float

    def __call__(self, x: Floats, y: Floats, _: Floats) -> Floats:
        # The years before the break carry the difference, so it has no part in a forecast.
        return np.asarray((x < self.after) & (y < self.after), dtype=float)


def _independent_kernel(x: Floats, y: Floats, _: Floats) -> Floats:
    return np.asarray(x == y, dtype=float)


def _random_walk_kernel(x: Floats, y: Floats, _: Floats) -> Floats:
    return np.minimum(x, y) + 1


def _linear_kernel(x: Floats, y: Floats, _: Floats) -> Floats:
    return x * y


def _autoregressive_kernel(x: Floats, y: Floats, persistence: Floats) -> Floats:
    return np.asarray(persistence ** np.abs(x - y) / (1 - persistence**2))


def _damped_trend_kernel(x: Floats, y: Floats, persistence: Floats) -> Floats:
    decay = -np.log(persistence)
    ends = persistence ** (x + 1) + persistence ** (y + 1) - persistence ** np.abs(x - y) - 1
    return np.asarray((2 * decay * (np.minimum(x, y) + 1) + ends) / decay**2)


def _matern_kernel(x: Floats, y: Floats, persistence: Floats) -> Floats:
    distance = -np.log(persistence) * np.abs(x - y)
    return np.asarray((1 + distance) * np.exp(-distance))
