"""The approximate method: draws from the Gaussian approximation, with no correction by HMC."""

from itertools import islice

import numpy as np

from popproj.bayes.model.design import flatten
from popproj.bayes.samplers.chain import PosteriorDraws, SamplingTarget

_HYPERPARAMETER_DRAWS = 200
_MOST_COEFFICIENT_DRAWS_EACH = 5
# A model of thousands of regions keeps fewer draws, to stay near this many numbers.
_KEPT_COEFFICIENTS = 25e6


def draw_approximately(task: tuple[SamplingTarget, np.random.Generator]) -> PosteriorDraws:
    """Draw hyperparameters by independence Metropolis, and coefficients given each draw.

    Each value of the hyperparameters costs a factorisation, so it serves several draws of the
    coefficients.
    """
    (approximation, proposal, _), rng = task
    if proposal is None:
        conditionals = iter([approximation.condition(np.zeros(0))] * _HYPERPARAMETER_DRAWS)
    else:
        conditionals = filter(
            None,
            (
                approximation.try_condition(unconstrained)
                for unconstrained, _ in proposal.draws(rng)
            ),
        )
    zeros, size = approximation.design.zeros(), approximation.design.size * _HYPERPARAMETER_DRAWS
    draws_each = min(max(round(_KEPT_COEFFICIENTS / size), 1), _MOST_COEFFICIENT_DRAWS_EACH)
    unconstrained, coefficients = [], []
    state, log_weight = None, -np.inf
    for candidate in islice(conditionals, _HYPERPARAMETER_DRAWS):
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
