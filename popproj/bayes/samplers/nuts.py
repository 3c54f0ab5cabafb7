"""BlackJAX's NUTS for any JAX log density, run until its chains agree."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from popproj.bayes.diagnostics import as_arrays, diagnose, from_arrays, least_converged, shortfall
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import Arrays, Sampling, random_stream

LogDensity = Callable[[dict[str, Any]], Any]
_WINDOWS, _BURN_IN = (12, 15, 25, 70, 50), 15
_ACCEPTANCE, _MAX_DOUBLINGS = 0.85, 8
_MAX_SIZE_FOR_DENSE_MASS = 20
_ROWS_A_PARAMETER = 12


@dataclass(frozen=True)
class Samples:
    """`values` has each parameter's draws, [draw, ...], chain after chain."""

    values: dict[str, Floats]
    diagnostics: pl.DataFrame
    divergences: int

    def take(self, trajectory: int, seed: int) -> dict[str, Floats]:
        """The draw that belongs to a trajectory."""
        count = len(next(iter(self.values.values())))
        draw = random_stream(seed, "order").permutation(count)[trajectory % count]
        return {name: values[draw] for name, values in self.values.items()}


def sample_density(
    log_density: LogDensity,
    start: Mapping[str, Any],
    sampling: Sampling,
    *,
    reported: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> Samples:
    """`log_density` takes a dictionary like `start`, of unconstrained arrays, in 64-bit floats.

    `reported` turns such a dictionary into what is to be kept and diagnosed. Hold the data in
    NumPy arrays: a JAX array made beforehand has only 32 bits.
    """
    import jax  # Slow to import.
    import scipy.linalg  # noqa: F401  JAX uses its LAPACK, which must be loaded to be limited.
    from jax.flatten_util import ravel_pytree

    # Threads only slow down the small matrices of a single chain.
    with jax.enable_x64(True), threadpool_limits(1):
        flat, unravel = ravel_pytree({name: np.asarray(own, float) for name, own in start.items()})

        def density(position: Any) -> Any:
            return log_density(unravel(position))

        def report(position: Any) -> dict[str, Any]:
            return reported(unravel(position))

        programs = [jax.make_jaxpr(function)(flat) for function in (density, report)]
        saved = sampling.keep(
            lambda: _run(density, report, np.asarray(flat), sampling),
            [(str(own), [np.asarray(value) for value in own.consts]) for own in programs],
            np.asarray(flat),
        )
    values = {name[1:]: own for name, own in saved.items() if name.startswith(".")}
    return Samples(values, from_arrays(saved, "exact"), int(saved["divergences"]))


class _State(NamedTuple):
    position: Floats
    height: float
    gradient: Floats
    acceptance: float
    is_divergent: bool
    reported: dict[str, Floats]


Step = Callable[[Floats, float, Floats], _State]
"""From a position, a step size and an inverse mass matrix."""


def _compiled(density: Any, report: Any, rng: np.random.Generator) -> Step:
    """Warm-up and all chains share this one compilation, which often takes longer than they do."""
    import blackjax
    import jax

    @jax.jit
    def transition(key: Any, position: Any, size: Any, mass: Any) -> _State:
        kernel = blackjax.nuts(density, size, mass, max_num_doublings=_MAX_DOUBLINGS)
        state, info = kernel.step(jax.random.key(key), kernel.init(position))
        return _State(
            state.position,
            state.logdensity,
            state.logdensity_grad,
            info.acceptance_rate,
            info.is_divergent,
            report(state.position),
        )

    def step(position: Floats, size: float, mass: Floats) -> _State:
        state: _State = jax.device_get(transition(rng.integers(2**31), position, size, mass))
        return state

    return step


def _warm_up(step: Step, start: Floats) -> tuple[list[_State], float, Floats]:
    """The last window's states, the step size and the inverse mass matrix."""
    is_dense = len(start) <= _MAX_SIZE_FOR_DENSE_MASS
    position, size, mass = start, 0.05, np.eye(len(start)) if is_dense else np.ones(len(start))
    for window, length in enumerate(_WINDOWS):
        states, sizes = [], []
        for index in range(length):
            states.append(step(position, size, mass))
            if not np.isfinite(states[-1].height):
                raise ValueError("the log density is not finite at the start")
            position = states[-1].position
            size *= math.exp(
                3 * (np.nan_to_num(states[-1].acceptance) - _ACCEPTANCE) / math.sqrt(index + 2)
            )
            sizes.append(size)
        if window < len(_WINDOWS) - 1:
            mass = _mass(states, is_dense)
    return states, float(np.median(sizes[len(sizes) // 3 :])), mass


def _mass(states: list[_State], is_dense: bool) -> Floats:
    """For a normal, the draws' sd over their gradients' is its variance, even in a few draws."""
    positions, gradients = (np.array([own[part] for own in states]) for part in (0, 2))
    variances = (positions.std(axis=0) + 1e-12) / (gradients.std(axis=0) + 1e-12)
    if not is_dense:
        return np.asarray(variances)
    trust = len(states) / (len(states) + 5 * len(variances))
    return np.asarray(trust * np.cov(positions.T) + (1 - trust) * np.diag(variances))


def _run(density: Any, report: Any, start: Floats, sampling: Sampling) -> Arrays:
    step = _compiled(density, report, random_stream(sampling.seed, "nuts"))
    warm, size, mass = _warm_up(step, start)
    chains = [[warm[-1 - index * len(warm) // sampling.chains]] for index in range(sampling.chains)]
    length = min(sampling.min_draws, sampling.max_draws)
    while True:
        for chain in chains:
            while len(chain) < length + _BURN_IN:
                chain.append(step(chain[-1].position, size, mass))
        kept = [chain[_BURN_IN:] for chain in chains]
        draws = {
            name: np.array([[own.reported[name] for own in chain] for chain in kept])
            for name in kept[0][0].reported
        }
        diagnostics = diagnose(_watched(draws))
        factor = shortfall(diagnostics, sampling)
        if factor <= 1 or length >= sampling.max_draws:
            divergences = np.array(sum(bool(own.is_divergent) for chain in kept for own in chain))
            values = {f".{name}": np.concatenate(own) for name, own in draws.items()}
            return {**values, **as_arrays(diagnostics), "divergences": divergences}
        length = min(math.ceil(length * min(max(factor, 1.25), 2)), sampling.max_draws)


def _watched(draws: dict[str, Floats]) -> dict[str, Floats]:
    """Every element of a small parameter, and the least converged of a large one."""
    watched = {}
    for name, own in draws.items():
        flat = own.reshape(*own.shape[:2], -1)
        moving = np.flatnonzero(np.ptp(flat, axis=(0, 1)) > 1e-9 * np.abs(flat).max(axis=(0, 1)))
        if len(moving) > _ROWS_A_PARAMETER:
            moving = moving[[least_converged(flat[..., moving])]]
        for index in moving:
            watched[f"{name}[{index}]" if own.ndim > 2 else name] = flat[..., index]
    # If nothing moved at all, that must show.
    return watched or {name: own.reshape(*own.shape[:2], -1)[..., 0] for name, own in draws.items()}
