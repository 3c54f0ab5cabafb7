"""Death, emigration and moves, competing in continuous time.

With a ceiling c on all rates, exp(tA) = sum over k of Poisson(k; ct) (I + A/c)^k. No term of
that series is negative, and its integral over time is the same series with Poisson tails.
"""

import numpy as np
from scipy.special import gammaln, pdtrc, xlogy

from popproj.arrays import Floats
from popproj.engine.rates import Rates

_TOLERANCE = 1e-12


def evolve(people: Floats, rates: Rates, years: float) -> tuple[Floats, Floats]:
    """The people after `years` at constant rates, and the person-years that they live meanwhile."""
    admission = rates.admission.max(axis=(1, 2, 3), keepdims=True)
    ceiling = np.maximum(rates.exits.max(axis=(1, 2, 3), keepdims=True), admission) + 1e-3
    staying = 1 + (rates.admission - rates.exits) / ceiling
    source = rates.arrivals / ceiling
    has_moves = rates.moves.pair.any()
    final, exposure = np.zeros(people.shape), np.zeros(people.shape)
    term = people
    for order, (chance, time) in enumerate(_weights(ceiling, admission, years)):
        if order:
            arriving = rates.moves.arriving(term) / ceiling if has_moves else 0.0
            term = staying * term + source + arriving
        final += chance * term
        exposure += time * term
    return final, exposure


def _weights(ceiling: Floats, admission: Floats, years: float) -> Floats:
    """[order, 2, trajectory, 1, 1, 1]: the chance of each number of jumps, and the time after it.

    Each trajectory's weights end where its own series may, whatever the others need.
    """
    # Admissions make later terms larger, as if jumps came more often.
    bound = (ceiling + admission) * years
    most = float(bound.max())
    order = np.arange(int(most + 8 * np.sqrt(most) + 12)).reshape(-1, 1, 1, 1, 1)
    is_needed = np.where(
        order > 1, pdtrc(np.maximum(order - 2, 0), bound) > _TOLERANCE * bound, True
    )
    jumps = ceiling * years
    chance = np.exp(xlogy(order, jumps) - jumps - gammaln(order + 1))
    weights = np.stack([chance * is_needed, pdtrc(order, jumps) / ceiling * is_needed], axis=1)
    return np.asarray(weights[: is_needed.sum(axis=0).max()])
