"""How a fit is to be sampled, and the random streams that make every draw repeatable."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Method = Literal["exact", "approximate"]
Arrays = dict[str, NDArray[Any]]


def _compute_without_saving(compute: Callable[[], Arrays], *inputs: Any) -> Arrays:
    return compute()


@dataclass(frozen=True)
class Sampling:
    """How a model is to be sampled.

    Chains run until they meet both targets, or until each has `max_draws`.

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


def random_stream(seed: int, *purpose: str | int) -> np.random.Generator:
    """A generator that depends on the seed and the purpose alone."""
    digest = hashlib.sha256("\0".join(map(str, (seed, *purpose))).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest[:16], "little")))
