"""The exact log posterior in whitened variables, and BlackJAX's HMC on it.

Importing this module imports JAX, which is slow. It turns on 64-bit floats for its calls alone.
"""

from collections.abc import Callable
from functools import partial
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
from popproj.bayes.model.predictor import Array, Constants, Structure, predict
from popproj.numerics.arrays import Floats


class DensityData(NamedTuple):
    """The arrays of the log density that do not depend on the hyperparameters."""

    constants: Constants
    observations: Observations
    sites: GaussianSites


class Whitening(NamedTuple):
    """The arrays of the log density that depend on the hyperparameters."""

    factor: ArrowheadFactor
    shared_precision: Array
    local_precision: Array
    sd_cell: Array
    transform: BilinearTransform | None


def _coefficients(whitening: Whitening, position: Array) -> tuple[Array, Array, Array]:
    """The shared and local coefficients at a position, and the bilinear transform's log Jacobian.

    The position holds the shared variables, then the local ones, then one for each cell.
    """
    factor = whitening.factor
    size, shape = factor.shared_mean.size, factor.local_mean.shape
    shared, local = factor.unwhiten(
        position[:size], position[size : size + factor.local_mean.size].reshape(shape)
    )
    if whitening.transform is None:
        return shared, local, 0.0
    flat, log_jacobian = whitening.transform.apply(jnp.concatenate([shared, local.ravel()]), jnp)
    return flat[:size], flat[size:].reshape(shape), log_jacobian


def _log_density(
    structure: Structure, data: DensityData, whitening: Whitening, noise_sd: Array, position: Array
) -> Array:
    """The log posterior at a position, given the hyperparameters and up to a constant.

    `noise_sd` is the square root of each cell's shrinkage: the approximate posterior sd of its
    noise, in units of sd_cell.
    """
    shared, local, log_jacobian = _coefficients(whitening, position)
    predictor = predict(structure, data.constants, shared, local)
    innovation = position[shared.size + local.size :].reshape(structure.shape)
    prior = shared @ whitening.shared_precision @ shared
    prior += jnp.sum((local @ whitening.local_precision) * local)
    return (
        _cell_log_density(
            data,
            whitening.sd_cell,
            noise_sd,
            jnp.broadcast_to(predictor, structure.shape),
            innovation,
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


def _rotating_integrator(density: Callable[[Array], Array], _: Any) -> Callable[..., Any]:
    """A split integrator: an exact rotation for a standard normal, and kicks for the remainder.

    Leapfrog needs more steps as the dimension grows, even on a perfect normal. This needs them only
    for the posterior's departure from one.
    """
    value_and_gradient = jax.value_and_grad(density)

    def step(state: IntegratorState, angle: Array) -> IntegratorState:
        position, momentum, _, gradient = state
        momentum = momentum + angle / 2 * (gradient + position)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
        value, gradient = value_and_gradient(position)
        return IntegratorState(
            position, momentum + angle / 2 * (gradient + position), value, gradient
        )

    return step


@partial(jax.jit, static_argnums=0)
def _transition(
    structure: Structure,
    data: DensityData,
    whitening: Whitening,
    position: Array,
    key: Array,
    angle: Array,
    steps: Array,
) -> tuple[Array, Array]:
    """Make one HMC transition, and return the new position and one packed array.

    That holds the log densities at the start and the end, the acceptance probability, whether the
    transition diverged, and then the coefficients.
    """
    noise_sd = jnp.sqrt(data.sites.shrinkage(whitening.sd_cell))
    density = partial(_log_density, structure, data, whitening, noise_sd)
    start = hmc.init(position, density)
    state, info = hmc.build_kernel(_rotating_integrator)(
        jax.random.wrap_key_data(key, impl="threefry2x32"),
        start,
        density,
        angle,
        jnp.ones(position.size),
        steps,
    )
    shared, local, _ = _coefficients(whitening, state.position)
    noise_log_jacobian = jnp.sum(jnp.log(noise_sd))
    statistics = jnp.array(
        [
            start.logdensity + noise_log_jacobian,
            state.logdensity + noise_log_jacobian,
            info.acceptance_rate,
            info.is_divergent,
        ]
    )
    # One array, because each costs a transfer.
    return state.position, jnp.concatenate([statistics, shared, local.ravel()])


class HmcDraw(NamedTuple):
    """The outcome of one HMC transition.

    The log densities omit the terms that depend on the hyperparameters alone.
    """

    position: Array
    start_logdensity: float
    logdensity: float
    acceptance: float
    is_divergent: bool
    coefficients: Floats


class HmcSampler:
    """Draws all coefficients and cell noise of one model by HMC, given its hyperparameters."""

    def __init__(self, approximation: GaussianApproximation, observations: Observations) -> None:
        self._structure = approximation.design.structure
        with jax.enable_x64(True):
            self._data = jax.device_put(
                DensityData(approximation.design.constants, observations, approximation.sites)
            )

    def draw(
        self,
        conditional: ConditionalGaussian,
        position: Array,
        rng: np.random.Generator,
        angle: float,
        steps: int,
    ) -> HmcDraw:
        transform = conditional.transform if len(conditional.transform.information) else None
        whitening = Whitening(
            conditional.factor,
            conditional.prior.shared,
            conditional.prior.local,
            conditional.sd_cell,
            transform,
        )
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        with jax.enable_x64(True):
            moved, packed = _transition(
                self._structure, self._data, whitening, position, key, angle, steps
            )
        outputs = np.asarray(packed)
        start, end, acceptance, is_divergent = outputs[:4].tolist()
        return HmcDraw(np.asarray(moved), start, end, acceptance, bool(is_divergent), outputs[4:])
