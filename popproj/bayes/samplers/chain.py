"""One Markov chain: Metropolis on the hyperparameters, in turn with HMC on everything else."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from popproj.bayes.gaussian.approximation import ConditionalGaussian, GaussianApproximation
from popproj.bayes.gaussian.variational_fit import Observations
from popproj.bayes.samplers.hyperparameter_proposal import HyperparameterProposal
from popproj.numerics.arrays import Floats

_WARM_UP = 30
_LONGEST_WARM_UP = 300
_HMC_ACCEPTANCE = 0.85
_WALK_ACCEPTANCE = 0.3
_MAX_STEPS = 64


class SamplingTarget(NamedTuple):
    """The posterior to be sampled: its Gaussian approximation, a proposal and the data.

    `proposal` is None if the model has no unknown hyperparameters.
    """

    approximation: GaussianApproximation
    proposal: HyperparameterProposal | None
    observations: Observations


@dataclass(frozen=True)
class Tuning:
    """The settings that a chain adapts during warm-up.

    `angle` is HMC's step size. `walk_scale` scales a random-walk proposal for the hyperparameters,
    and `walk_share` is how often that is used instead of an independent proposal.
    """

    angle: float = 0.6
    walk_scale: float = 1.0
    walk_share: float = 0.1


@dataclass(frozen=True)
class Chain:
    """A chain's state between tasks.

    `unconstrained` holds the hyperparameters, and `position` the whitened coefficients and cell
    noise. Both are None before warm-up. `divergences` are those among its `length` draws.
    """

    rng: np.random.Generator
    unconstrained: Floats | None = None
    position: Floats | None = None
    tuning: Tuning = Tuning()
    length: int = 0
    divergences: int = 0


class ChainTask(NamedTuple):
    """A request to extend a chain to `length` draws.

    The coefficients are kept for one draw in every `thinning`.
    """

    target: SamplingTarget
    chain: Chain
    length: int
    thinning: int


class PosteriorDraws(NamedTuple):
    """Posterior draws of the unconstrained hyperparameters and of the coefficients."""

    unconstrained: Floats  # [draw, hyperparameter]
    coefficients: Floats  # [kept draw, shared and then local coefficient]


def advance_chain(task: ChainTask) -> tuple[Chain, PosteriorDraws]:
    """Extend a chain, after warm-up if it is new, and return its state and its new draws."""
    sampler = _ChainSampler(task.target, task.chain)
    if task.chain.position is None:
        sampler.warm_up()
    unconstrained, kept, divergences = [], [], task.chain.divergences
    for index in range(task.chain.length, task.length):
        sampler.step(is_walk=task.chain.rng.random() < sampler.tuning.walk_share)
        unconstrained.append(sampler.state.conditional.unconstrained)
        divergences += sampler.state.is_divergent
        if index % task.thinning == 0:
            kept.append(sampler.hmc.coefficients(sampler.state))
    chain = Chain(
        task.chain.rng,
        sampler.state.conditional.unconstrained,
        sampler.state.position,
        sampler.tuning,
        task.length,
        divergences,
    )
    return chain, PosteriorDraws(np.array(unconstrained), np.array(kept))


class _ChainSampler:
    """Runs one chain, holding its current state and the HMC sampler."""

    def __init__(self, target: SamplingTarget, chain: Chain) -> None:
        # JAX takes seconds to import, which a process that only projects need not pay.
        from popproj.bayes.samplers.hmc import HmcSampler

        self._approximation, self._proposal = target.approximation, target.proposal
        self._rng = chain.rng
        self.hmc = HmcSampler(target.approximation, target.observations)
        self._independent_draws = (
            target.proposal.draws(chain.rng) if target.proposal else iter([(np.zeros(0), 0.0)])
        )
        self.tuning = chain.tuning
        if chain.unconstrained is None:
            conditional = next(self._approximation.condition_on_each(self._independent_draws))
        else:
            conditional = self._approximation.condition(chain.unconstrained)
        self._proposal_logdensity = (
            self._proposal.log_density(conditional.unconstrained) if self._proposal else 0.0
        )
        size = target.approximation.design.size + target.observations.counts.size
        position = self._rng.standard_normal(size) if chain.position is None else chain.position
        self.state = self.hmc.start(conditional, position)

    def warm_up(self) -> None:
        """Tune HMC's step size.

        If independent proposals are seldom accepted, warm-up lasts longer and tunes the random walk
        too.
        """
        moves, angles = [], []
        for index in range(_LONGEST_WARM_UP):
            is_walk = index >= _WARM_UP and index % 2 == 0
            has_moved, tuning = self.step(is_walk), self.tuning
            angle = tuning.angle * math.exp(
                (self.state.acceptance - _HMC_ACCEPTANCE) * 2 / math.sqrt(index + 5)
            )
            walk_scale = tuning.walk_scale * math.exp(is_walk * (has_moved - _WALK_ACCEPTANCE) / 5)
            self.tuning = replace(
                tuning, angle=min(max(angle, 1e-3), math.pi / 4), walk_scale=walk_scale
            )
            angles.append(self.tuning.angle)
            moves += [] if is_walk else [has_moved]
            if index >= _WARM_UP and (self._proposal is None or np.mean(moves) > 0.3):
                break
        else:
            self.tuning = replace(self.tuning, walk_share=0.5)
        self.tuning = replace(self.tuning, angle=float(np.median(angles[len(angles) // 2 :])))

    def step(self, is_walk: bool) -> bool:
        """Update the hyperparameters by Metropolis, and then everything else by HMC.

        Returns whether the hyperparameters changed.
        """
        candidate, proposal_logdensity, correction = self._propose(is_walk)
        state, has_moved = self.state, False
        if candidate is not None:
            moved = self.hmc.start(candidate, state.position)
            log_ratio = (
                moved.logdensity + moved.log_jacobian - state.logdensity - state.log_jacobian
            )
            if has_moved := -self._rng.exponential() < log_ratio + correction:
                state, self._proposal_logdensity = moved, proposal_logdensity
        # A quarter turn gives an independent draw from a standard normal.
        turn = math.pi / 2 * self._rng.uniform(0.85, 1.15)
        steps = max(round(turn / self.tuning.angle), 1)
        self.state = self.hmc.draw(state, self._rng, turn / steps, min(steps, _MAX_STEPS))
        return has_moved

    def _propose(self, is_walk: bool) -> tuple[ConditionalGaussian | None, float, float]:
        """Propose hyperparameters, by a random walk or independently.

        Returns the approximation given them (None if there is none), their log density under the
        independent proposal, and the Hastings correction.
        """
        if self._proposal is None:
            return None, 0.0, 0.0
        if is_walk:
            current = self.state.conditional.unconstrained
            size = len(current)
            move = self._proposal.envelope.root @ self._rng.standard_normal(size)
            unconstrained = current + self.tuning.walk_scale * 2 / math.sqrt(size) * move
            return (
                self._approximation.try_condition(unconstrained),
                self._proposal.log_density(unconstrained),
                0.0,
            )
        unconstrained, proposal_logdensity = next(self._independent_draws)
        return (
            self._approximation.try_condition(unconstrained),
            proposal_logdensity,
            self._proposal_logdensity - proposal_logdensity,
        )
