"""Fits the Gaussian approximation of a model to its data.

Variational updates of the sites alternate with searches for the hyperparameters' marginal mode.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from popproj.bayes.gaussian.approximation import GaussianApproximation, GaussianSites, Ridge
from popproj.bayes.model.coarse_counts import CoarseCounts
from popproj.bayes.model.design import Design, flatten
from popproj.numerics.arrays import Floats

_ROUNDS = 4
_RIDGE_ROUNDS = 3
_SMALL_GAIN = 0.5
_MIN_RIDGE_SLOPE = 0.25
_SITE_STEPS = 25
_PROBES = 24


class Observations(NamedTuple):
    """Counts and exposures, both zero where a cell is not in the likelihood."""

    counts: Floats
    exposure: Floats
    coarse: CoarseCounts | None = None


class _VariationalState(NamedTuple):
    """The current estimates of the variational fit.

    `mean` and `variance` are those of each cell's log rate, and `coefficients` is the mean of the
    flattened coefficients. `data_precision` is the data's precision for each loading, per unit of
    its squared index. `unconstrained` holds the hyperparameters.
    """

    mean: Floats
    variance: Floats
    coefficients: Floats
    data_precision: Floats
    unconstrained: Floats


def fit_approximation(
    design: Design, observations: Observations
) -> tuple[GaussianApproximation, Floats]:
    """Fit the Gaussian approximation, and find the mode of its unconstrained hyperparameters."""
    state = _converge(design, observations, _initial_state(design, observations))
    if len(state.data_precision) > 1:
        state = _choose_signs(design, observations, state)
    if not len(state.data_precision):
        approximation = _build_approximation(
            design, observations, _update_sites(design, observations, state)
        )
        return approximation, _find_mode(approximation.log_marginal, state.unconstrained)[0]
    # A loading's uncertainty shrinks its index towards zero. That penalty is added only once the
    # hyperparameters are found, since the index and the sds could otherwise collapse together.
    for _ in range(_RIDGE_ROUNDS):
        state = _update_sites(design, observations, state, has_index_penalty=True)
        approximation = _add_ridge(
            _build_approximation(design, observations, state, has_index_penalty=True),
            state.unconstrained,
        )
        unconstrained, gain = _find_mode(approximation.log_marginal, state.unconstrained)
        if gain < _SMALL_GAIN:
            break
        state = state._replace(
            unconstrained=unconstrained,
            coefficients=approximation.linearisation_point(unconstrained),
        )
    return approximation, unconstrained


def _add_ridge(
    approximation: GaussianApproximation, unconstrained: Floats
) -> GaussianApproximation:
    """Let the point of linearisation follow the ridges of bilinear terms, where that matters.

    Following a ridge costs new equations for each draw. So it is done only for an index whose size
    is sensitive to the hyperparameters, and whose loading the data determine well.
    """
    zeros, origin, step = (
        approximation.design.zeros(),
        approximation.log_hyperparameters(unconstrained),
        0.01,
    )

    transform = approximation.transform_at(unconstrained)

    def sizes_at(at: Floats) -> Floats:
        mean = flatten(approximation.condition(at).factor.unwhiten(*zeros))
        return np.asarray(transform.sizes(mean))

    current_sizes = sizes_at(unconstrained)
    slopes = np.zeros((len(current_sizes), len(unconstrained)))
    for index, moved in enumerate(unconstrained + step * np.eye(len(unconstrained))):
        slopes[:, index] = (sizes_at(moved) - current_sizes) / (
            approximation.log_hyperparameters(moved) - origin
        )[index]
    is_free = (np.abs(slopes).max(axis=1, initial=0) > _MIN_RIDGE_SLOPE) & (
        transform.explained_share > 0.5
    )
    if not is_free.any():
        return approximation
    return replace(approximation, ridge=Ridge(np.clip(slopes, -1, 1) * is_free[:, None], origin))


def _initial_state(design: Design, observations: Observations) -> _VariationalState:
    """Start from each cell's observed rate, shrunk to the overall level if its count is small."""
    standard = np.exp(design.predict(*design.zeros()))
    typical = (
        standard * (observations.counts.sum() + 0.5) / (observations.exposure * standard).sum()
    )
    mean = np.log(typical * (observations.counts + 1) / (observations.exposure * typical + 1))
    loadings = sum(slot.is_loading for slot in design.structure.slots)
    return _VariationalState(
        mean,
        np.zeros_like(mean),
        flatten(design.zeros()),
        np.zeros(loadings),
        np.zeros(len(design.unknowns)),
    )


def _converge(
    design: Design, observations: Observations, state: _VariationalState
) -> _VariationalState:
    """Update the sites and the hyperparameters in turn, until the log marginal gains little."""
    for _ in range(_ROUNDS):
        state = _update_sites(design, observations, state)
        unconstrained, gain = _find_mode(
            _build_approximation(design, observations, state).log_marginal, state.unconstrained
        )
        state = state._replace(unconstrained=unconstrained)
        if gain < _SMALL_GAIN:
            break
    return state


def _choose_signs(
    design: Design, observations: Observations, state: _VariationalState
) -> _VariationalState:
    """Try the opposite sign for each bilinear term, and keep the mode with most mass.

    With two indices, either can change sign with its loading while the other makes up the
    difference. No chain crosses between such modes, so the choice is made here.
    """
    for term in range(len(state.data_precision)):
        signs = np.where(np.arange(len(state.data_precision)) == term, -1.0, 1.0)
        flipped = (
            _build_approximation(design, observations, state)
            .transform_at(state.unconstrained)
            .rescale(state.coefficients, signs)
        )
        alternative = _converge(design, observations, state._replace(coefficients=flipped))
        # The two log marginals are comparable only if they use the same sites.
        log_marginals = [
            _build_approximation(
                design, observations, candidate._replace(mean=state.mean, variance=state.variance)
            ).log_marginal(candidate.unconstrained)
            for candidate in (state, alternative)
        ]
        state = alternative if log_marginals[1] > log_marginals[0] else state
    return state


def _build_approximation(
    design: Design,
    observations: Observations,
    state: _VariationalState,
    *,
    has_index_penalty: bool = False,
) -> GaussianApproximation:
    """Build the Gaussian approximation whose sites match the state's log rates."""
    precision = expected = observations.exposure * np.exp(state.mean + state.variance / 2)
    counts = observations.counts
    if observations.coarse:
        # The variance of a count's true value is information that the cell has lost.
        counts, variance = observations.coarse.moments(counts, expected)
        precision = np.maximum(expected - variance, 0.05 * expected)
    sites = GaussianSites(precision, counts - expected + precision * state.mean)
    return GaussianApproximation(
        design, sites, state.coefficients, state.data_precision, has_index_penalty
    )


def _update_sites(
    design: Design,
    observations: Observations,
    state: _VariationalState,
    *,
    has_index_penalty: bool = False,
) -> _VariationalState:
    """Iterate the sites and the point of linearisation to convergence, at fixed hyperparameters."""
    # Fixed random draws estimate the predictor's variance, which is costly to compute exactly.
    rng = np.random.default_rng(0)
    probes = [design.split(rng.standard_normal(len(state.coefficients))) for _ in range(_PROBES)]
    for step in range(_SITE_STEPS):
        approximation = _build_approximation(
            design, observations, state, has_index_penalty=has_index_penalty
        )
        conditional = approximation.condition(state.unconstrained, interpolate=False)
        if step in (0, 3, 9, 20):
            deviations = [conditional.factor.unwhiten_deviations(*probe) for probe in probes]
            current = design.split(state.coefficients)
            predictor_variance = (
                sum(
                    design.directional_derivative(current, deviation) ** 2
                    for deviation in deviations
                )
                / _PROBES
            )
        goal = flatten(conditional.factor.unwhiten(*design.zeros()))
        data_precision = conditional.transform.estimate_data_precision(
            conditional.factor, conditional.prior
        )
        coefficients, index_change = conditional.transform.step(state.coefficients, goal)

        shrinkage = approximation.sites.shrinkage(conditional.sd_cell)
        noise_variance = conditional.sd_cell**2 * shrinkage
        mean = (
            shrinkage * design.predict(*design.split(coefficients))
            + noise_variance * approximation.sites.score
        )
        # Long steps overshoot, because the likelihood is exponential in the mean and variance.
        mean_change = np.clip(mean - state.mean, -2, 1)
        variance = np.minimum(noise_variance + shrinkage**2 * predictor_variance, 3)
        variance_change = np.clip(variance - state.variance, -0.3, 0.3)
        state = _VariationalState(
            state.mean + mean_change,
            state.variance + variance_change,
            coefficients,
            data_precision,
            state.unconstrained,
        )
        largest_change = np.max(
            (np.abs(mean_change) + np.abs(variance_change)) * (observations.exposure > 0)
        )
        if step and largest_change < 0.02 and index_change < 0.01:
            break
    return state


def _find_mode(log_density: Callable[[Floats], float], start: Floats) -> tuple[Floats, float]:
    """Find the mode, and how much higher the log density is there than at the start."""
    if not len(start):
        return start, 0.0
    start_logdensity = log_density(start)
    # The hyperparameters' posterior sds differ a hundredfold; the optimiser needs them alike.
    sds = _conditional_sds(log_density, start)
    result = minimize(
        lambda steps: start_logdensity - log_density(start + sds * steps),
        np.zeros(len(start)),
        method="L-BFGS-B",
        options={"eps": 1e-2, "gtol": 0.1, "ftol": 1e-3, "maxiter": 30},
    )
    return start + sds * result.x, -float(result.fun)


def _conditional_sds(log_density: Callable[[Floats], float], at: Floats) -> Floats:
    """Each variable's conditional standard deviation, from the curvature at a point.

    None exceeds one, which is the prior's.
    """
    logdensity, step = log_density(at), 0.05
    second_differences = [
        log_density(at + move) + log_density(at - move) - 2 * logdensity
        for move in step * np.eye(len(at))
    ]
    return np.asarray(np.maximum(np.abs(second_differences) / step**2, 1) ** -0.5)


def laplace_covariance(log_density: Callable[[Floats], float], mode: Floats) -> Floats:
    """The covariance of the Laplace approximation at the mode of the unconstrained values.

    The curvature comes from finite differences over about one standard deviation.
    """
    sds = _conditional_sds(log_density, mode)
    moves, mode_logdensity = np.diag(sds), log_density(mode)

    def curvature_along(move: Floats) -> float:
        return 2 * mode_logdensity - log_density(mode + move) - log_density(mode - move)

    curvature = np.diag([curvature_along(move) for move in moves])
    for i, j in zip(*np.triu_indices(len(mode), 1), strict=True):
        cross_term = curvature_along(moves[i] + moves[j]) - curvature[i, i] - curvature[j, j]
        curvature[i, j] = curvature[j, i] = cross_term / 2
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    return np.asarray(
        moves @ (eigenvectors / np.maximum(eigenvalues, 0.15)) @ eigenvectors.T @ moves
    )
