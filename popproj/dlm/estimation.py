"""A model's unknowns, by maximum likelihood or by NUTS."""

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
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import Sampling

STARTS = 4
# Series are padded to a multiple of this, so that those of similar length share a compilation.
_BLOCK = 60


def padded(logs: Floats, length: int = 0) -> Floats:
    length = max(length, len(logs))
    return np.pad(logs, (0, length - len(logs) + -length % _BLOCK), constant_values=np.nan)


def typical_values(model: Dlm, frequency: int, logs: Floats) -> Floats:
    changes = logs[frequency:] - logs[:-frequency]
    unit = max(float(np.nanstd(changes)) if np.isfinite(changes).sum() > 2 else 0.1, 1e-4)
    unknowns = model.unknowns(frequency)
    return np.array([size * (unit if _is_sd(name) else 1) for name, size in unknowns.items()])


def _is_sd(name: str) -> bool:
    return name.startswith("sd_")


def system_at(model: Dlm, frequency: int, values: Any) -> Any:
    return model.system(dict(zip(model.unknowns(frequency), values, strict=True)), frequency, jnp)


def _height(model: Dlm, frequency: int, values: Any, logs: Any) -> Any:
    return kalman.log_likelihood(system_at(model, frequency, values), logs)


_height_and_slope = jax.jit(jax.value_and_grad(_height, argnums=2), static_argnums=(0, 1))


def maximise(
    model: Dlm, frequency: int, logs: Floats, starts: int = STARTS, first: Floats | None = None
) -> tuple[Floats, float]:
    """The best of several climbs, and its log likelihood. An sd may pass through zero."""
    unit, observed = typical_values(model, frequency, logs), padded(logs)
    is_sd = np.array([_is_sd(name) for name in model.unknowns(frequency)])
    rng = np.random.default_rng(0)
    # Coefficients whose sizes add up to less than one are always stationary.
    reach = 0.9 / max((~is_sd).sum(), 1) / unit
    points = [is_sd.astype(float) if first is None else first / unit] + [
        np.where(is_sd, np.exp(rng.normal(0, 0.7, len(unit))), rng.uniform(-reach, reach))
        for _ in range(starts - 1)
    ]

    def climb(point: Floats) -> Any:
        worst = None

        def depth(at: Floats) -> tuple[float, Floats]:
            nonlocal worst
            height, slope = jax.device_get(_height_and_slope(model, frequency, at * unit, observed))
            worst = -height + 100 if worst is None else worst
            is_valid = np.isfinite(height) and np.isfinite(slope).all()
            return (-float(height), -slope * unit) if is_valid else (worst, np.zeros(len(at)))

        return minimize(depth, point, jac=True, method="BFGS", options={"gtol": 1e-2})

    with jax.enable_x64(True):
        best = min(map(climb, points), key=lambda result: result.fun)
    return np.where(is_sd, np.abs(best.x), best.x) * unit, -float(best.fun)


def standard_errors(model: Dlm, frequency: int, logs: Floats, values: Floats) -> Floats:
    """From the curvature of the log likelihood. NaN where it has none."""
    steps = np.diag(1e-4 * typical_values(model, frequency, logs))
    with jax.enable_x64(True):
        slope = partial(_height_and_slope, model, frequency)
        rows = [
            slope(values + own, padded(logs))[1] - slope(values - own, padded(logs))[1]
            for own in steps
        ]
    curvature = -np.nan_to_num(np.array(rows)) / (2 * steps.diagonal()[:, None])
    variances = np.linalg.pinv((curvature + curvature.T) / 2).diagonal()
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def posterior(
    model: Dlm, frequency: int, logs: Floats, mode: Floats, sampling: Sampling
) -> tuple[Floats, pl.DataFrame]:
    """Draws [draw, unknown], and diagnostics.

    Each sd is half-normal, with three times its typical size as the scale. Each coefficient is
    normal with an sd of 0.5, within the stationary region.
    """
    names, unit = list(model.unknowns(frequency)), typical_values(model, frequency, logs)
    is_sd = np.array([_is_sd(name) for name in names])

    def values(point: dict[str, Any]) -> Any:
        # Softplus keeps the far side of a small sd close, where a logarithm has a long tail.
        return unit * jnp.where(is_sd, jax.nn.softplus(3 * point["x"]) / 3, point["x"])

    def log_density(point: dict[str, Any]) -> Any:
        own = values(point)
        prior = -((own / np.where(is_sd, 3 * unit, 0.5)) ** 2).sum() / 2
        volume = (is_sd * jax.nn.log_sigmoid(3 * point["x"])).sum()
        return _height(model, frequency, own, logs) + prior + volume

    samples = sample_density(
        log_density,
        {"x": np.where(is_sd, np.maximum(mode / unit, 0.1), mode / unit)},
        sampling,
        reported=lambda point: dict(zip(names, values(point), strict=True)),
    )
    return np.transpose([samples.values[name] for name in names]), samples.diagnostics
