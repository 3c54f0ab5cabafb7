"""The parts of a model of log counts. They add: `Trend() + Harmonics() + Noise()`.

`xp` is NumPy or JAX's NumPy, and `frequency` the number of periods in a year.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Values = Mapping[str, Any]
# Wide for log counts that are measured from their mean, and small enough to keep their digits.
_DIFFUSE = 100.0


class System(NamedTuple):
    """state' = transition @ state + shocks, observation = loading @ state + noise.

    Shocks are independent. The first state has mean zero and covariance `start`.
    """

    transition: Any
    shock_variances: Any
    loading: Any
    start: Any
    noise_variance: Any = 0.0


class Part(ABC):
    @abstractmethod
    def unknowns(self, frequency: int) -> dict[str, float]:
        """Each one's typical size: for an `sd_`, against that of a period's change in the data."""

    @abstractmethod
    def system(self, values: Values, frequency: int, xp: Any) -> System: ...

    def __add__(self, other: "Part | Dlm") -> "Dlm":
        return Dlm((self,)) + other


@dataclass(frozen=True)
class Trend(Part):
    """A level with a slope. `level` and `slope` say which of them take shocks."""

    level: bool = True
    slope: bool = False

    def unknowns(self, frequency: int) -> dict[str, float]:
        wanted = (("sd_level", 0.3, self.level), ("sd_slope", 0.03, self.slope))
        return {name: size for name, size, is_wanted in wanted if is_wanted}

    def system(self, values: Values, frequency: int, xp: Any) -> System:
        shocks = xp.array([values.get("sd_level", 0.0), values.get("sd_slope", 0.0)]) ** 2
        return System(
            np.array([[1.0, 1], [0, 1]]), shocks, np.array([1.0, 0]), _DIFFUSE * np.eye(2)
        )


@dataclass(frozen=True)
class Harmonics(Part):
    """A seasonal pattern of `count` waves. Those in `changing` take shocks."""

    count: int = 2
    changing: tuple[int, ...] = (2,)

    def unknowns(self, frequency: int) -> dict[str, float]:
        return {
            f"sd_harmonic_{own}": 0.05 for own in self._waves(frequency) if own in self.changing
        }

    def system(self, values: Values, frequency: int, xp: Any) -> System:
        waves = []
        for wave in self._waves(frequency):
            angle = 2 * math.pi * wave / frequency
            turn = np.array(
                [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
            )
            # The fastest wave only alternates, so it has one state.
            size = 1 if 2 * wave == frequency else 2
            shocks = xp.ones(size) * values.get(f"sd_harmonic_{wave}", 0.0) ** 2
            waves.append(
                System(turn[:size, :size], shocks, np.eye(size)[0], _DIFFUSE * np.eye(size))
            )
        return _stacked(waves, xp)

    def _waves(self, frequency: int) -> range:
        return range(1, min(self.count, frequency // 2) + 1)


@dataclass(frozen=True)
class Autoregression(Part):
    """Stationary, with coefficients at these lags only. By default the paper's 1, 2, 7 and 12
    months, or 1 and 4 quarters."""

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
        places = np.abs(lag[:, None, None] - steps) == lag[:, None]
        first = np.eye(order + 1)[0] * values["sd_ar"] ** 2
        gamma = xp.linalg.solve(np.eye(order + 1) - places.astype(float) @ phi, first)
        # Only a stationary process has a covariance. NaN then makes the likelihood impossible.
        whole = xp.linalg.cholesky(gamma[np.abs(lag[:, None] - lag)])
        start = gamma[np.abs(steps[:, None] - steps)] + 0 * whole[-1, -1]
        transition = xp.concatenate([phi[None], np.eye(order)[:-1]])
        return System(transition, first[:-1], np.eye(order)[0], start)

    def _lags(self, frequency: int) -> tuple[int, ...]:
        return self.lags or ((1, 2, 7, 12) if frequency == 12 else (1, frequency))


@dataclass(frozen=True)
class Noise(Part):
    """Errors of observation."""

    def unknowns(self, frequency: int) -> dict[str, float]:
        return {"sd_noise": 0.3}

    def system(self, values: Values, frequency: int, xp: Any) -> System:
        nothing = np.zeros((0, 0))
        return System(nothing, np.zeros(0), np.zeros(0), nothing, values["sd_noise"] ** 2)


@dataclass(frozen=True)
class Dlm:
    """A sum of parts, with at most one of each kind."""

    parts: tuple[Part, ...]

    def __post_init__(self) -> None:
        if len({type(part) for part in self.parts}) < len(self.parts):
            raise ValueError("Give at most one part of each kind")

    def __add__(self, other: "Part | Dlm") -> "Dlm":
        return Dlm(self.parts + (other.parts if isinstance(other, Dlm) else (other,)))

    def unknowns(self, frequency: int) -> dict[str, float]:
        return {
            name: size for part in self.parts for name, size in part.unknowns(frequency).items()
        }

    def system(self, values: Values, frequency: int, xp: Any = np) -> System:
        return _stacked([part.system(values, frequency, xp) for part in self.parts], xp)

    def loadings(self, values: Values, frequency: int) -> dict[str, Any]:
        """For each part that has states, the loading that picks out its share of the signal."""
        own = [np.asarray(part.system(values, frequency, np).loading) for part in self.parts]
        return {
            type(part).__name__.lower(): np.concatenate([one * (one is mine) for one in own])
            for part, mine in zip(self.parts, own, strict=True)
            if len(mine)
        }


def _stacked(systems: list[System], xp: Any) -> System:
    def diagonal(blocks: list[Any]) -> Any:
        sizes = [len(block) for block in blocks]
        rows = (
            xp.pad(xp.asarray(block), ((0, 0), (sum(sizes[:index]), sum(sizes[index + 1 :]))))
            for index, block in enumerate(blocks)
        )
        return xp.concatenate(list(rows))

    transitions, shocks, loadings, starts, noises = map(list, zip(*systems, strict=True))
    return System(
        diagonal(transitions),
        xp.concatenate(shocks),
        xp.concatenate(loadings),
        diagonal(starts),
        sum(noises),
    )


DLM1 = Trend(level=False, slope=True) + Harmonics() + Autoregression() + Noise()
"""A smooth trend."""
DLM2 = Trend() + Harmonics() + Autoregression() + Noise()
"""A random walk with drift."""
MODELS = {"dlm1": DLM1, "dlm2": DLM2}
