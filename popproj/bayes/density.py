"""The exact log posterior in whitened variables, and BlackJAX's HMC on it.

This is the only module that imports JAX. Callers hold `jax.enable_x64`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc import hmc
from blackjax.mcmc.integrators import IntegratorState

from popproj.bayes.arrow import Root
from popproj.bayes.calibration import Cells
from popproj.bayes.predictor import Array, Constants, Structure, predict
from popproj.bayes.surrogate import Sites


class Data(NamedTuple):
    constants: Constants
    cells: Cells
    sites: Sites


class Whitening(NamedTuple):
    """What the density needs of the scales."""

    root: Root
    shared_precision: Array
    local_precision: Array
    sd_cell: Array


def _coefficients(whitening: Whitening, position: Array) -> tuple[Array, Array]:
    """The position holds the shared variables, then the local ones, then one for each cell."""
    root = whitening.root
    shared, local = root.shared_mean.size, root.local_mean.size
    return root.colour(
        position[:shared], position[shared : shared + local].reshape(root.local_mean.shape)
    )


def _log_density(structure: Structure, data: Data, whitening: Whitening, position: Array) -> Array:
    shared, local = _coefficients(whitening, position)
    predictor = predict(structure, data.constants, shared, local)
    sd, shrinkage = whitening.sd_cell, data.sites.shrinkage(whitening.sd_cell)
    innovation = position[shared.size + local.size :].reshape(structure.shape)
    pull = data.sites.score - data.sites.precision * predictor
    noise = sd * shrinkage * pull + jnp.sqrt(shrinkage) * innovation
    log_rate = predictor + sd * noise
    # An unobserved cell has no exposure, and must not turn an overflow into NaN.
    expected = data.cells.exposure * jnp.exp(jnp.minimum(log_rate, 300))
    cells = data.cells.counts * log_rate - expected + (jnp.log(shrinkage) - noise**2) / 2
    prior = shared @ whitening.shared_precision @ shared
    prior += jnp.sum((local @ whitening.local_precision) * local)
    return jnp.sum(cells) - prior / 2


log_density = jax.jit(_log_density, static_argnums=0)
"""Less the terms that depend on the scales alone."""


def _rotating_integrator(density: Callable[[Array], Array], _: Any) -> Callable[..., Any]:
    """Follows a standard normal exactly, by rotation, and takes small kicks for the remainder.

    Leapfrog needs more steps as the dimension grows even on a perfect normal. This needs them
    only for the posterior's departure from one.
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


class Transition(NamedTuple):
    position: Array
    log_density: Array
    acceptance: Array
    shared: Array
    local: Array


@partial(jax.jit, static_argnums=0)
def transition(
    structure: Structure,
    data: Data,
    whitening: Whitening,
    position: Array,
    key: Array,
    angle: Array,
    steps: Array,
) -> Transition:
    """One HMC draw of all effects and cells, given the scales."""
    density = partial(_log_density, structure, data, whitening)
    state, info = hmc.build_kernel(_rotating_integrator)(
        jax.random.wrap_key_data(key, impl="threefry2x32"),
        hmc.init(position, density),
        density,
        angle,
        jnp.ones(position.size),
        steps,
    )
    coefficients = _coefficients(whitening, state.position)
    return Transition(state.position, state.logdensity, info.acceptance_rate, *coefficients)
