"""The exact log posterior in whitened variables, and BlackJAX's HMC on it.

Importing this module imports JAX, which is slow. It turns on 64-bit floats for its calls alone.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc
from blackjax.mcmc.integrators import IntegratorState

from popproj.bayes.gaussian.approximation import (
    ConditionalGaussian,
    GaussianApproximation,
    GaussianSites,
)
from popproj.bayes.gaussian.bilinear_transform import BilinearTransform
from popproj.bayes.gaussian.block_arrowhead import ArrowheadFactor
from popproj.bayes.gaussian.variational_fit import Observations
from popproj.bayes.model.design import flatten
from popproj.bayes.model.predictor import Array, Constants, Structure, predict
from popproj.numerics.arrays import Floats, sum_logs

# These halve the time to compile, and the code runs as fast.
_QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


class DensityData(NamedTuple):
    """The arrays of the log density that do not depend on the hyperparameters."""

    constants: Constants
    observations: Observations
    sites: GaussianSites


class Whitening(NamedTuple):
    """The arrays of the log density that depend on the hyperparameters.

    `noise_sd` is the square root of each cell's shrinkage: the approximate posterior sd of its
    noise, in units of sd_cell.
    """

    factor: ArrowheadFactor
    shared_precision: Array
    local_precision: Array
    sd_cell: Array
    noise_sd: Array
    transform: BilinearTransform | None


def _split(structure: Structure, whitening: Whitening, flat: Array) -> tuple[Array, Array, Array]:
    """Split a position, a momentum or a gradient into its parts."""
    size, local = whitening.factor.shared_mean.size, whitening.factor.local_mean
    cells = flat[size + local.size :].reshape(structure.shape)
    return flat[:size], flat[size : size + local.size].reshape(local.shape), cells


def _coefficients(whitening: Whitening, position: Array, xp: Any) -> tuple[Array, Array, Array]:
    """The shared and local coefficients at a position, and the bilinear transform's log Jacobian.

    The position's parts are the shared variables, the local ones, and one for each cell.
    """
    shared, local = whitening.factor.unwhiten(*position[:2])
    size, shape = shared.size, local.shape
    if whitening.transform is None:
        return shared, local, 0.0
    flat, log_jacobian = whitening.transform.apply(xp.concatenate([shared, local.ravel()]), xp)
    return flat[:size], flat[size:].reshape(shape), log_jacobian


def _log_density(
    structure: Structure, data: DensityData, whitening: Whitening, position: Array
) -> Array:
    """The log posterior at a position, given the hyperparameters and up to a constant."""
    shared, local, log_jacobian = _coefficients(whitening, position, jnp)
    predictor = predict(structure, data.constants, shared, local)
    prior = shared @ whitening.shared_precision @ shared
    prior += jnp.sum((local @ whitening.local_precision) * local)
    return (
        _cell_log_density(
            data,
            whitening.sd_cell,
            whitening.noise_sd,
            jnp.broadcast_to(predictor, structure.shape),
            position[2],
        )
        - prior / 2
        + log_jacobian
    )


def _cell_log_density(
    data: DensityData, sd: Array, noise_sd: Array, predictor: Array, innovation: Array
) -> Array:
    """The Poisson log likelihood plus the log prior of the cell noise, summed over cells."""
    site_gradient = data.sites.score - data.sites.precision * predictor
    noise = noise_sd * (sd * noise_sd * site_gradient + innovation)
    log_rate = predictor + sd * noise
    # An unobserved cell has no exposure, and must not turn an overflow into NaN.
    expected = data.observations.exposure * jnp.exp(jnp.minimum(log_rate, 300))
    events = data.observations.counts * log_rate
    if (coarse := data.observations.coarse) is not None:
        log_expected = log_rate + jnp.log(data.observations.exposure + 1e-300)
        marginal_loglik = jax.nn.logsumexp(coarse.candidate_logliks(log_expected), axis=1)
        events = events.ravel().at[coarse.cells].set(marginal_loglik).reshape(events.shape)
    return jnp.sum(events - expected - noise**2 / 2)


def _rotating_integrator(density: Callable[[Array], Array]) -> Callable[..., Any]:
    """A split integrator: an exact rotation for a standard normal, and kicks for the remainder.

    Leapfrog needs more steps as the dimension grows, even on a perfect normal. This needs them only
    for the posterior's departure from one.
    """
    value_and_gradient = jax.value_and_grad(density)

    def step(state: IntegratorState, angle: Array) -> IntegratorState:
        position, momentum, _, gradient = state
        cos, sin = jnp.cos(angle), jnp.sin(angle)

        def kick(momentum: Array, gradient: Array, position: Array) -> Array:
            return momentum + angle / 2 * (gradient + position)

        momentum = jax.tree.map(kick, momentum, gradient, position)
        position, momentum = (
            jax.tree.map(lambda x, p: cos * x + sin * p, position, momentum),
            jax.tree.map(lambda x, p: cos * p - sin * x, position, momentum),
        )
        value, gradient = value_and_gradient(position)
        return IntegratorState(
            position, jax.tree.map(kick, momentum, gradient, position), value, gradient
        )

    return step


def _accept_or_reject(
    uniform: Array, log_ratio: Array, old: Any, new: Any
) -> tuple[Any, tuple[Any, ...]]:
    """The Metropolis test, with a `uniform` number in place of BlackJAX's key."""
    chance = jnp.minimum(jnp.exp(log_ratio), 1)
    is_accepted = uniform < chance
    return jax.tree.map(partial(jnp.where, is_accepted), new, old), (is_accepted, chance, None)


def _transition(
    structure: Structure, data: DensityData, whitening: Whitening, state: Array, settings: Array
) -> Array:
    """Make one HMC transition. Numbers are packed, because each array costs a transfer.

    `state` is the position, the momentum and the gradient. `settings` are the log density, the
    angle, the steps and a uniform number. The result is the new position and gradient, and then
    the log density, the acceptance probability and whether the transition diverged.

    The caller supplies the random numbers and the first gradient, because either would take as
    long to compile as all the rest.
    """
    logdensity, angle, steps, uniform = settings
    propose = hmc.hmc_proposal(
        _rotating_integrator(partial(_log_density, structure, data, whitening)),
        lambda momentum, position=None: sum(jnp.vdot(part, part) for part in momentum) / 2,
        angle,
        steps.astype(int),
        sample_proposal=_accept_or_reject,
    )
    position, momentum, gradient = (_split(structure, whitening, flat) for flat in state)
    end, info, _ = propose(uniform, IntegratorState(position, momentum, logdensity, gradient))
    statistics = jnp.array([end.logdensity, info.acceptance_rate, info.is_divergent])
    return jnp.concatenate([*map(jnp.ravel, (*end.position, *end.logdensity_grad)), statistics])


@cache
def _compiled_transition() -> Callable[..., Array]:
    """`_transition` under JIT, with the quick settings if this version of XLA has them."""
    options: dict[str, Any] | None = _QUICK_COMPILATION
    try:
        jax.jit(lambda value: value, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        options = None
    return jax.jit(_transition, static_argnums=0, compiler_options=options)


class HmcState(NamedTuple):
    """A position under given hyperparameters, and how the transition to it went.

    `logdensity` omits the terms that depend on the hyperparameters alone. `log_jacobian` has them.
    """

    conditional: ConditionalGaussian
    whitening: Whitening
    log_jacobian: float
    position: Floats
    gradient: Floats
    logdensity: float = -math.inf
    acceptance: float = 1.0
    is_divergent: bool = False


class HmcSampler:
    """Draws all coefficients and cell noise of one model by HMC, given its hyperparameters."""

    def __init__(self, approximation: GaussianApproximation, observations: Observations) -> None:
        self._structure, self._sites = approximation.design.structure, approximation.sites
        with jax.enable_x64(True):
            self._data = jax.device_put(
                DensityData(approximation.design.constants, observations, approximation.sites)
            )

    def start(self, conditional: ConditionalGaussian, position: Floats) -> HmcState:
        """Evaluate the density and its gradient at a position.

        That takes one step of length zero, which is always accepted and needs no more compiling.
        """
        noise_sd = np.sqrt(self._sites.shrinkage(conditional.sd_cell))
        whitening = Whitening(
            conditional.factor,
            conditional.prior.shared,
            conditional.prior.local,
            conditional.sd_cell,
            noise_sd,
            conditional.transform if len(conditional.transform.information) else None,
        )
        log_jacobian = conditional.log_jacobian + sum_logs(noise_sd)
        state = HmcState(conditional, whitening, log_jacobian, position, 0 * position)
        return self._move(state, state.gradient, 0.0, 1, 0.0)

    def draw(self, state: HmcState, rng: np.random.Generator, angle: float, steps: int) -> HmcState:
        return self._move(
            state, rng.standard_normal(len(state.position)), angle, steps, rng.random()
        )

    def coefficients(self, state: HmcState) -> Floats:
        position = _split(self._structure, state.whitening, state.position)
        return flatten(_coefficients(state.whitening, position, np)[:2])

    def _move(self, state: HmcState, momentum: Floats, *settings: float) -> HmcState:
        arrays = (
            (state.position, momentum, state.gradient),
            np.array([state.logdensity, *settings]),
        )
        with jax.enable_x64(True):
            packed = np.asarray(
                _compiled_transition()(self._structure, self._data, state.whitening, *arrays)
            )
        logdensity, acceptance, is_divergent = packed[-3:].tolist()
        position, gradient = packed[:-3].reshape(2, -1)
        return HmcState(*state[:3], position, gradient, logdensity, acceptance, bool(is_divergent))
