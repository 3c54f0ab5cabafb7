"""The approximate method: draws from the Gaussian stand-in, with no correction by MCMC."""

from itertools import islice

import numpy as np

from popproj.bayes.model.design import flatten
from popproj.bayes.samplers.chain import Draws, Target

_SCALE_DRAWS = 200
_DRAWS_EACH = 5


def draw_approximately(task: tuple[Target, np.random.Generator]) -> Draws:
    """Each value of the scales costs a factorisation, so it serves several draws of the effects."""
    (surrogate, proposal, _), rng = task
    if proposal is None:
        conditionals = iter([surrogate.given(np.zeros(0))] * _SCALE_DRAWS)
    else:
        conditionals = filter(
            None, (surrogate.attempt(scores) for scores, _ in proposal.draws(rng))
        )
    zeros = surrogate.design.zeros()
    scores, coefficients = [], []
    state, weight = None, -np.inf
    for candidate in islice(conditionals, _SCALE_DRAWS):
        own_weight = candidate.log_marginal - (
            proposal.log_density(candidate.scores) if proposal else 0
        )
        if state is None or -rng.exponential() < own_weight - weight:
            state, weight = candidate, own_weight
        for _ in range(_DRAWS_EACH):
            drawn = state.root.colour(*(rng.standard_normal(part.shape) for part in zeros))
            scores.append(state.scores)
            coefficients.append(state.straightening.apply(flatten(drawn))[0])
    return Draws(np.array(scores), np.array(coefficients))
