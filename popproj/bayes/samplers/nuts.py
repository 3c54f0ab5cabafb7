"""BlackJAX's NUTS for any JAX log density, run until its chains agree."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from popproj.bayes.diagnostics import (
    Transitions,
    as_arrays,
    convergence_warning,
    diagnose,
    from_arrays,
    least_converged,
    shortfall,
)
from popproj.bayes.draws import Draws, build_arviz_data, format_diagnostics
from popproj.errors import listing
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import Arrays, Sampling, random_stream
from popproj.tables.printing import format_warnings

LogDensity = Callable[[dict[str, Any]], Any]
_WARM_UP_STEPS, _TARGET_ACCEPTANCE, _MAX_DOUBLINGS = 150, 0.85, 8
# Shorter than Stan's, because the steps before the first mass matrix cost the most.
_WINDOWS = {"initial_buffer_size": 15, "first_window_size": 15, "final_buffer_size": 30}
_MAX_SIZE_FOR_CORRELATIONS = 20
# In a normal posterior, this loss of log density for each element is ten sds from the mode.
_MAX_START_LOSS = 50.0
_MAX_ROWS_PER_PARAMETER = 12


@dataclass(frozen=True)
class Samples:
    """Draws from a posterior, as `sample_density` returns them.

    Print it to see each parameter's estimate and convergence.

    Attributes
    ----------
    values
        Each parameter's draws by its name, as an array [draw, ...].
    diagnostics
        A frame of `parameter`, `mean`, `sd`, `rhat`, `ess_bulk`, `ess_tail` and `method`. A
        parameter with more than 12 elements has a row only for the one that mixes most slowly.
    divergences
        The number of divergent transitions after warm-up, in all chains.
    chains
        The number of chains. Their draws are stored one chain after another.

    Examples
    --------
    >>> from popproj.bayes import sample_density
    >>> from popproj.plugin import Sampling
    >>> samples = sample_density(
    ...     lambda point: -((point["growth"] - 0.01) / 0.002) ** 2 / 2,
    ...     {"growth": 0.0},
    ...     Sampling(chains=2, max_draws=100),
    ... )
    >>> samples.draws_by_chain()["growth"].values.shape
    (2, 100)
    >>> list(samples.take(trajectory=1, seed=1))
    ['growth']
    """

    values: dict[str, Floats]
    diagnostics: pl.DataFrame
    divergences: int
    chains: int = 1

    def __repr__(self) -> str:
        heading = f"{self.transitions.draws:,} draws of {listing(list(self.values))}"
        parts = (heading, format_diagnostics(self.diagnostics), format_warnings(self.warnings))
        return "\n\n".join(filter(None, parts))

    def to_arviz(self) -> Any:
        """Convert the draws to the form that ArviZ's plots and summaries take.

        Returns
        -------
        DataTree
            The draws, in the group `posterior`. Before ArviZ 1, it is an `InferenceData`.

        Raises
        ------
        ImportError
            If ArviZ is not installed.
        """
        return build_arviz_data(self.draws_by_chain())

    def draws_by_chain(self) -> dict[str, Draws]:
        """Give the same draws as `to_arviz`, as plain arrays. This does not need ArviZ.

        Returns
        -------
        dict
            For each parameter's name, a record whose `values` are [chain, draw, ...].
        """
        return {name: Draws.of(values, self.chains) for name, values in self.values.items()}

    @property
    def transitions(self) -> Transitions:
        """The number of divergent transitions after warm-up, and of all of them."""
        return Transitions(self.divergences, len(next(iter(self.values.values()))))

    @property
    def warnings(self) -> list[str]:
        """Any warnings of chains that disagree, and of divergent transitions."""
        remedy = "reparameterise it, with non-centred effects and no bounds, or narrow its priors"
        return convergence_warning("the density", self.transitions.add_to(self.diagnostics), remedy)

    def take(self, trajectory: int, seed: int) -> dict[str, Floats]:
        """Select the draw that belongs to a trajectory.

        Parameters
        ----------
        trajectory
            The trajectory's number. If there are more trajectories than draws, draws are reused.
        seed
            The seed, which decides the order in which draws are given to trajectories.

        Returns
        -------
        dict
            Each parameter's value in that draw, by its name.
        """
        count = self.transitions.draws
        draw = random_stream(seed, "order").permutation(count)[trajectory % count]
        return {name: values[draw] for name, values in self.values.items()}


def sample_density(
    log_density: LogDensity,
    start: Mapping[str, Any],
    sampling: Sampling,
    *,
    reported: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> Samples:
    """Draw from any posterior that is written as a JAX log density, by the NUTS sampler.

    Use it for a model that cannot be declared as a `Model`.

    Parameters
    ----------
    log_density
        A function that takes a dictionary like `start` and returns the log posterior density, up
        to a constant. Write it with `jax.numpy`. Keep its data in NumPy arrays, because it runs in
        64-bit floats and a JAX array that was made beforehand has only 32 bits.
    start
        A starting value for each parameter, by its name. Each is a number or an array, and should
        have no bounds, so use the log of a positive quantity. Each chain starts from a random
        point within 1 of these values.
    sampling
        The seed, the number of chains, and when they stop. Its `method` is ignored.
    reported
        A function that turns a dictionary like `start` into a dictionary of the quantities to keep
        and diagnose. By default these are the parameters themselves.

    Returns
    -------
    Samples
        The draws and their diagnostics. Read its `warnings` before relying on it.

    Raises
    ------
    ValueError
        If the log density is not finite at `start`.

    Examples
    --------
    The rate behind 1,200 deaths in 100,000 person-years, with a flat prior on its log:

    >>> import jax.numpy as jnp
    >>> from popproj.bayes import sample_density
    >>> from popproj.plugin import Sampling
    >>> def log_density(point):
    ...     return 1200 * point["log_rate"] - 100_000 * jnp.exp(point["log_rate"])
    >>> samples = sample_density(
    ...     log_density,
    ...     {"log_rate": -4.0},
    ...     Sampling(chains=2, max_draws=100),
    ...     reported=lambda point: {"rate": jnp.exp(point["log_rate"])},
    ... )
    >>> print(f"{samples.values['rate'].mean():.3f}")
    0.012
    """
    import jax  # Slow to import.
    import scipy.linalg  # noqa: F401  JAX uses its LAPACK, which must be loaded to be limited.
    from jax.flatten_util import ravel_pytree

    # Threads only slow down the small matrices of a single chain.
    with jax.enable_x64(True), threadpool_limits(1):
        flat, unravel = ravel_pytree(
            {name: np.asarray(value, float) for name, value in start.items()}
        )

        def density(position: Any) -> Any:
            return log_density(unravel(position))

        def report(position: Any) -> dict[str, Any]:
            return reported(unravel(position))

        programs = [jax.make_jaxpr(function)(flat) for function in (density, report)]
        saved = sampling.keep(
            lambda: _run_chains(density, report, np.asarray(flat), sampling),
            [
                (str(program), [np.asarray(constant) for constant in program.consts])
                for program in programs
            ],
            np.asarray(flat),
        )
    values = {name[1:]: draws for name, draws in saved.items() if name.startswith(".")}
    return Samples(values, from_arrays(saved, "exact"), int(saved["divergences"]), sampling.chains)


class _Kernels(NamedTuple):
    """The compiled functions. All chains share them, since compiling often takes longest."""

    density: Callable[..., Any]
    warm_up: Callable[..., Any]
    step: Callable[..., Any]


class _NutsChain:
    """One chain. It warms up when it is made, and keeps its own step size and mass matrix."""

    def __init__(self, kernels: _Kernels, start: Floats, rng: np.random.Generator) -> None:
        self._step, self._rng = kernels.step, rng
        self.draws: list[dict[str, Floats]] = []
        self.divergences = 0
        position = _draw_start(kernels.density, start, rng)
        self._state, self._tuning = kernels.warm_up(rng.integers(2**31), position)

    def extend_to(self, length: int) -> None:
        while len(self.draws) < length:
            seed = self._rng.integers(2**31)
            self._state, is_divergent, draw = self._step(seed, self._state, self._tuning)
            self.divergences += bool(is_divergent)
            self.draws.append({name: np.asarray(value) for name, value in draw.items()})


def _draw_start(
    density: Callable[[Floats], Any], start: Floats, rng: np.random.Generator
) -> Floats:
    """Draw a point near `start`, and move it closer until its density is not far below.

    The posterior may be narrower than 1 by any factor, or have bounds.
    """
    lowest = float(density(start)) - _MAX_START_LOSS * len(start)
    if not math.isfinite(lowest):
        raise ValueError("the log density is not finite at the start")
    offset = rng.uniform(-1, 1, len(start))
    while not density(start + offset) >= lowest:
        offset /= 2
    return start + offset


def _compile(density: Any, report: Any, size: int) -> _Kernels:
    import blackjax
    import jax
    from blackjax.adaptation.metric_recipes import lookup_recipe
    from blackjax.adaptation.staged_adaptation import build_schedule

    # Fisher's metrics use the gradients too, so they need few draws. Unlike Stan's, they are not
    # shrunk towards a fixed scale, which would ruin a narrow posterior.
    metric: Any = "fisher_diag"
    if size <= _MAX_SIZE_FOR_CORRELATIONS:
        metric = lookup_recipe("fisher_low_rank").build_core(buffer_size=_WARM_UP_STEPS)
    adaptation = blackjax.staged_adaptation(
        blackjax.nuts,
        density,
        metric=metric,
        target_acceptance_rate=_TARGET_ACCEPTANCE,
        schedule_fn=partial(build_schedule, **_WINDOWS),
        adaptation_info_fn=lambda *_: None,
        max_num_doublings=_MAX_DOUBLINGS,
    )

    def warm_up(seed: Any, position: Any) -> tuple[Any, tuple[Any, Any]]:
        (state, tuning), _ = adaptation.run(jax.random.key(seed), position, _WARM_UP_STEPS)
        return state, (tuning["step_size"], tuning["inverse_mass_matrix"])

    def step(seed: Any, state: Any, tuning: tuple[Any, Any]) -> tuple[Any, Any, Any]:
        kernel = blackjax.nuts(density, *tuning, max_num_doublings=_MAX_DOUBLINGS)
        state, info = kernel.step(jax.random.key(seed), state)
        return state, info.is_divergent, report(state.position)

    return _Kernels(jax.jit(density), jax.jit(warm_up), jax.jit(step))


def _run_chains(density: Any, report: Any, start: Floats, sampling: Sampling) -> Arrays:
    kernels = _compile(density, report, len(start))
    chains = [
        _NutsChain(kernels, start, random_stream(sampling.seed, "nuts", index))
        for index in range(sampling.chains)
    ]
    length = min(sampling.min_draws, sampling.max_draws)
    while True:
        for chain in chains:
            chain.extend_to(length)
        draws = {
            name: np.array([[draw[name] for draw in chain.draws] for chain in chains])
            for name in chains[0].draws[0]
        }
        diagnostics = diagnose(_select_monitored(draws))
        factor = shortfall(diagnostics, sampling)
        if factor <= 1 or length >= sampling.max_draws:
            divergences = np.array(sum(chain.divergences for chain in chains))
            values = {f".{name}": np.concatenate(by_chain) for name, by_chain in draws.items()}
            return {**values, **as_arrays(diagnostics), "divergences": divergences}
        length = min(math.ceil(length * min(max(factor, 1.25), 2)), sampling.max_draws)


def _select_monitored(draws: dict[str, Floats]) -> dict[str, Floats]:
    """Select what is diagnosed: every element of a small parameter, the worst of a large one."""
    monitored = {}
    for name, values in draws.items():
        flat = values.reshape(*values.shape[:2], -1)
        moving = np.flatnonzero(np.ptp(flat, axis=(0, 1)) > 1e-9 * np.abs(flat).max(axis=(0, 1)))
        if len(moving) > _MAX_ROWS_PER_PARAMETER:
            moving = moving[[least_converged(flat[..., moving])]]
        for index in moving:
            monitored[f"{name}[{index}]" if values.ndim > 2 else name] = flat[..., index]
    # If nothing moved at all, that must show.
    return monitored or {
        name: values.reshape(*values.shape[:2], -1)[..., 0] for name, values in draws.items()
    }
