"""The approximate method: draws from the Gaussian approximation, with no correction by HMC."""

from itertools import islice

import numpy as np

from popproj.bayes.model.design import flatten
from popproj.bayes.samplers.chain import PosteriorDraws, SamplingTarget

# A rough fit is that of a very large model, in which each value of the hyperparameters is costly.
_HYPERPARAMETER_DRAWS, _ROUGH_HYPERPARAMETER_DRAWS = 200, 50
# There are fewer draws of the coefficients if they would hold over `_KEPT_COEFFICIENTS` numbers.
_COEFFICIENT_DRAWS, _FEWEST_COEFFICIENT_DRAWS, _KEPT_COEFFICIENTS = 1000, 200, 25e6


def draw_approximately(
    task: tuple[SamplingTarget, np.random.Generator], is_rough: bool = False
) -> PosteriorDraws:
    """Draw hyperparameters by independence Metropolis, and coefficients given each draw.

    Each value of the hyperparameters costs a factorisation, so it serves several draws of the
    coefficients.
    """
    (approximation, proposal, _), rng = task
    count = _ROUGH_HYPERPARAMETER_DRAWS if is_rough else _HYPERPARAMETER_DRAWS
    if proposal is None:
        conditionals = iter([approximation.condition(np.zeros(0))] * count)
    else:
        conditionals = approximation.condition_on_each(proposal.draws(rng))
    zeros, capacity = approximation.design.zeros(), _KEPT_COEFFICIENTS / approximation.design.size
    draws_each = int(min(max(capacity, _FEWEST_COEFFICIENT_DRAWS), _COEFFICIENT_DRAWS)) // count
    unconstrained, coefficients = [], []
    state, log_weight = None, -np.inf
    for candidate in islice(conditionals, count):
        candidate_log_weight = candidate.log_marginal - (
            proposal.log_density(candidate.unconstrained) if proposal else 0
        )
        if state is None or -rng.exponential() < candidate_log_weight - log_weight:
            state, log_weight = candidate, candidate_log_weight
        for _ in range(draws_each):
            drawn = state.factor.unwhiten(*(rng.standard_normal(part.shape) for part in zeros))
            unconstrained.append(state.unconstrained)
            coefficients.append(state.transform.apply(flatten(drawn))[0])
    return PosteriorDraws(np.array(unconstrained), np.array(coefficients))
