"""Estimates a dynamic linear model's parameters, by maximum likelihood or by NUTS."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from scipy.optimize import minimize

from popproj.bayes.samplers.nuts import sample_density
from popproj.dlm import kalman
from popproj.dlm.parts import Dlm
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.sampling import Sampling

_STARTS = 4
# Series are padded to a multiple of this, so that those of similar length share a compilation.
_PAD_MULTIPLE = 60
# Roots of an autoregression are drawn in from about this far inside the unit circle.
_ROOT_MARGIN = 0.01


def pad_series(logs: Floats, length: int = 0) -> Floats:
    """Pad a series with NaN to at least `length`, and to a multiple of `_PAD_MULTIPLE`."""
    length = max(length, len(logs))
    return np.pad(logs, (0, length - len(logs) + -length % _PAD_MULTIPLE), constant_values=np.nan)


def typical_values(model: Dlm, frequency: int, logs: Floats) -> Floats:
    """Return each parameter's typical size, which scales it for optimising and sampling.

    That of an sd is proportional to the sd of the changes in the log counts over a year.
    """
    changes = logs[frequency:] - logs[:-frequency]
    unit = max(float(np.nanstd(changes)) if np.isfinite(changes).sum() > 2 else 0.1, 1e-4)
    unknowns = model.unknowns(frequency)
    return np.array([size * (unit if _is_sd(name) else 1) for name, size in unknowns.items()])


def _is_sd(name: str) -> bool:
    return name.startswith("sd_")


def system_at(model: Dlm, frequency: int, values: Any) -> Any:
    """Build the state-space system for parameter values in the order of `model.unknowns`."""
    return model.system(dict(zip(model.unknowns(frequency), values, strict=True)), frequency, jnp)


def _loglik(model: Dlm, frequency: int, values: Any, logs: Any) -> Any:
    return kalman.log_likelihood(system_at(model, frequency, values), logs)


_loglik_and_grad = jax.jit(jax.value_and_grad(_loglik, argnums=2), static_argnums=(0, 1))


def maximise(
    model: Dlm, frequency: int, logs: Floats, first: Floats | None = None
) -> tuple[Floats, float]:
    """Maximise the likelihood from several starts, and return the best values and log likelihood.

    `first` replaces the default first start. An sd may turn negative during the search, since only
    its square matters.
    """
    typical, observed = typical_values(model, frequency, logs), pad_series(logs)
    is_sd = np.array([_is_sd(name) for name in model.unknowns(frequency)])
    rng = np.random.default_rng(0)
    # An autoregression is stationary if its absolute coefficients add up to less than one.
    bound = 0.9 / max((~is_sd).sum(), 1) / typical
    points = [is_sd.astype(float) if first is None else first / typical] + [
        np.where(is_sd, np.exp(rng.normal(0, 0.7, len(typical))), rng.uniform(-bound, bound))
        for _ in range(_STARTS - 1)
    ]

    def optimise_from(point: Floats) -> Any:
        penalty = None

        def negative_loglik(scaled: Floats) -> tuple[float, Floats]:
            nonlocal penalty
            loglik, gradient = jax.device_get(
                _loglik_and_grad(model, frequency, scaled * typical, observed)
            )
            penalty = -loglik + 100 if penalty is None else penalty
            is_valid = np.isfinite(loglik) and np.isfinite(gradient).all()
            return (
                (-float(loglik), -gradient * typical)
                if is_valid
                else (penalty, np.zeros(len(scaled)))
            )

        return minimize(negative_loglik, point, jac=True, method="BFGS", options={"gtol": 1e-2})

    with jax.enable_x64(True):
        best = min(map(optimise_from, points), key=lambda result: result.fun)
    return np.where(is_sd, np.abs(best.x), best.x) * typical, -float(best.fun)


def standard_errors(model: Dlm, frequency: int, logs: Floats, values: Floats) -> Floats:
    """Compute standard errors from the observed information, by finite differences.

    A standard error is NaN where the estimated variance is not positive.
    """
    steps = np.diag(1e-4 * typical_values(model, frequency, logs))
    with jax.enable_x64(True):
        loglik_and_grad = partial(_loglik_and_grad, model, frequency)
        rows = [
            loglik_and_grad(values + step, pad_series(logs))[1]
            - loglik_and_grad(values - step, pad_series(logs))[1]
            for step in steps
        ]
    information = -np.nan_to_num(np.array(rows)) / (2 * steps.diagonal()[:, None])
    variances = np.linalg.pinv((information + information.T) / 2).diagonal()
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def sample_posterior(
    model: Dlm, frequency: int, logs: Floats, mode: Floats, sampling: Sampling
) -> tuple[Floats, pl.DataFrame]:
    """Sample the parameters by NUTS, and return the draws [draw, parameter] and diagnostics.

    Each sd has a half-normal prior, with three times its typical size as the scale. Each
    coefficient has a normal prior with an sd of 0.5, within the stationary region.
    """
    names, typical = list(model.unknowns(frequency)), typical_values(model, frequency, logs)
    is_sd = np.array([_is_sd(name) for name in names])
    lags = np.array([int(name[4:]) if name.startswith("phi_") else 0 for name in names])

    def to_parameters(point: dict[str, Any]) -> tuple[Any, Any]:
        # The log of an sd near zero has a long left tail. Softplus shortens it.
        free = typical * jnp.where(is_sd, jax.nn.softplus(3 * point["x"]) / 3, point["x"])
        parameters, log_jacobian = make_stationary(free, lags)
        return parameters, log_jacobian + (is_sd * jax.nn.log_sigmoid(3 * point["x"])).sum()

    def log_density(point: dict[str, Any]) -> Any:
        parameters, log_jacobian = to_parameters(point)
        log_prior = -((parameters / np.where(is_sd, 3 * typical, 0.5)) ** 2).sum() / 2
        return _loglik(model, frequency, parameters, logs) + log_prior + log_jacobian

    samples = sample_density(
        log_density,
        {"x": np.where(is_sd, np.maximum(mode / typical, 0.1), mode / typical)},
        sampling,
        reported=lambda point: dict(zip(names, to_parameters(point)[0], strict=True)),
    )
    draws = np.transpose([samples.values[name] for name in names])
    return draws, samples.transitions.add_to(samples.diagnostics)


def make_stationary(values: Any, lags: Integers) -> tuple[Any, Any]:
    """Map any coefficients one to one onto stationary ones, and give the log Jacobian too.

    `lags` has each coefficient's lag, and 0 for any other value. NUTS would diverge at the edge of
    the stationary region, which after this map it cannot reach. Multiplying each coefficient by
    `shrinkage ** lag` multiplies every root by `shrinkage`, and keeps absent lags absent.
    """
    if not (order := int(lags.max(initial=0))):
        return values, 0.0
    first_row = values @ (lags[:, None] == np.arange(1, order + 1)).astype(float)
    companion = jnp.concatenate([first_row[None], np.eye(order)[:-1]])
    # Far inside the circle nothing shrinks, and the floor keeps the ratio exact there.
    radius = jnp.maximum(jnp.abs(jnp.linalg.eigvals(companion)).max(), 0.5)
    room = (1 - radius) / _ROOT_MARGIN
    shrinkage = (1 - _ROOT_MARGIN * jax.nn.softplus(room)) / radius
    log_jacobian = (lags.sum() - 1) * jnp.log(shrinkage) + jax.nn.log_sigmoid(room)
    return values * shrinkage**lags, log_jacobian
