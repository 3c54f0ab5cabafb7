"""The exact log posterior in whitened variables, and BlackJAX's HMC on it.

This is the only module that imports JAX. It turns on 64-bit floats for its own calls alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc
from blackjax.mcmc.integrators import IntegratorState

from popproj.bayes.gaussian.approximation import Conditional, GaussianApproximation, Sites
from popproj.bayes.gaussian.bilinear_transform import BilinearTransform
from popproj.bayes.gaussian.block_arrowhead import Root
from popproj.bayes.gaussian.variational_fit import Observations
from popproj.bayes.model.predictor import Array, Constants, Structure, predict
from popproj.numerics.arrays import Floats


class Data(NamedTuple):
    constants: Constants
    cells: Observations
    sites: Sites


class Whitening(NamedTuple):
    """What the density needs of the scales."""

    root: Root
    shared_precision: Array
    local_precision: Array
    sd_cell: Array
    straightening: BilinearTransform | None


def _coefficients(whitening: Whitening, position: Array) -> tuple[Array, Array, Array]:
    """The position holds the shared variables, then the local ones, then one for each cell."""
    root = whitening.root
    size, shape = root.shared_mean.size, root.local_mean.shape
    shared, local = root.colour(
        position[:size], position[size : size + root.local_mean.size].reshape(shape)
    )
    if whitening.straightening is None:
        return shared, local, 0.0
    flat, log_jacobian = whitening.straightening.apply(
        jnp.concatenate([shared, local.ravel()]), jnp
    )
    return flat[:size], flat[size:].reshape(shape), log_jacobian


def _log_density(
    structure: Structure, data: Data, whitening: Whitening, spread: Array, position: Array
) -> Array:
    """Up to a constant, given the scales. `spread` is the root of each cell's shrinkage."""
    shared, local, log_jacobian = _coefficients(whitening, position)
    predictor = predict(structure, data.constants, shared, local)
    innovation = position[shared.size + local.size :].reshape(structure.shape)
    prior = shared @ whitening.shared_precision @ shared
    prior += jnp.sum((local @ whitening.local_precision) * local)
    return (
        _cells(
            data,
            whitening.sd_cell,
            spread,
            jnp.broadcast_to(predictor, structure.shape),
            innovation,
        )
        - prior / 2
        + log_jacobian
    )


def _cells(data: Data, sd: Array, spread: Array, predictor: Array, innovation: Array) -> Array:
    pull = data.sites.score - data.sites.precision * predictor
    noise = spread * (sd * spread * pull + innovation)
    log_rate = predictor + sd * noise
    # An unobserved cell has no exposure, and must not turn an overflow into NaN.
    expected = data.cells.exposure * jnp.exp(jnp.minimum(log_rate, 300))
    events = data.cells.counts * log_rate
    if (coarse := data.cells.coarse) is not None:
        log_expected = log_rate + jnp.log(data.cells.exposure + 1e-300)
        either = jax.nn.logsumexp(coarse.terms(log_expected), axis=1)
        events = events.ravel().at[coarse.cells].set(either).reshape(events.shape)
    return jnp.sum(events - expected - noise**2 / 2)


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


@partial(jax.jit, static_argnums=0)
def _transition(
    structure: Structure,
    data: Data,
    whitening: Whitening,
    position: Array,
    key: Array,
    angle: Array,
    steps: Array,
) -> tuple[Array, Array]:
    spread = jnp.sqrt(data.sites.shrinkage(whitening.sd_cell))
    density = partial(_log_density, structure, data, whitening, spread)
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
    volume = jnp.sum(jnp.log(spread))
    figures = jnp.array(
        [start.logdensity + volume, state.logdensity + volume, info.acceptance_rate]
    )
    # One array, because each costs a transfer.
    return state.position, jnp.concatenate([figures, shared, local.ravel()])


class Draw(NamedTuple):
    """Heights are log densities, less the terms that depend on the scales alone."""

    position: Array
    start_height: float
    height: float
    acceptance: float
    coefficients: Floats


class Hamiltonian:
    """Draws all effects and cells of one model, given its scales."""

    def __init__(self, surrogate: GaussianApproximation, cells: Observations) -> None:
        self._structure = surrogate.design.structure
        with jax.enable_x64(True):
            self._data = jax.device_put(Data(surrogate.design.constants, cells, surrogate.sites))

    def draw(
        self,
        scales: Conditional,
        position: Array,
        rng: np.random.Generator,
        angle: float,
        steps: int,
    ) -> Draw:
        straightening = scales.straightening if len(scales.straightening.information) else None
        whitening = Whitening(
            scales.root, scales.prior.shared, scales.prior.local, scales.sd_cell, straightening
        )
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        with jax.enable_x64(True):
            moved, packed = _transition(
                self._structure, self._data, whitening, position, key, angle, steps
            )
        figures = np.asarray(packed)
        return Draw(
            np.asarray(moved), float(figures[0]), float(figures[1]), float(figures[2]), figures[3:]
        )
