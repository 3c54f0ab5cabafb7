"""Metropolis moves on the scales' approximate marginal posterior.

The move is preconditioned Crank-Nicolson around a Student-t reference: a long step is nearly a
fresh draw, and a short one still works where the reference is poor.
"""

from dataclasses import dataclass, replace

import numpy as np

from popproj.arrays import Floats
from popproj.bayes.calibration import laplace_covariance
from popproj.bayes.surrogate import Conditional, Surrogate

_DEGREES = 12
_ADAPTATION = (150, 300, 600)
_TARGET_ACCEPTANCE = 0.35


@dataclass(frozen=True)
class Reference:
    """A Student-t with this centre and Cholesky factor. `reach` in (0, 1] is a step's length."""

    centre: Floats
    root: Floats
    reach: float = 0.8

    def draw(self, rng: np.random.Generator) -> Floats:
        noise = rng.standard_normal(len(self.centre)) / np.sqrt(rng.chisquare(_DEGREES) / _DEGREES)
        return np.asarray(self.centre + self.root @ noise)

    def move(
        self, surrogate: Surrogate, state: Conditional, rng: np.random.Generator
    ) -> Conditional:
        """One reversible step. It returns `state` itself if the proposal is rejected."""
        size = len(self.centre)
        here = np.linalg.solve(self.root, state.scores - self.centre)
        variance = (_DEGREES + here @ here) / rng.chisquare(_DEGREES + size)
        reach = min(self.reach * rng.uniform(0.5, 1.5), 1)
        there = np.sqrt(1 - reach**2) * here + reach * np.sqrt(variance) * rng.standard_normal(size)
        proposal = surrogate.attempt(self.centre + self.root @ there)
        if proposal is None:
            return state
        tails = (
            np.log((_DEGREES + there @ there) / (_DEGREES + here @ here)) * (_DEGREES + size) / 2
        )
        is_accepted = -rng.exponential() < proposal.log_marginal - state.log_marginal + tails
        return proposal if is_accepted else state


def adapt(surrogate: Surrogate, mode: Floats, rng: np.random.Generator) -> Reference:
    """Start from the curvature at the mode, and refit to ever longer runs of moves."""
    if not len(mode):
        return Reference(mode, np.zeros((0, 0)))
    covariance = laplace_covariance(surrogate, mode)
    reference = Reference(mode, np.linalg.cholesky(covariance))
    state = surrogate.given(mode)
    visited = []
    for length in _ADAPTATION:
        for _ in range(length):
            previous, state = state, reference.move(surrogate, state, rng)
            surplus = (state is not previous) - _TARGET_ACCEPTANCE
            reference = replace(reference, reach=min(reference.reach * np.exp(surplus / 25), 2))
            visited.append(state.scores)
        # A short run is worth few independent draws, so the curvature keeps some weight.
        trust = len(visited) / (len(visited) + 25 * len(mode))
        spread = trust * np.atleast_2d(np.cov(np.transpose(visited))) + (1 - trust) * covariance
        centre = trust * np.mean(visited, axis=0) + (1 - trust) * mode
        reference = replace(reference, centre=centre, root=np.linalg.cholesky(spread))
    return reference
