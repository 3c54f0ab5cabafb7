"""The Kalman filter, smoother and simulation smoother, in JAX. A NaN observation is missing."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from popproj.dlm.parts import System

# Keeps a perfectly predicted observation from dividing by zero.
_MIN_VARIANCE = 1e-12


class Predictions(NamedTuple):
    """One-step-ahead means and variances, each given the observations before its time.

    `states` and `covariances` are those of the state, [time, ...]. `means` and `variances` are
    those of the observation, [time].
    """

    states: Any
    covariances: Any
    means: Any
    variances: Any


def predict(system: System, observed: Any) -> Predictions:
    """Run the Kalman filter."""

    def step(prior: tuple[Any, Any], value: Any) -> tuple[tuple[Any, Any], Predictions]:
        state, covariance = prior
        cross_covariance = covariance @ system.loading
        mean = system.loading @ state
        variance = system.loading @ cross_covariance + system.noise_variance + _MIN_VARIANCE
        gain = jnp.isfinite(value) * cross_covariance / variance
        next_covariance = covariance - jnp.outer(gain, cross_covariance)
        next_covariance = system.transition @ next_covariance @ system.transition.T + jnp.diag(
            system.shock_variances
        )
        next_state = system.transition @ (state + gain * (jnp.nan_to_num(value) - mean))
        return (next_state, (next_covariance + next_covariance.T) / 2), Predictions(
            state, covariance, mean, variance
        )

    predictions: Predictions = jax.lax.scan(step, (0 * system.loading, system.start), observed)[1]
    return predictions


def log_likelihood(system: System, observed: Any) -> Any:
    """Return the log likelihood of the observations, or -inf if the system is not valid."""
    _, _, means, variances = predict(system, observed)
    terms = jnp.log(2 * math.pi * variances) + (jnp.nan_to_num(observed) - means) ** 2 / variances
    total = -(terms * jnp.isfinite(observed)).sum() / 2
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def smooth(system: System, observed: Any) -> tuple[Any, Any]:
    """The states' means and covariances given all the observations, by de Jong's recursion."""

    def step(later: tuple[Any, Any], now: tuple[Any, Predictions]) -> tuple[Any, Any]:
        (score, information), (value, (state, covariance, mean, variance)) = later, now
        weights = jnp.isfinite(value) * system.loading / variance
        error_transition = system.transition - jnp.outer(
            system.transition @ covariance @ weights, system.loading
        )
        score = weights * (jnp.nan_to_num(value) - mean) + error_transition.T @ score
        information = (
            jnp.outer(weights, system.loading) + error_transition.T @ information @ error_transition
        )
        smoothed = (state + covariance @ score, covariance - covariance @ information @ covariance)
        return (score, information), smoothed

    zeros = (0 * system.loading, 0 * system.start)
    moments: tuple[Any, Any] = jax.lax.scan(
        step, zeros, (observed, predict(system, observed)), reverse=True
    )[1]
    return moments


def smooth_missing(system: System, observed: Any) -> tuple[Any, Any]:
    """The mean and variance of each missing observation, given all the others."""
    states, covariances = smooth(system, observed)
    variances = jnp.maximum(covariances @ system.loading @ system.loading, 0)
    return states @ system.loading, variances + system.noise_variance + _MIN_VARIANCE


def simulate_missing(system: System, observed: Any, normals: Any) -> Any:
    """Fill each missing observation with a draw, by Durbin and Koopman's simulation smoother.

    `normals` are standard normal draws, [1 + time, state + 1].
    """

    def step(state: Any, noise: Any) -> tuple[Any, Any]:
        value = system.loading @ state + jnp.sqrt(system.noise_variance) * noise[-1]
        return system.transition @ state + jnp.sqrt(system.shock_variances) * noise[:-1], value

    first = jnp.linalg.cholesky(system.start) @ normals[0, :-1]
    simulated = jax.lax.scan(step, first, normals[1:])[1]
    correction = smooth(system, observed - simulated)[0] @ system.loading
    return jnp.where(jnp.isfinite(observed), observed, simulated + correction)
