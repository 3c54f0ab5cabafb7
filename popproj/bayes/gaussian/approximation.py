"""The Gaussian stand-in for a model: each cell's Poisson likelihood becomes a Gaussian site.

Given the scales, the stand-in is linear and Gaussian. It gives their approximate marginal
posterior, and the change of variables that makes the exact posterior nearly standard normal.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from popproj.bayes.gaussian.bilinear_transform import BilinearTransform
from popproj.bayes.gaussian.block_arrowhead import Arrow, Root, factorise
from popproj.bayes.gaussian.linearisation import Linearisation
from popproj.bayes.model.design import Design, PriorPrecision
from popproj.numerics.arrays import Floats

# The equations depend on the scales through sd_cell alone. They are built on a lattice of its
# values and mixed, which amounts to cell weights that are off by a few parts in 10,000.
_LATTICE_STEP = 0.1
_LATTICE_BYTES = 2e8
_IMPOSSIBLE = -1e12


class Sites(NamedTuple):
    """A cell's log likelihood is replaced by `score * z - precision * z**2 / 2`."""

    precision: Floats
    score: Floats

    def shrinkage(self, sd_cell: Any) -> Any:
        """The share of a cell's prior variance that is left once its site is seen."""
        return 1 / (1 + sd_cell**2 * self.precision)


class Conditional(NamedTuple):
    """The stand-in at given scales. `log_jacobian` has every term of the exact log density that
    depends on the scales alone."""

    scores: Floats
    sd_cell: float
    root: Root
    prior: PriorPrecision
    straightening: BilinearTransform
    log_marginal: float
    log_jacobian: float


class _Node(NamedTuple):
    arrow: Arrow
    shrinkage: Floats
    misfit: float


class Ridge(NamedTuple):
    """How the size of each bilinear term's index follows the scales, where the data leave it free.

    The log sizes are `slopes @ (log unknowns - origin)`.
    """

    slopes: Floats  # [bilinear term, unknown]
    origin: Floats


@dataclass
class GaussianApproximation:
    """Linearised at `coefficients`, or with a `ridge`, at the point on it that suits the scales."""

    design: Design
    sites: Sites
    coefficients: Floats
    strength: Floats
    is_pulled: bool
    ridge: Ridge | None = None
    _nodes: dict[int, _Node] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_nodes": {}}

    def straightening(self, scores: Floats) -> BilinearTransform:
        """At `coefficients`."""
        prior = self.design.prior_precision(self.design.values(scores))
        return BilinearTransform.at(self.design, self.coefficients, self.strength, prior)

    def log_unknowns(self, scores: Floats) -> Floats:
        values = self.design.values(scores)
        return np.log([values[name] for name in self.design.unknowns])

    def point(self, scores: Floats) -> Floats:
        if self.ridge is None:
            return self.coefficients
        log_sizes = self.ridge.slopes @ (self.log_unknowns(scores) - self.ridge.origin)
        return self.straightening(scores).resized(
            self.coefficients, np.exp(np.clip(log_sizes, -5, 5))
        )

    def given(self, scores: Floats, *, interpolate: bool = True) -> Conditional:
        """Raises LinAlgError where the scales are too extreme to factorise."""
        values = self.design.values(scores)
        sd_cell = float(values["sd_cell"])
        point, prior = self.point(scores), self.design.prior_precision(values)
        is_fixed = interpolate and self.ridge is None
        arrow, shrinkage, misfit = self._mixed(sd_cell) if is_fixed else self._node(sd_cell, point)
        straightening = BilinearTransform.at(self.design, point, self.strength, prior)
        if self.is_pulled:
            pull, mean = straightening.pull, straightening.index_mean.sum(axis=0)
            arrow.add_diagonal(pull, -pull * mean)
            misfit += float(pull @ (mean**2 - straightening.index.sum(axis=0) ** 2))
        np.add(arrow.shared, prior.shared, out=arrow.shared)
        np.add(arrow.local, prior.local, out=arrow.local)
        root, log_determinant = factorise(arrow)
        log_jacobian = log_determinant + (prior.log_determinant - float(scores @ scores)) / 2
        explained = float(np.sum(root.shared_mean**2) + np.sum(root.local_mean**2))
        log_marginal = log_jacobian + (float(np.log(shrinkage).sum()) + explained - misfit) / 2
        return Conditional(scores, sd_cell, root, prior, straightening, log_marginal, log_jacobian)

    def attempt(self, scores: Floats) -> Conditional | None:
        try:
            conditional = self.given(scores)
        except np.linalg.LinAlgError:
            return None
        return conditional if math.isfinite(conditional.log_marginal) else None

    def log_marginal(self, scores: Floats) -> float:
        conditional = self.attempt(scores)
        return conditional.log_marginal if conditional else _IMPOSSIBLE

    def _node(self, sd_cell: float, point: Floats) -> _Node:
        linearisation = Linearisation(self.design, *self.design.split(point))
        precision = self.sites.precision
        shrinkage = self.sites.shrinkage(sd_cell)
        score = self.sites.score - precision * linearisation.offset
        arrow = linearisation.equations(precision * shrinkage, score * shrinkage)
        # The sum of shrinkage * score² / precision, less a constant that is huge where an event
        # has a tiny expected count.
        offset, own = linearisation.offset, self.sites.score
        misfit = shrinkage * (offset * (precision * offset - 2 * own) - (sd_cell * own) ** 2)
        return _Node(arrow, shrinkage, float(misfit.sum()))

    def _mixed(self, sd_cell: float) -> _Node:
        floor = 1 / max(float(self.sites.precision.max()), 1.0)
        place = math.log1p(sd_cell**2 / floor) / _LATTICE_STEP
        lower, upper = (self._lattice(int(place) + step, floor) for step in (0, 1))
        # Linear in 1 / (sd_cell² + floor), which is the weight of the best-observed cell.
        share = math.expm1(-_LATTICE_STEP * (place % 1)) / math.expm1(-_LATTICE_STEP)

        def mix(low: Any, high: Any) -> Any:
            mixed = high - low
            mixed *= share
            mixed += low
            return mixed

        arrow = Arrow(*map(mix, lower.arrow, upper.arrow))
        return _Node(arrow, mix(lower.shrinkage, upper.shrinkage), mix(lower.misfit, upper.misfit))

    def _lattice(self, index: int, floor: float) -> _Node:
        if (node := self._nodes.pop(index, None)) is None:
            node = self._node(
                math.sqrt(floor * math.expm1(index * _LATTICE_STEP)), self.coefficients
            )
            size = node.shrinkage.nbytes + sum(part.nbytes for part in node.arrow)
            while len(self._nodes) > max(4, _LATTICE_BYTES / size):
                del self._nodes[next(iter(self._nodes))]
        self._nodes[index] = node
        return node
