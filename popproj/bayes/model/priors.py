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
    """A normal prior, for a model's intercept or the slope of a `drift`.

    Parameters
    ----------
    mean
        The prior's mean, on the scale of log rates.
    sd
        The prior's standard deviation, which must be positive.

    Examples
    --------
    Death rates are expected to fall by 1.5% a year, give or take 1%:

    >>> from popproj.bayes import Normal, Term, drift
    >>> trend = Term("time", year=drift(Normal(-0.015, 0.01)))
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        _require(
            math.isfinite(self.mean) and 0 < self.sd < math.inf,
            "Give a finite mean and a positive sd",
        )


@dataclass(frozen=True)
class HalfNormal:
    """A half-normal prior for an unknown standard deviation.

    The standard deviation is `scale * abs(z)`, where z is standard normal. Its median is about two
    thirds of `scale`, and it is below twice `scale` with a probability of 95%.

    Parameters
    ----------
    scale
        The prior's scale, which must be positive. Effects are on the log scale, so 0.1 suits
        rates that differ by about 10%.

    Examples
    --------
    The prior's median and its 95th percentile:

    >>> import numpy as np
    >>> from popproj.bayes import HalfNormal
    >>> HalfNormal(0.1).from_score(np.array([0, 1.645])).round(3)
    array([0.067, 0.196])
    """

    scale: float

    def __post_init__(self) -> None:
        _require(0 < self.scale < math.inf, "Give a positive scale")

    def from_score(self, score: Floats) -> Floats:
        """Convert quantiles of a standard normal to the same quantiles of this prior.

        Parameters
        ----------
        score
            Values of a standard normal variable, in an array of any shape. A score of 0 stands
            for the median.

        Returns
        -------
        numpy.ndarray
            The standard deviations, in an array of the same shape.
        """
        return np.asarray(self.scale * np.maximum(-ndtri_exp(log_ndtr(-score) - np.log(2)), 1e-6))


class HalfNormalPrecision(HalfNormal):
    """A prior for an unknown standard deviation whose precision is half-normal.

    The precision, `1 / sd**2`, is `scale * abs(z)`, where z is standard normal. This prior all but
    rules out a standard deviation near zero. It is here for published models that use it.

    Parameters
    ----------
    scale
        The scale of the precision, which must be positive. A larger scale means a smaller
        standard deviation.

    Examples
    --------
    The median standard deviation, if the precision has a scale of 100:

    >>> import numpy as np
    >>> from popproj.bayes import HalfNormalPrecision
    >>> HalfNormalPrecision(100).from_score(np.array([0])).round(3)
    array([0.122])
    """

    def from_score(self, score: Floats) -> Floats:
        """Convert quantiles of a standard normal to the same quantiles of this prior.

        Parameters
        ----------
        score
            Values of a standard normal variable, in an array of any shape. A score of 0 stands
            for the median.

        Returns
        -------
        numpy.ndarray
            The standard deviations, in an array of the same shape.
        """
        # Near zero, a precision is proportional to its tail probability, which stays accurate.
        tail = np.exp(log_ndtr(-score)) * math.sqrt(math.pi / 2)
        precision = np.where(score > 4, self.scale * tail, super().from_score(-score))
        return np.asarray(np.maximum(precision, 1e-12) ** -0.5)


@dataclass(frozen=True)
class Uniform:
    """A uniform prior, for an unknown persistence or standard deviation.

    Parameters
    ----------
    low
        The lower bound, which is at least 0. For a persistence it must be above 0.
    high
        The upper bound. For a persistence it must be below 1.

    Examples
    --------
    Between 70% and 95% of a shock is left a year later:

    >>> from popproj.bayes import HalfNormal, Term, Uniform, autoregressive
    >>> time = Term("time", year=autoregressive(HalfNormal(0.1), Uniform(0.7, 0.95)))
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        _require(0 <= self.low < self.high < math.inf, "Give bounds with 0 <= low < high")

    def from_score(self, score: Floats) -> Floats:
        """Convert quantiles of a standard normal to the same quantiles of this prior.

        Parameters
        ----------
        score
            Values of a standard normal variable, in an array of any shape. A score of 0 stands
            for the median.

        Returns
        -------
        numpy.ndarray
            The values between `low` and `high`, in an array of the same shape.
        """
        return np.asarray(self.low + (self.high - self.low) * ndtr(score))


Unknown = HalfNormal | Uniform
Setting = float | Unknown
Kernel = Callable[[Floats, Floats, Floats], Floats]
IndexKind = Literal["random_walk", "drift", "ar1"]
"""The kinds of `time_index`: a random walk, a random walk with drift, or an AR(1).

Use it as the type of a model's option, so that popproj checks the user's choice.

Examples
--------
>>> from typing import get_args
>>> from popproj.bayes import IndexKind
>>> get_args(IndexKind)
('random_walk', 'drift', 'ar1')
"""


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
    """The prior of a term's effects along one dimension, such as age or year.

    Make one with `independent`, `random_walk`, `autoregressive`, `damped_trend`, `drift` or
    `smooth`. Priors can be added with `+`: the effects are then the sum of independent processes.
    Call `at` and `centred` on the sum, since they apply to all of it.

    Attributes
    ----------
    processes
        The Gaussian processes that are added up.
    knots
        The knots that `at` has set, or None if every level has an effect of its own.
    centre
        The weights that `centred` has set, or None if the effects are not centred.

    Examples
    --------
    An age pattern that is a smooth curve plus small irregularities, and averages zero:

    >>> from popproj.bayes import HalfNormal, Term, independent, smooth
    >>> pattern = smooth(HalfNormal(1), length=15) + independent(HalfNormal(0.1))
    >>> age = Term("age", age=pattern.centred())
    """

    processes: tuple[Process, ...]
    knots: tuple[float, ...] | int | None = None
    centre: Literal["equal", "events"] | None = None

    def __add__(self, other: "Prior") -> "Prior":
        processes = self.processes + other.processes
        return Prior(processes, self.knots or other.knots, self.centre or other.centre)

    def at(self, knots: Sequence[float] | int) -> "Prior":
        """Estimate effects only at some levels, the knots, and interpolate linearly between them.

        This makes a large term cheaper to fit. It changes nothing if every level is a knot.

        Parameters
        ----------
        knots
            The positions of the knots: ages, or years since the first period. Each moves to the
            nearest level, and the first and last levels are always knots. A whole number instead
            asks for that many knots, which lie closer together towards the last level.

        Returns
        -------
        Prior
            A copy of this prior, with the knots.
        """
        points = knots if isinstance(knots, int) else tuple(map(float, knots))
        _require((points if isinstance(points, int) else len(points)) > 1, "Give two knots or more")
        return replace(self, knots=points)

    def centred(self, weights: Literal["equal", "events"] = "events") -> "Prior":
        """Constrain the effects to average zero along this dimension.

        This keeps a term from competing with the intercept, or an interaction with a main effect.

        Parameters
        ----------
        weights
            With `"events"`, each level is weighted by its number of events, so the term barely
            alters the total count. With `"equal"`, all levels have the same weight.

        Returns
        -------
        Prior
            A copy of this prior, with the constraint.
        """
        _require(weights in ("equal", "events"), 'Centre on "equal" or "events"')
        return replace(self, centre=weights)


def independent(sd: Setting = 1.0) -> Prior:
    """A prior of independent effects with a common standard deviation.

    Over regions or sexes these are exchangeable random effects. Over years they are shocks that do
    not last::

        effect[i] ~ Normal(0, sd²)

    Parameters
    ----------
    sd
        The standard deviation of the effects.
        A number fixes it, and a prior such as `HalfNormal(0.1)` has it estimated.

    Returns
    -------
    Prior
        The prior along one dimension of a `Term`.

    Examples
    --------
    Regional effects whose spread is estimated, and their interaction with sex:

    >>> from popproj.bayes import HalfNormal, Term, independent
    >>> region = Term("region", region=independent(HalfNormal(0.5)))
    >>> region_sex = Term("region_sex", region=independent(), sex=independent(HalfNormal(0.1)))
    """
    return Prior((Process("noise", _independent_kernel, sd),))


def random_walk(sd: Setting = 1.0) -> Prior:
    """A random walk prior, whose shocks last for ever.

    The walk is at zero a year before the first period. Its forecast stays at the latest level on
    average, with a variance that grows in proportion to the horizon::

        effect[t] = effect[t - 1] + Normal(0, sd²)

    Parameters
    ----------
    sd
        The standard deviation of one year's change, however long the table's periods are.
        A number fixes it, and a prior such as `HalfNormal(0.1)` has it estimated.

    Returns
    -------
    Prior
        The prior along one dimension of a `Term`.

    Examples
    --------
    A level that wanders, with one-year shocks on top:

    >>> from popproj.bayes import HalfNormal, Term, independent, random_walk
    >>> time = Term("time", year=random_walk(HalfNormal(0.05)) + independent(HalfNormal(0.05)))
    """
    return Prior((Process("walk", _random_walk_kernel, sd),))


def autoregressive(sd: Setting = 1.0, persistence: Setting = 0.9) -> Prior:
    """A stationary AR(1) prior, whose shocks fade.

    Its forecast returns towards zero, and its variance levels off at
    `sd**2 / (1 - persistence**2)`::

        effect[t] = persistence * effect[t - 1] + Normal(0, sd²)

    Parameters
    ----------
    sd
        The standard deviation of one year's shock.
        A number fixes it, and a prior such as `HalfNormal(0.1)` has it estimated.
    persistence
        The share of a shock that is left a year later, strictly between 0 and 1. A number fixes
        it, and a `Uniform` prior has it estimated.

    Returns
    -------
    Prior
        The prior along one dimension of a `Term`.

    Examples
    --------
    Each region departs from the national trend, and a tenth of its departure fades each year:

    >>> from popproj.bayes import HalfNormal, Term, autoregressive, independent
    >>> departure = autoregressive(HalfNormal(0.05), persistence=0.9)
    >>> region_time = Term("region_time", region=independent(), year=departure)
    """
    return Prior((Process("ar", _autoregressive_kernel, sd, persistence),))


def damped_trend(sd: Setting = 1.0, persistence: Setting = 0.9) -> Prior:
    """A prior for a trend whose slope fades.

    A rise or fall goes on for some years, and is not undone afterwards. The effect is the integral
    over time of a slope that is a stationary AR(1)::

        slope[t] ~ Normal(0, sd²)
        correlation(slope[t], slope[t + k]) = persistence ** k

    Parameters
    ----------
    sd
        The standard deviation of the slope, which is a change in the log rate per year.
        A number fixes it, and a prior such as `HalfNormal(0.1)` has it estimated.
    persistence
        The share of the slope that is left a year later, strictly between 0 and 1. A number fixes
        it, and a `Uniform` prior has it estimated.

    Returns
    -------
    Prior
        The prior along one dimension of a `Term`.

    Examples
    --------
    Rates that typically change by 2% a year, in runs of a few years:

    >>> from popproj.bayes import Term, damped_trend
    >>> time = Term("time", year=damped_trend(0.02, persistence=0.65))
    """
    return Prior((Process("trend", _damped_trend_kernel, sd, persistence),))


def drift(slope: Normal) -> Prior:
    """A prior for a straight line with an unknown slope.

    With t counted in years since the first period::

        effect[t] = slope * t

    Parameters
    ----------
    slope
        The prior of the slope, which is the change in the log rate per year.

    Returns
    -------
    Prior
        The prior along one dimension of a `Term`.

    Examples
    --------
    A random walk with drift, as in the Lee-Carter model:

    >>> from popproj.bayes import HalfNormal, Normal, Term, drift, random_walk
    >>> index = drift(Normal(-0.015, 0.01)) + random_walk(HalfNormal(0.02))
    >>> time = Term("time", year=index.centred("equal"))
    """
    return Prior((Process("drift", _linear_kernel, slope.sd, slope=slope.mean),))


def step(after: float, sd: Setting) -> Prior:
    """One jump in the level, between the points on either side of `after`."""
    return Prior((Process("step", _StepKernel(after), sd),))


def smooth(sd: Setting = 1.0, length: float = 10.0) -> Prior:
    """A prior for a smooth curve, usually over age.

    It is a Gaussian process with a Matérn 3/2 covariance. An age group stands at its midpoint, so
    groups may differ in width. For ages x and y::

        covariance(effect[x], effect[y]) = sd² * (1 + d) * exp(-d)
        d = sqrt(3) * abs(x - y) / length

    Parameters
    ----------
    sd
        The standard deviation of the curve at any one age.
        A number fixes it, and a prior such as `HalfNormal(0.1)` has it estimated.
    length
        The distance in years at which two effects have a correlation of about one half. A larger
        length gives a smoother curve.

    Returns
    -------
    Prior
        The prior along one dimension of a `Term`.

    Examples
    --------
    >>> from popproj.bayes import HalfNormal, Term, smooth
    >>> age = Term("age", age=smooth(HalfNormal(1), length=15).centred())
    """
    _require(length > 0, "Give a positive length")
    return Prior((Process("smooth", _matern_kernel, sd, float(np.exp(-np.sqrt(3) / length))),))


def persistence_for(times: Floats) -> Uniform:
    """A prior for the persistence of an AR(1), chosen to suit the length of the series.

    An AR(1) returns to the mean of the series. The longer the series is, the older is that mean,
    and the more slowly a forecast should return to it. For a series of n years, taken as at least
    5, the prior allows half-lives from a third of n to a little over twice n::

        persistence ~ Uniform(exp(-2 / n), exp(-0.3 / n))

    Parameters
    ----------
    times
        The times of the table's periods, in years. This is usually `events.times`.

    Returns
    -------
    Uniform
        The prior, for the `persistence` of `autoregressive`.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.bayes import persistence_for
    >>> prior = persistence_for(np.arange(2005.5, 2025))
    >>> round(prior.low, 3), round(prior.high, 3)
    (0.905, 0.985)
    """
    length = max(float(np.ptp(times)) + 1, 5)
    return Uniform(math.exp(-2 / length), math.exp(-0.3 / length))


def time_index(kind: IndexKind, sd: Setting) -> Prior:
    """A prior for the time index of a bilinear term, such as k[t] in the Lee-Carter model.

    The index is centred with equal weights, so that the term's loading is identified.

    Parameters
    ----------
    kind
        `"random_walk"` is `random_walk(sd)`, and `"drift"` adds `drift(Normal(0, 0.1))` to that.
        `"ar1"` is `autoregressive(sd, Uniform(0.5, 0.995))`.
    sd
        The standard deviation of one year's shock.
        A number fixes it, and a prior such as `HalfNormal(0.1)` has it estimated.

    Returns
    -------
    Prior
        The prior along one dimension of a `Term`.

    Examples
    --------
    One national index, to which each age responds at its own pace:

    >>> from popproj.bayes import HalfNormal, Term, independent, time_index
    >>> pace = Term("age_pace", age=independent(HalfNormal(2)).centred("equal"))
    >>> time = Term("time", year=time_index("drift", HalfNormal(0.1)), loading=pace)
    """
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
