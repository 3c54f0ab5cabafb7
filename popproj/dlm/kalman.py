"""The Kalman filter, smoother and simulation smoother, in JAX. A NaN observation is missing."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from popproj.dlm.parts import System

# Keeps a perfectly predicted observation from dividing by zero.
_LEAST_VARIANCE = 1e-12


class Predictions(NamedTuple):
    """Of each state [time, ...] and observation [time], from the observations before it."""

    states: Any
    covariances: Any
    means: Any
    variances: Any


def predict(system: System, observed: Any) -> Predictions:
    def step(before: tuple[Any, Any], value: Any) -> tuple[tuple[Any, Any], Predictions]:
        state, covariance = before
        link = covariance @ system.loading
        mean = system.loading @ state
        variance = system.loading @ link + system.noise_variance + _LEAST_VARIANCE
        gain = jnp.isfinite(value) * link / variance
        after = covariance - jnp.outer(gain, link)
        after = system.transition @ after @ system.transition.T + jnp.diag(system.shock_variances)
        moved = system.transition @ (state + gain * (jnp.nan_to_num(value) - mean))
        return (moved, (after + after.T) / 2), Predictions(state, covariance, mean, variance)

    predictions: Predictions = jax.lax.scan(step, (0 * system.loading, system.start), observed)[1]
    return predictions


def log_likelihood(system: System, observed: Any) -> Any:
    _, _, means, variances = predict(system, observed)
    terms = jnp.log(2 * math.pi * variances) + (jnp.nan_to_num(observed) - means) ** 2 / variances
    total = -(terms * jnp.isfinite(observed)).sum() / 2
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def smooth(system: System, observed: Any) -> tuple[Any, Any]:
    """The states' means and covariances given all the observations, by de Jong's recursion."""

    def step(later: tuple[Any, Any], now: tuple[Any, Predictions]) -> tuple[Any, Any]:
        (score, information), (value, (state, covariance, mean, variance)) = later, now
        weights = jnp.isfinite(value) * system.loading / variance
        carry = system.transition - jnp.outer(
            system.transition @ covariance @ weights, system.loading
        )
        score = weights * (jnp.nan_to_num(value) - mean) + carry.T @ score
        information = jnp.outer(weights, system.loading) + carry.T @ information @ carry
        smoothed = (state + covariance @ score, covariance - covariance @ information @ covariance)
        return (score, information), smoothed

    nothing = (0 * system.loading, 0 * system.start)
    moments: tuple[Any, Any] = jax.lax.scan(
        step, nothing, (observed, predict(system, observed)), reverse=True
    )[1]
    return moments


def complete(system: System, observed: Any, normals: Any) -> Any:
    """The series with every gap drawn, by Durbin and Koopman's mean correction.

    `normals` is [1 + time, state + 1].
    """

    def step(state: Any, own: Any) -> tuple[Any, Any]:
        value = system.loading @ state + jnp.sqrt(system.noise_variance) * own[-1]
        return system.transition @ state + jnp.sqrt(system.shock_variances) * own[:-1], value

    first = jnp.linalg.cholesky(system.start) @ normals[0, :-1]
    imagined = jax.lax.scan(step, first, normals[1:])[1]
    correction = smooth(system, observed - imagined)[0] @ system.loading
    return jnp.where(jnp.isfinite(observed), observed, imagined + correction)
