"""How a fit is to be sampled, and the random streams that make every draw repeatable."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from popproj.errors import ValidationLog
from popproj.numerics.setting_checks import find_faults

Method = Literal["exact", "approximate"]
Arrays = dict[str, NDArray[Any]]
_COUNTS = ("chains", "min_draws", "max_draws")
_LEAST = dict.fromkeys(_COUNTS, 1) | {"target_rhat": 1, "target_ess": 0}


def _compute_without_saving(compute: Callable[[], Arrays], *inputs: Any) -> Arrays:
    return compute()


@dataclass(frozen=True)
class Sampling:
    """How a model is to be sampled.

    Chains run until they meet both targets, or until each has `max_draws`. That may be below the
    default `min_draws`, but not below another.

    `map` runs independent tasks, such as chains, and gives their results in order. The
    approximate method runs no chains.

    `keep(compute, *inputs)` gives the arrays that `compute()` returns, from a saved fit if there
    is one. `inputs` are whatever they rest on besides the forecaster's options and the
    component's own tables.
    """

    seed: int = 1
    chains: int = 4
    min_draws: int = 250
    max_draws: int = 4000
    target_rhat: float = 1.01
    target_ess: int = 400
    method: Method = "exact"
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map
    keep: Callable[..., Arrays] = _compute_without_saving

    def __post_init__(self) -> None:
        log, settings = ValidationLog(), dict(vars(self))
        if self.min_draws == Sampling.min_draws:
            del settings["min_draws"]
        for _, fault, remedy in find_faults(Sampling, settings):
            log.problem("Sampling", fault, remedy)
        log.raise_problems()
        for name, least in _LEAST.items():
            value, is_count = getattr(self, name), name in _COUNTS
            if not isinstance(value, Real) or value < least or (is_count and value % 1):
                remedy = f"Give a {'whole ' * is_count}number of at least {least}"
                log.problem("Sampling", f"{name} = {value!r} is not valid", remedy)
            elif is_count:
                object.__setattr__(self, name, int(float(value)))
        if self.method not in get_args(Method):
            remedy = 'Use "exact" or "approximate"'
            log.problem("Sampling", f"method = {self.method!r} is not valid", remedy)
        log.raise_problems()


def random_stream(seed: int, *purpose: str | int) -> np.random.Generator:
    """A generator that depends on the seed and the purpose alone."""
    return np.random.Generator(np.random.PCG64(_hash(seed, *purpose)))


def random_key(seed: int, *purpose: str | int) -> int:
    """A number of 63 bits that depends on the seed and the purpose alone."""
    return _hash(seed, *purpose) % 2**63


def _hash(*parts: str | int) -> int:
    digest = hashlib.sha256("\0".join(map(str, parts)).encode()).digest()
    return int.from_bytes(digest[:16], "little")


def mirrored_stream(
    seed: int, trajectory: int, *purpose: str | int
) -> tuple[np.random.Generator, int]:
    """A generator that two trajectories share, and the sign that this one gives its draws.

    Errors that cancel in pairs steady the medians of a run with few trajectories.
    """
    pair, is_second = divmod(trajectory - 1, 2)
    return random_stream(seed, *purpose, pair), -1 if is_second else 1
