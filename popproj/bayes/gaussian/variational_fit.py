"""Fits the Gaussian stand-in: its sites by variational steps, its scales by their marginal mode."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from popproj.bayes.gaussian.approximation import GaussianApproximation, Ridge, Sites
from popproj.bayes.model.coarse_counts import CoarseCounts
from popproj.bayes.model.design import Design, flatten
from popproj.numerics.arrays import Floats

_ROUNDS = 4
_RIDGE_ROUNDS = 3
_SMALL_GAIN = 0.5
_FREE = 0.25
_SITE_STEPS = 25
_PROBES = 24


class Observations(NamedTuple):
    """Counts and exposures, both zero where a cell is not in the likelihood."""

    counts: Floats
    exposure: Floats
    coarse: CoarseCounts | None = None


class _State(NamedTuple):
    """The mean and variance of each cell's log rate, the flattened coefficients' mean, the data's
    strength for each loading, and the scales."""

    mean: Floats
    variance: Floats
    coefficients: Floats
    strength: Floats
    scores: Floats


def fit_approximation(design: Design, cells: Observations) -> tuple[GaussianApproximation, Floats]:
    """The stand-in, and the scores of the scales at its mode."""
    state = _converge(design, cells, _start(design, cells))
    if len(state.strength) > 1:
        state = _best_signs(design, cells, state)
    if not len(state.strength):
        surrogate = _surrogate(design, cells, _settle(design, cells, state))
        return surrogate, _find_mode(surrogate.log_marginal, state.scores)[0]
    # A loading's uncertainty pulls its index towards zero. That is allowed for only once the
    # scales are found, since index and scales could otherwise slide down to zero together.
    for _ in range(_RIDGE_ROUNDS):
        state = _settle(design, cells, state, is_pulled=True)
        surrogate = _with_ridge(_surrogate(design, cells, state, is_pulled=True), state.scores)
        scores, gain = _find_mode(surrogate.log_marginal, state.scores)
        if gain < _SMALL_GAIN:
            break
        state = state._replace(scores=scores, coefficients=surrogate.point(scores))
    return surrogate, scores


def _with_ridge(surrogate: GaussianApproximation, scores: Floats) -> GaussianApproximation:
    """Following the ridge costs new equations for each draw, so it is done only if it matters."""
    zeros, origin, step = surrogate.design.zeros(), surrogate.log_unknowns(scores), 0.01

    straightening = surrogate.straightening(scores)

    def sizes(at: Floats) -> Floats:
        mean = flatten(surrogate.given(at).root.colour(*zeros))
        return np.asarray(straightening.sizes(mean))

    here = sizes(scores)
    slopes = np.zeros((len(here), len(scores)))
    for index, moved in enumerate(scores + step * np.eye(len(scores))):
        slopes[:, index] = (sizes(moved) - here) / (surrogate.log_unknowns(moved) - origin)[index]
    is_free = (np.abs(slopes).max(axis=1, initial=0) > _FREE) & (straightening.learned > 0.5)
    if not is_free.any():
        return surrogate
    return replace(surrogate, ridge=Ridge(np.clip(slopes, -1, 1) * is_free[:, None], origin))


def _start(design: Design, cells: Observations) -> _State:
    """Each cell's own rate, drawn towards the overall level where its count is small."""
    standard = np.exp(design.predict(*design.zeros()))
    typical = standard * (cells.counts.sum() + 0.5) / (cells.exposure * standard).sum()
    mean = np.log(typical * (cells.counts + 1) / (cells.exposure * typical + 1))
    loadings = sum(slot.is_loading for slot in design.structure.slots)
    return _State(
        mean,
        np.zeros_like(mean),
        flatten(design.zeros()),
        np.zeros(loadings),
        np.zeros(len(design.unknowns)),
    )


def _converge(design: Design, cells: Observations, state: _State) -> _State:
    for _ in range(_ROUNDS):
        state = _settle(design, cells, state)
        scores, gain = _find_mode(_surrogate(design, cells, state).log_marginal, state.scores)
        state = state._replace(scores=scores)
        if gain < _SMALL_GAIN:
            break
    return state


def _best_signs(design: Design, cells: Observations, state: _State) -> _State:
    """With two indices, either can change sign with its loading while the other makes up the
    difference. No chain crosses between such modes, so the one with most mass is sought here."""
    for term in range(len(state.strength)):
        signs = np.where(np.arange(len(state.strength)) == term, -1.0, 1.0)
        flipped = (
            _surrogate(design, cells, state)
            .straightening(state.scores)
            .resized(state.coefficients, signs)
        )
        rival = _converge(design, cells, state._replace(coefficients=flipped))
        # Only with the same sites are the two marginals on one scale.
        heights = [
            _surrogate(
                design, cells, own._replace(mean=state.mean, variance=state.variance)
            ).log_marginal(own.scores)
            for own in (state, rival)
        ]
        state = rival if heights[1] > heights[0] else state
    return state


def _surrogate(
    design: Design, cells: Observations, state: _State, *, is_pulled: bool = False
) -> GaussianApproximation:
    precision = expected = cells.exposure * np.exp(state.mean + state.variance / 2)
    counts = cells.counts
    if cells.coarse:
        # What is not known of a count is so much less information.
        counts, variance = cells.coarse.moments(counts, expected)
        precision = np.maximum(expected - variance, 0.05 * expected)
    sites = Sites(precision, counts - expected + precision * state.mean)
    return GaussianApproximation(design, sites, state.coefficients, state.strength, is_pulled)


def _settle(
    design: Design, cells: Observations, state: _State, *, is_pulled: bool = False
) -> _State:
    """The sites and the point of linearisation, given the scales."""
    # Fixed probes estimate the predictor's variance, which is costly to have exactly.
    rng = np.random.default_rng(0)
    probes = [design.split(rng.standard_normal(len(state.coefficients))) for _ in range(_PROBES)]
    for step in range(_SITE_STEPS):
        surrogate = _surrogate(design, cells, state, is_pulled=is_pulled)
        conditional = surrogate.given(state.scores, interpolate=False)
        if step in (0, 3, 9, 20):
            deviations = [conditional.root.deviate(*probe) for probe in probes]
            here = design.split(state.coefficients)
            spread = sum(design.slope(here, own) ** 2 for own in deviations) / _PROBES
        goal = flatten(conditional.root.colour(*design.zeros()))
        strength = conditional.straightening.strength(conditional.root, conditional.prior)
        coefficients, travel = conditional.straightening.step(state.coefficients, goal)

        shrinkage = surrogate.sites.shrinkage(conditional.sd_cell)
        own_variance = conditional.sd_cell**2 * shrinkage
        mean = (
            shrinkage * design.predict(*design.split(coefficients))
            + own_variance * surrogate.sites.score
        )
        # Long steps overshoot, because the likelihood is exponential in the mean and variance.
        change = np.clip(mean - state.mean, -2, 1)
        variance = np.minimum(own_variance + shrinkage**2 * spread, 3)
        growth = np.clip(variance - state.variance, -0.3, 0.3)
        state = _State(
            state.mean + change, state.variance + growth, coefficients, strength, state.scores
        )
        unrest = np.max((np.abs(change) + np.abs(growth)) * (cells.exposure > 0))
        if step and unrest < 0.02 and travel < 0.01:
            break
    return state


def _find_mode(log_density: Callable[[Floats], float], start: Floats) -> tuple[Floats, float]:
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
