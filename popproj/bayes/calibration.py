"""Fits the Gaussian stand-in: its sites by variational steps, its scales by their marginal mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from popproj.arrays import Floats
from popproj.bayes.design import Design
from popproj.bayes.linearisation import Linearisation
from popproj.bayes.surrogate import Sites, Surrogate

_ROUNDS = 8
_SITE_STEPS = 25
_PROBES = 24
_SCORE_BOUNDS = (-3.5, 30.0)


class Cells(NamedTuple):
    """Counts and exposures, both zero where a cell is not in the likelihood."""

    counts: Floats
    exposure: Floats


class _Moments(NamedTuple):
    """Of each cell's log rate; and the coefficients' mean."""

    mean: Floats
    variance: Floats
    coefficients: tuple[Floats, Floats]


def calibrate(design: Design, cells: Cells) -> tuple[Surrogate, Floats]:
    """The stand-in, and the scores of the scales at its mode."""
    moments = _start(design, cells)
    scores = np.zeros(len(design.unknowns))
    for _ in range(_ROUNDS):
        moments = _settle_sites(design, cells, moments, scores)
        scores, gain = _climb(_surrogate(design, cells, moments).log_marginal, scores)
        if gain < 0.1:
            break
    return _surrogate(design, cells, _settle_sites(design, cells, moments, scores)), scores


def _start(design: Design, cells: Cells) -> _Moments:
    """Each cell's own rate, drawn towards the overall level where its count is small."""
    standard = np.exp(design.predict(*design.zeros()))
    typical = standard * (cells.counts.sum() + 0.5) / (cells.exposure * standard).sum()
    mean = np.log(typical * (cells.counts + 1) / (cells.exposure * typical + 1))
    return _Moments(mean, np.zeros_like(mean), design.zeros())


def _surrogate(design: Design, cells: Cells, moments: _Moments) -> Surrogate:
    precision = cells.exposure * np.exp(moments.mean + moments.variance / 2)
    sites = Sites(precision, cells.counts - precision + precision * moments.mean)
    return Surrogate(design, sites, Linearisation(design, *moments.coefficients))


def _settle_sites(design: Design, cells: Cells, moments: _Moments, scores: Floats) -> _Moments:
    # Fixed probes estimate the predictor's variance, which is costly to have exactly.
    rng = np.random.default_rng(0)
    probes = [[rng.standard_normal(part.shape) for part in design.zeros()] for _ in range(_PROBES)]
    for step in range(_SITE_STEPS):
        surrogate = _surrogate(design, cells, moments)
        conditional = surrogate.given(scores, interpolate=False)
        coefficients = conditional.root.colour(*design.zeros())
        predictor = design.predict(*coefficients)
        shrinkage = surrogate.sites.shrinkage(conditional.sd_cell)
        own_variance = conditional.sd_cell**2 * shrinkage
        if step % 3 == 0:
            draws = (design.predict(*conditional.root.colour(*probe)) for probe in probes)
            spread = sum((draw - predictor) ** 2 for draw in draws) / _PROBES
        mean = shrinkage * predictor + own_variance * surrogate.sites.score
        # Long steps overshoot, because the likelihood is exponential in the mean and variance.
        change = np.clip(mean - moments.mean, -2, 1)
        variance = np.minimum(own_variance + shrinkage**2 * spread, 3)
        growth = np.clip(variance - moments.variance, -0.3, 0.3)
        moments = _Moments(moments.mean + change, moments.variance + growth, coefficients)
        if step and np.max((np.abs(change) + np.abs(growth)) * (cells.exposure > 0)) < 0.02:
            break
    return moments


def _climb(log_density: Callable[[Floats], float], start: Floats) -> tuple[Floats, float]:
    """The mode, and how much higher it is than the start."""
    if not len(start):
        return start, 0.0
    height = log_density(start)
    # Scales differ a hundredfold in how well they are known; the optimiser needs them alike.
    unit = _widths(log_density, start)
    result = minimize(
        lambda steps: height - log_density(start + unit * steps),
        np.zeros(len(start)),
        method="L-BFGS-B",
        bounds=np.transpose([(bound - start) / unit for bound in _SCORE_BOUNDS]),
        options={"eps": 1e-2, "gtol": 0.1, "ftol": 1e-3, "maxiter": 30},
    )
    return start + unit * result.x, -float(result.fun)


def _widths(log_density: Callable[[Floats], float], at: Floats) -> Floats:
    """Conditional standard deviations, from the curvature. The prior's is one."""
    height, step = log_density(at), 0.05
    bends = [
        log_density(at + move) + log_density(at - move) - 2 * height
        for move in step * np.eye(len(at))
    ]
    return np.asarray(np.maximum(np.abs(bends) / step**2, 1) ** -0.5)


def laplace_covariance(log_density: Callable[[Floats], float], mode: Floats) -> Floats:
    """Of the scores, from differences over about one standard deviation."""
    unit = _widths(log_density, mode)
    moves, height = np.diag(unit), log_density(mode)

    def bend(move: Floats) -> float:
        return 2 * height - log_density(mode + move) - log_density(mode - move)

    curvature = np.diag([bend(move) for move in moves])
    for i, j in zip(*np.triu_indices(len(mode), 1), strict=True):
        both = bend(moves[i] + moves[j]) - curvature[i, i] - curvature[j, j]
        curvature[i, j] = curvature[j, i] = both / 2
    strengths, directions = np.linalg.eigh(curvature)
    return np.asarray(moves @ (directions / np.maximum(strengths, 0.15)) @ directions.T @ moves)
