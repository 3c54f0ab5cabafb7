"""One Markov chain: Metropolis on the scales, in turn with HMC on everything else."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from popproj.bayes.gaussian.approximation import Conditional, GaussianApproximation
from popproj.bayes.gaussian.variational_fit import Observations
from popproj.bayes.samplers.hyperparameter_proposal import Proposal
from popproj.numerics.arrays import Floats

_WARM_UP = 30
_LONGEST_WARM_UP = 300
_HMC_ACCEPTANCE = 0.85
_WALK_ACCEPTANCE = 0.3
_MAX_STEPS = 64


class Target(NamedTuple):
    """`proposal` is None if the model has no unknown scales."""

    surrogate: GaussianApproximation
    proposal: Proposal | None
    cells: Observations


@dataclass(frozen=True)
class Tuning:
    """HMC's step, the size of a random walk on the scales, and how often that is taken instead of
    a fresh proposal."""

    angle: float = 0.6
    stride: float = 1.0
    walk_share: float = 0.1


@dataclass(frozen=True)
class Chain:
    """A chain between runs. It has no state before its warm-up."""

    rng: np.random.Generator
    scores: Floats | None = None
    position: Floats | None = None
    tuning: Tuning = Tuning()
    length: int = 0


class Run(NamedTuple):
    """Take a chain to `length` draws, keeping the coefficients of one in `thinning`."""

    target: Target
    chain: Chain
    length: int
    thinning: int


class Draws(NamedTuple):
    scores: Floats  # [draw, unknown]
    coefficients: Floats  # [kept draw, shared and then local coefficient]


class _Step(NamedTuple):
    coefficients: Floats
    hmc_acceptance: float
    has_moved: bool


def advance(run: Run) -> tuple[Chain, Draws]:
    walker = _Walker(run.target, run.chain)
    if run.chain.position is None:
        walker.warm_up()
    scores, kept = [], []
    for index in range(run.chain.length, run.length):
        step = walker.step(is_walk=run.chain.rng.random() < walker.tuning.walk_share)
        scores.append(walker.scales.scores)
        if index % run.thinning == 0:
            kept.append(step.coefficients)
    chain = Chain(
        run.chain.rng, walker.scales.scores, np.asarray(walker.position), walker.tuning, run.length
    )
    return chain, Draws(np.array(scores), np.array(kept))


class _Walker:
    def __init__(self, target: Target, chain: Chain) -> None:
        # JAX takes seconds to import, which a process that only projects need not pay.
        from popproj.bayes.samplers.hmc import Hamiltonian

        self._surrogate, self._proposal, self._rng = target.surrogate, target.proposal, chain.rng
        self._hamiltonian = Hamiltonian(target.surrogate, target.cells)
        self._fresh = (
            target.proposal.draws(chain.rng) if target.proposal else iter([(np.zeros(0), 0.0)])
        )
        self.tuning = chain.tuning
        scales = None if chain.scores is None else self._surrogate.given(chain.scores)
        self.scales = scales or next(
            filter(None, (self._surrogate.attempt(scores) for scores, _ in self._fresh))
        )
        self._density = self._proposal.log_density(self.scales.scores) if self._proposal else 0.0
        size = target.surrogate.design.size + target.cells.counts.size
        position = self._rng.standard_normal(size) if chain.position is None else chain.position
        self._height = self._hamiltonian.draw(self.scales, position, self._rng, 0.0, 0).start_height
        self.position = position

    def warm_up(self) -> None:
        """Where fresh scales are seldom accepted, it goes on longer and tunes the random walk."""
        moves, angles = [], []
        for index in range(_LONGEST_WARM_UP):
            is_walk = index >= _WARM_UP and index % 2 == 0
            step, tuning = self.step(is_walk), self.tuning
            angle = tuning.angle * math.exp(
                (step.hmc_acceptance - _HMC_ACCEPTANCE) * 2 / math.sqrt(index + 5)
            )
            stride = tuning.stride * math.exp(is_walk * (step.has_moved - _WALK_ACCEPTANCE) / 5)
            self.tuning = replace(tuning, angle=min(max(angle, 1e-3), math.pi / 4), stride=stride)
            angles.append(self.tuning.angle)
            moves += [] if is_walk else [step.has_moved]
            if index >= _WARM_UP and (self._proposal is None or np.mean(moves) > 0.3):
                break
        else:
            self.tuning = replace(self.tuning, walk_share=0.5)
        self.tuning = replace(self.tuning, angle=float(np.median(angles[len(angles) // 2 :])))

    def step(self, is_walk: bool) -> _Step:
        # A quarter turn gives an independent draw from a standard normal.
        turn = math.pi / 2 * self._rng.uniform(0.85, 1.15)
        steps = max(round(turn / self.tuning.angle), 1)
        motion = (self.position, self._rng, turn / steps, min(steps, _MAX_STEPS))
        candidate, density, correction = self._propose(is_walk)
        has_moved = False
        if candidate is not None:
            # Most proposals are accepted, so HMC runs under the new scales at once: its starting
            # density is the one that the test needs.
            draw = self._hamiltonian.draw(candidate, *motion)
            gain = (
                draw.start_height + candidate.log_jacobian - self._height - self.scales.log_jacobian
            )
            has_moved = -self._rng.exponential() < gain + correction
        if candidate is not None and has_moved:
            self.scales, self._density = candidate, density
        else:
            draw = self._hamiltonian.draw(self.scales, *motion)
        self.position, self._height = draw.position, draw.height
        return _Step(draw.coefficients, draw.acceptance, has_moved)

    def _propose(self, is_walk: bool) -> tuple[Conditional | None, float, float]:
        """New scales, their density as a fresh proposal, and Hastings's correction."""
        if self._proposal is None:
            return None, 0.0, 0.0
        if is_walk:
            size = len(self.scales.scores)
            move = self._proposal.envelope.root @ self._rng.standard_normal(size)
            scores = self.scales.scores + self.tuning.stride * 2 / math.sqrt(size) * move
            return self._surrogate.attempt(scores), self._proposal.log_density(scores), 0.0
        scores, density = next(self._fresh)
        return self._surrogate.attempt(scores), density, self._density - density
