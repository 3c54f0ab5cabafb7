"""The parts of a dynamic linear model of log counts.

A model is a sum of parts, such as `Trend() + Harmonics() + Noise()`. Throughout, `xp` is NumPy or
JAX's NumPy, and `frequency` is the number of periods in a year.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Values = Mapping[str, Any]
# The initial variance of a nonstationary state: wide for centred log counts, but not so wide
# that the filter loses precision.
_DIFFUSE_VARIANCE = 100.0


class System(NamedTuple):
    """A linear Gaussian state-space system.

    The next state is `transition @ state + shocks`, and the observation is `loading @ state +
    noise`. Shocks are independent. The first state has mean zero and covariance `start`.
    """

    transition: Any
    shock_variances: Any
    loading: Any
    start: Any
    noise_variance: Any = 0.0

    @classmethod
    def of_noise(cls, variance: Any) -> "System":
        """A system with no states, which is only noise."""
        empty = np.zeros((0, 0))
        return cls(empty, np.zeros(0), np.zeros(0), empty, variance)


class Part(ABC):
    """One additive part of a model, such as a trend or a seasonal pattern."""

    @abstractmethod
    def unknowns(self, frequency: int) -> dict[str, float]:
        """List the unknown parameters, each with its typical size.

        Parameters
        ----------
        frequency
            The number of periods in a year: 12 or 4.

        Returns
        -------
        dict
            Each parameter's typical size by its name, which scales it during fitting. The size of
            a standard deviation is relative to that of the log counts' changes over a year.
        """

    @abstractmethod
    def system(self, values: Values, frequency: int, xp: Any) -> System:
        """Build the matrices of the state-space form, for given values of the parameters.

        Parameters
        ----------
        values
            The value of each parameter that `unknowns` lists, by its name.
        frequency
            The number of periods in a year: 12 or 4.
        xp
            The module that makes the arrays: `numpy` or `jax.numpy`.

        Returns
        -------
        System
            A record of `transition`, `shock_variances`, `loading`, `start` and `noise_variance`.
            The next state is `transition @ state` plus independent shocks. The observation is
            `loading @ state` plus noise. `start` is the covariance of the first state.
        """

    def __add__(self, other: "Part | Dlm") -> "Dlm":
        return Dlm((self,)) + other


@dataclass(frozen=True)
class Trend(Part):
    """A local linear trend, as a part of a dynamic linear model.

    From one period to the next::

        level[t + 1] = level[t] + slope[t] + Normal(0, sd_level²)
        slope[t + 1] = slope[t] + Normal(0, sd_slope²)

    The default is a random walk with a constant drift.

    Parameters
    ----------
    level
        Whether the level has random shocks. If not, `sd_level` is 0.
    slope
        Whether the slope has random shocks. If not, `sd_slope` is 0.

    Examples
    --------
    A smooth trend, which changes only through its slope:

    >>> from popproj import dlm
    >>> model = dlm.Trend(level=False, slope=True) + dlm.Noise()
    >>> list(model.unknowns(12))
    ['sd_slope', 'sd_noise']
    """

    level: bool = True
    slope: bool = False

    def unknowns(self, frequency: int) -> dict[str, float]:
        candidates = (("sd_level", 0.3, self.level), ("sd_slope", 0.03, self.slope))
        return {name: size for name, size, has_shocks in candidates if has_shocks}

    def system(self, values: Values, frequency: int, xp: Any) -> System:
        shocks = xp.array([values.get("sd_level", 0.0), values.get("sd_slope", 0.0)]) ** 2
        return System(
            np.array([[1.0, 1], [0, 1]]), shocks, np.array([1.0, 0]), _DIFFUSE_VARIANCE * np.eye(2)
        )


@dataclass(frozen=True)
class Harmonics(Part):
    """A seasonal pattern that is a sum of waves, as a part of a dynamic linear model.

    Harmonic k goes through k cycles in a year of n periods::

        harmonic[k, t] = a[k] * cos(2 * pi * k * t / n) + b[k] * sin(2 * pi * k * t / n)

    Parameters
    ----------
    count
        The number of harmonics. At most 6 are used for months, and 2 for quarters. That many can
        follow any seasonal pattern.
    changing
        The harmonics whose a and b follow random walks, so that the pattern changes over time.
        Each has a standard deviation of its own.

    Examples
    --------
    >>> from popproj import dlm
    >>> model = dlm.Trend() + dlm.Harmonics(count=3, changing=(1,)) + dlm.Noise()
    >>> list(model.unknowns(12))
    ['sd_level', 'sd_harmonic_1', 'sd_noise']
    """

    count: int = 2
    changing: tuple[int, ...] = (2,)

    def unknowns(self, frequency: int) -> dict[str, float]:
        return {
            f"sd_harmonic_{wave}": 0.05 for wave in self._waves(frequency) if wave in self.changing
        }

    def system(self, values: Values, frequency: int, xp: Any) -> System:
        waves = []
        for wave in self._waves(frequency):
            angle = 2 * math.pi * wave / frequency
            rotation = np.array(
                [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
            )
            # A wave with a period of two only alternates in sign, so it needs one state.
            size = 1 if 2 * wave == frequency else 2
            shocks = xp.ones(size) * values.get(f"sd_harmonic_{wave}", 0.0) ** 2
            waves.append(
                System(
                    rotation[:size, :size],
                    shocks,
                    np.eye(size)[0],
                    _DIFFUSE_VARIANCE * np.eye(size),
                )
            )
        return _stack_systems(waves, xp)

    def _waves(self, frequency: int) -> range:
        return range(1, min(self.count, frequency // 2) + 1)


@dataclass(frozen=True)
class Autoregression(Part):
    """A stationary autoregression, as a part of a dynamic linear model.

    It describes departures from the trend and the season that last for some time::

        x[t] = sum over the lags k of phi_k * x[t - k] + Normal(0, sd_ar²)

    Parameters
    ----------
    lags
        The lags that have a coefficient, in periods. By default they are 1, 2, 7 and 12 months, as
        in Husby and Visser (2021), or 1 and 4 quarters.

    Examples
    --------
    >>> from popproj import dlm
    >>> model = dlm.Trend() + dlm.Autoregression(lags=(1, 12))
    >>> list(model.unknowns(12))
    ['sd_level', 'sd_ar', 'phi_1', 'phi_12']
    """

    lags: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.lags is not None and min(self.lags, default=0) < 1:
            raise ValueError("Give lags of 1 or more")

    def unknowns(self, frequency: int) -> dict[str, float]:
        return {"sd_ar": 0.6, **{f"phi_{lag}": 0.3 for lag in self._lags(frequency)}}

    def system(self, values: Values, frequency: int, xp: Any) -> System:
        order = max(self._lags(frequency))
        phi = xp.array([values.get(f"phi_{lag}", 0.0) for lag in range(1, order + 1)])
        # Yule and Walker's equations: gamma[k] - sum of phi[j] gamma[|k - j|] is sd² at k = 0.
        lag, steps = np.arange(order + 1), np.arange(1, order + 1)
        lag_indicators = np.abs(lag[:, None, None] - steps) == lag[:, None]
        innovation_variances = np.eye(order + 1)[0] * values["sd_ar"] ** 2
        gamma = xp.linalg.solve(
            np.eye(order + 1) - lag_indicators.astype(float) @ phi, innovation_variances
        )
        # Only a stationary process has a covariance. NaN then makes the likelihood impossible.
        cholesky = xp.linalg.cholesky(gamma[np.abs(lag[:, None] - lag)])
        start = gamma[np.abs(steps[:, None] - steps)] + 0 * cholesky[-1, -1]
        transition = xp.concatenate([phi[None], np.eye(order)[:-1]])
        return System(transition, innovation_variances[:-1], np.eye(order)[0], start)

    def _lags(self, frequency: int) -> tuple[int, ...]:
        return self.lags or ((1, 2, 7, 12) if frequency == 12 else (1, frequency))


@dataclass(frozen=True)
class Noise(Part):
    """Independent errors of observation, as a part of a dynamic linear model.

    Each period's log count has an error that is `Normal(0, sd_noise²)`.

    Examples
    --------
    >>> from popproj import dlm
    >>> list((dlm.Trend() + dlm.Noise()).unknowns(12))
    ['sd_level', 'sd_noise']
    """

    def unknowns(self, frequency: int) -> dict[str, float]:
        return {"sd_noise": 0.3}

    def system(self, values: Values, frequency: int, xp: Any) -> System:
        return System.of_noise(values["sd_noise"] ** 2)


@dataclass(frozen=True)
class Dlm:
    """A dynamic linear model, in which the log count is a sum of parts.

    Make one by adding `Trend`, `Harmonics`, `Autoregression` and `Noise` with `+`, and pass it to
    `fit` or `evaluate`.

    Parameters
    ----------
    parts
        The parts, with at most one of each kind.

    Examples
    --------
    >>> from popproj import dlm
    >>> model = dlm.Trend() + dlm.Noise()
    >>> model
    Dlm(parts=(Trend(level=True, slope=False), Noise()))
    """

    parts: tuple[Part, ...]

    def __post_init__(self) -> None:
        if len({type(part) for part in self.parts}) < len(self.parts):
            raise ValueError("Give at most one part of each kind")

    def __add__(self, other: "Part | Dlm") -> "Dlm":
        return Dlm(self.parts + (other.parts if isinstance(other, Dlm) else (other,)))

    def unknowns(self, frequency: int) -> dict[str, float]:
        """List the unknown parameters, each with its typical size.

        Parameters
        ----------
        frequency
            The number of periods in a year: 12 or 4.

        Returns
        -------
        dict
            Each parameter's typical size by its name, which scales it during fitting. The size of
            a standard deviation is relative to that of the log counts' changes over a year.
        """
        return {
            name: size for part in self.parts for name, size in part.unknowns(frequency).items()
        }

    def system(self, values: Values, frequency: int, xp: Any = np) -> System:
        """Build the matrices of the state-space form, for given values of the parameters.

        Parameters
        ----------
        values
            The value of each parameter that `unknowns` lists, by its name.
        frequency
            The number of periods in a year: 12 or 4.
        xp
            The module that makes the arrays: `numpy` or `jax.numpy`.

        Returns
        -------
        System
            A record of `transition`, `shock_variances`, `loading`, `start` and `noise_variance`.
            The next state is `transition @ state` plus independent shocks. The observation is
            `loading @ state` plus noise. `start` is the covariance of the first state.
        """
        return _stack_systems([part.system(values, frequency, xp) for part in self.parts], xp)

    def loadings(self, values: Values, frequency: int) -> dict[str, Any]:
        """Find the weights that pick each part's contribution out of the model's state.

        Parameters
        ----------
        values
            The value of each parameter that `unknowns` lists, by its name.
        frequency
            The number of periods in a year: 12 or 4.

        Returns
        -------
        dict
            A vector [state] for each part that has states, by the part's name in lower case. Its
            dot product with the state is that part's contribution to the log count.
        """
        loadings = [np.asarray(part.system(values, frequency, np).loading) for part in self.parts]
        return {
            type(part).__name__.lower(): np.concatenate(
                [loading * (loading is part_loading) for loading in loadings]
            )
            for part, part_loading in zip(self.parts, loadings, strict=True)
            if len(part_loading)
        }


def _stack_systems(systems: list[System], xp: Any) -> System:
    """Combine independent systems into one that observes their sum."""

    def block_diagonal(blocks: list[Any]) -> Any:
        sizes = [len(block) for block in blocks]
        rows = (
            xp.pad(xp.asarray(block), ((0, 0), (sum(sizes[:index]), sum(sizes[index + 1 :]))))
            for index, block in enumerate(blocks)
        )
        return xp.concatenate(list(rows))

    transitions, shocks, loadings, starts, noises = map(list, zip(*systems, strict=True))
    return System(
        block_diagonal(transitions),
        xp.concatenate(shocks),
        xp.concatenate(loadings),
        block_diagonal(starts),
        sum(noises),
    )


DLM1 = Trend(level=False, slope=True) + Harmonics() + Autoregression() + Noise()
"""Husby and Visser's model with a smooth trend, whose slope alone has shocks.

It also has two harmonics, an autoregression and noise. Its name in `fit` is `"dlm1"`.

Examples
--------
>>> from popproj import dlm
>>> list(dlm.DLM1.unknowns(4))
['sd_slope', 'sd_harmonic_2', 'sd_ar', 'phi_1', 'phi_4', 'sd_noise']
"""
DLM2 = Trend() + Harmonics() + Autoregression() + Noise()
"""Husby and Visser's model whose trend is a random walk with drift.

It also has two harmonics, an autoregression and noise. Its name in `fit` is `"dlm2"`, and it is the
default there.

Examples
--------
>>> from popproj import dlm
>>> list(dlm.DLM2.unknowns(12))
['sd_level', 'sd_harmonic_2', 'sd_ar', 'phi_1', 'phi_2', 'phi_7', 'phi_12', 'sd_noise']
"""
MODELS = {"dlm1": DLM1, "dlm2": DLM2}
