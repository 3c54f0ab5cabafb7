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
    """Compute a fit's arrays. In a run that saves fits, load them if they were saved before.

    Parameters
    ----------
    compute
        A function without arguments that returns a dictionary of arrays.
    *inputs
        Whatever the arrays depend on, besides the model's options and the component's own tables.

    Returns
    -------
    dict
        The arrays, by name.
    """
    return compute()


@dataclass(frozen=True)
class Sampling:
    """The settings for drawing from a model's posterior.

    popproj makes one from the configuration, and passes it to each model's `fit`. Chains run until
    they meet both targets, or until each has `max_draws` draws.

    Parameters
    ----------
    seed
        The seed of all the fit's random numbers.
    chains
        The number of Markov chains to run.
    min_draws
        The fewest draws of each chain, after warm-up. If you change it, it may not be above
        `max_draws`.
    max_draws
        The most draws of each chain, after warm-up.
    target_rhat
        The largest R-hat that counts as converged.
    target_ess
        The smallest effective sample size that counts as converged.
    method
        `"exact"` runs the chains. `"approximate"` runs none, and draws from an approximation to the
        posterior.
    map
        A function like Python's `map`, which runs independent tasks, such as chains, and gives
        their results in order.
    keep
        The function through which a model computes its arrays, so that they are saved for later
        runs: `keep(compute, *inputs)`. The default saves nothing.

    Raises
    ------
    InputError
        If a setting has the wrong type or is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.plugin import Sampling
    >>> sampling = Sampling(seed=7, chains=2, max_draws=1000)
    >>> sampling.chains, sampling.target_rhat
    (2, 1.01)
    >>> sampling.keep(lambda: {"mean": np.array([1.5, 2.5])})
    {'mean': array([1.5, 2.5])}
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
    """Make a random number generator that depends only on a seed and a purpose.

    Give each trajectory a generator of its own. The trajectory is then the same whichever process
    draws it, and however many others are drawn with it.

    Parameters
    ----------
    seed
        The seed, which in a forecast is `request.seed`.
    *purpose
        Words and whole numbers that say what the draws are for, such as the model's name and the
        trajectory's number. Different purposes give independent draws.

    Returns
    -------
    numpy.random.Generator
        A new generator, which gives the same draws whenever the arguments are the same.

    Examples
    --------
    >>> from popproj.plugin import random_stream
    >>> def draw_shock(trajectory):
    ...     return random_stream(1, "my model", trajectory).normal(0, 0.1)
    >>> draw_shock(5) == draw_shock(5), draw_shock(5) == draw_shock(6)
    (True, False)
    """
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
