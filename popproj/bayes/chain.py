"""One Markov chain: Metropolis on the scales, in turn with HMC on the whitened effects and cells."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from popproj.arrays import Floats
from popproj.bayes.calibration import Cells
from popproj.bayes.scales import Reference
from popproj.bayes.surrogate import Conditional, Surrogate

_WARM_UP = 60
_TARGET_ACCEPTANCE = 0.85
_MAX_STEPS = 64
_SCALE_MOVES = 4


@dataclass(frozen=True)
class Chain:
    """A chain's state between runs. `position` is None before its warm-up."""

    rng: np.random.Generator
    scores: Floats
    position: Floats | None = None
    angle: float = 0.5
    length: int = 0


class Run(NamedTuple):
    """Take a chain to `length` draws, keeping the coefficients of every `stride`-th."""

    surrogate: Surrogate
    reference: Reference
    cells: Cells
    chain: Chain
    length: int
    stride: int


class Draws(NamedTuple):
    scores: Floats  # [draw, unknown]
    coefficients: Floats  # [kept draw, shared and then local coefficient]


def advance(run: Run) -> tuple[Chain, Draws]:
    # JAX takes seconds to import, which a process that only projects need not pay.
    import jax

    with jax.enable_x64(True):
        walker = _Walker(run, jax.device_put)
        if run.chain.position is None:
            walker.warm_up()
        scores, kept = [], []
        for index in range(run.chain.length, run.length):
            coefficients, _ = walker.step()
            scores.append(walker.scales.scores)
            if index % run.stride == 0:
                kept.append(coefficients)
        chain = replace(
            run.chain,
            scores=walker.scales.scores,
            position=np.asarray(walker.position),
            angle=walker.angle,
            length=run.length,
        )
    return chain, Draws(np.array(scores), np.array(kept))


class _Walker:
    def __init__(self, run: Run, to_device: Any) -> None:
        from popproj.bayes import density

        self._density, self._run, self._rng = density, run, run.chain.rng
        design = run.surrogate.design
        data = to_device(density.Data(design.constants, run.cells, run.surrogate.sites))
        self._model = (design.structure, data)
        self.angle = run.chain.angle
        self.scales = run.surrogate.given(run.chain.scores)
        position = run.chain.position
        if position is None:
            size = sum(part.size for part in design.zeros()) + run.cells.counts.size
            position = self._rng.standard_normal(size)
        self.position = to_device(position)
        self._height = self._height_at(self.scales)

    def warm_up(self) -> None:
        angles = []
        for index in range(_WARM_UP):
            _, acceptance = self.step()
            change = (acceptance - _TARGET_ACCEPTANCE) * 3 / math.sqrt(index + 5)
            self.angle = min(max(self.angle * math.exp(change), 1e-3), math.pi / 4)
            angles.append(math.log(self.angle))
        self.angle = math.exp(np.mean(angles[_WARM_UP // 2 :]))

    def step(self) -> tuple[Floats, float]:
        """The new coefficients, and HMC's probability of acceptance."""
        if len(self.scales.scores):
            self._move_scales()
        # A quarter turn gives an independent draw from a standard normal.
        turn = math.pi / 2 * self._rng.uniform(0.85, 1.15)
        steps = max(round(turn / self.angle), 1)
        key = self._rng.integers(2**32, size=2, dtype=np.uint32)
        result = self._density.transition(
            *self._model,
            self._whitening(self.scales),
            self.position,
            key,
            turn / steps,
            min(steps, _MAX_STEPS),
        )
        self.position, self._height = result.position, float(result.log_density)
        coefficients = np.concatenate([np.asarray(result.shared), np.asarray(result.local).ravel()])
        return coefficients, float(result.acceptance)

    def _move_scales(self) -> None:
        """Several cheap moves on the stand-in, then one test against the exact density."""
        proposal = current = self.scales
        for _ in range(_SCALE_MOVES):
            proposal = self._run.reference.move(self._run.surrogate, proposal, self._rng)
        if proposal is current:
            return
        height = self._height_at(proposal)
        gain = height + proposal.log_jacobian - self._height - current.log_jacobian
        if -self._rng.exponential() < gain - (proposal.log_marginal - current.log_marginal):
            self.scales, self._height = proposal, height

    def _height_at(self, scales: Conditional) -> float:
        return float(
            self._density.log_density(*self._model, self._whitening(scales), self.position)
        )

    def _whitening(self, scales: Conditional) -> Any:
        return self._density.Whitening(
            scales.root, scales.prior.shared, scales.prior.local, scales.sd_cell
        )
