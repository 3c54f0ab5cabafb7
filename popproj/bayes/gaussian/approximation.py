"""A model's Gaussian approximation: a Gaussian site replaces each cell's Poisson likelihood.

Given the hyperparameters (the unknown sds and persistences), the approximation is a linear Gaussian
model. It gives their approximate marginal posterior, and the change of variables that makes the
exact posterior nearly standard normal.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from popproj.bayes.gaussian.bilinear_transform import BilinearTransform
from popproj.bayes.gaussian.block_arrowhead import ArrowheadFactor, BlockArrowhead, factorise
from popproj.bayes.gaussian.linearisation import Linearisation
from popproj.bayes.model.design import Design, PriorPrecision
from popproj.numerics.arrays import Floats

# The sites' equations depend on no hyperparameter but sd_cell. They are built on a lattice of its
# values and interpolated, which amounts to cell weights that are off by a few parts in 10,000.
_LATTICE_STEP = 0.1
_LATTICE_BYTES = 2e8
_FAILED_LOGDENSITY = -1e12


class GaussianSites(NamedTuple):
    """Gaussian approximations of the cells' likelihoods, as functions of their log rates z.

    A cell's log likelihood is replaced by `score * z - precision * z**2 / 2`, so `score` is its
    gradient at zero.
    """

    precision: Floats
    score: Floats

    def shrinkage(self, sd_cell: Any) -> Any:
        """The share of each cell's prior variance that remains after conditioning on its site."""
        return 1 / (1 + sd_cell**2 * self.precision)


class ConditionalGaussian(NamedTuple):
    """The Gaussian approximation of the coefficients, given values of the hyperparameters.

    `log_marginal` is the hyperparameters' approximate log posterior, up to a constant.
    `log_jacobian` has every term of the exact log density that depends on the hyperparameters
    alone.
    """

    unconstrained: Floats
    sd_cell: float
    factor: ArrowheadFactor
    prior: PriorPrecision
    transform: BilinearTransform
    log_marginal: float
    log_jacobian: float


class _SiteEquations(NamedTuple):
    """The sites' part of the normal equations, at one value of sd_cell.

    `misfit` is their weighted sum of squares at coefficients of zero, up to a constant.
    """

    arrowhead: BlockArrowhead
    shrinkage: Floats
    misfit: float


class Ridge(NamedTuple):
    """How each bilinear term's index scales with the hyperparameters, where the data allow it.

    The data fix only the product of an index and its loading, so the posterior has a ridge. Along
    it, the log sizes of the indices are `slopes @ (log hyperparameters - origin)`.
    """

    slopes: Floats  # [bilinear term, hyperparameter]
    origin: Floats


@dataclass
class GaussianApproximation:
    """A linear Gaussian model that approximates the posterior, for any hyperparameters.

    It is linearised at `coefficients` or, with a `ridge`, at the point on the ridge that suits the
    hyperparameters. `data_precision` is the data's precision for each loading, per unit of its
    squared index. `has_index_penalty` says whether the bilinear transform's `index_penalty` is
    included.

    Methods take the hyperparameters as `unconstrained`: on a scale where their prior is standard
    normal.
    """

    design: Design
    sites: GaussianSites
    coefficients: Floats
    data_precision: Floats
    has_index_penalty: bool
    ridge: Ridge | None = None
    _cache: dict[int, _SiteEquations] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    def transform_at(self, unconstrained: Floats) -> BilinearTransform:
        """The bilinear transform at `coefficients`, for these hyperparameters."""
        prior = self.design.prior_precision(self.design.values(unconstrained))
        return BilinearTransform.at(self.design, self.coefficients, self.data_precision, prior)

    def log_hyperparameters(self, unconstrained: Floats) -> Floats:
        values = self.design.values(unconstrained)
        return np.log([values[name] for name in self.design.unknowns])

    def linearisation_point(self, unconstrained: Floats) -> Floats:
        """The coefficients at which the model is linearised, for these hyperparameters."""
        if self.ridge is None:
            return self.coefficients
        log_sizes = self.ridge.slopes @ (
            self.log_hyperparameters(unconstrained) - self.ridge.origin
        )
        return self.transform_at(unconstrained).rescale(
            self.coefficients, np.exp(np.clip(log_sizes, -5, 5))
        )

    def condition(self, unconstrained: Floats, *, interpolate: bool = True) -> ConditionalGaussian:
        """Condition on the hyperparameters.

        Raises LinAlgError where they are too extreme for the precision to be factorised.
        """
        values = self.design.values(unconstrained)
        sd_cell = float(values["sd_cell"])
        point, prior = self.linearisation_point(unconstrained), self.design.prior_precision(values)
        is_fixed = interpolate and self.ridge is None
        arrowhead, shrinkage, misfit = (
            self._interpolate_equations(sd_cell)
            if is_fixed
            else self._build_equations(sd_cell, point)
        )
        transform = BilinearTransform.at(self.design, point, self.data_precision, prior)
        if self.has_index_penalty:
            penalty, mean = transform.index_penalty, transform.index_mean.sum(axis=0)
            arrowhead.add_diagonal(penalty, -penalty * mean)
            misfit += float(penalty @ (mean**2 - transform.index.sum(axis=0) ** 2))
        np.add(arrowhead.shared, prior.shared, out=arrowhead.shared)
        np.add(arrowhead.local, prior.local, out=arrowhead.local)
        factor, log_determinant = factorise(arrowhead)
        log_jacobian = (
            log_determinant + (prior.log_determinant - float(unconstrained @ unconstrained)) / 2
        )
        explained = float(np.sum(factor.shared_mean**2) + np.sum(factor.local_mean**2))
        log_marginal = log_jacobian + (float(np.log(shrinkage).sum()) + explained - misfit) / 2
        return ConditionalGaussian(
            unconstrained, sd_cell, factor, prior, transform, log_marginal, log_jacobian
        )

    def try_condition(self, unconstrained: Floats) -> ConditionalGaussian | None:
        """Condition on the hyperparameters, or return None if that fails numerically."""
        try:
            conditional = self.condition(unconstrained)
        except np.linalg.LinAlgError:
            return None
        return conditional if math.isfinite(conditional.log_marginal) else None

    def log_marginal(self, unconstrained: Floats) -> float:
        """The hyperparameters' approximate log posterior; hugely negative where it fails."""
        conditional = self.try_condition(unconstrained)
        return conditional.log_marginal if conditional else _FAILED_LOGDENSITY

    def _build_equations(self, sd_cell: float, point: Floats) -> _SiteEquations:
        """Build the sites' equations, linearised at `point`, with cell noise integrated out."""
        linearisation = Linearisation(self.design, *self.design.split(point))
        precision = self.sites.precision
        shrinkage = self.sites.shrinkage(sd_cell)
        score = self.sites.score - precision * linearisation.offset
        arrowhead = linearisation.equations(precision * shrinkage, score * shrinkage)
        # The sum of shrinkage * score² / precision, less a constant that is huge where an event
        # has a tiny expected count.
        offset, site_score = linearisation.offset, self.sites.score
        misfit = shrinkage * (
            offset * (precision * offset - 2 * site_score) - (sd_cell * site_score) ** 2
        )
        return _SiteEquations(arrowhead, shrinkage, float(misfit.sum()))

    def _interpolate_equations(self, sd_cell: float) -> _SiteEquations:
        """Interpolate the sites' equations between the two nearest lattice values of sd_cell."""
        floor = 1 / max(float(self.sites.precision.max()), 1.0)
        position = math.log1p(sd_cell**2 / floor) / _LATTICE_STEP
        lower, upper = (self._lattice_equations(int(position) + step, floor) for step in (0, 1))
        # Linear in 1 / (sd_cell² + floor), which is the weight of the best-observed cell.
        share = math.expm1(-_LATTICE_STEP * (position % 1)) / math.expm1(-_LATTICE_STEP)

        def interpolate(low: Any, high: Any) -> Any:
            result = high - low
            result *= share
            result += low
            return result

        arrowhead = BlockArrowhead(*map(interpolate, lower.arrowhead, upper.arrowhead))
        return _SiteEquations(
            arrowhead,
            interpolate(lower.shrinkage, upper.shrinkage),
            interpolate(lower.misfit, upper.misfit),
        )

    def _lattice_equations(self, index: int, floor: float) -> _SiteEquations:
        """The sites' equations at one lattice value, from a least-recently-used cache."""
        if (equations := self._cache.pop(index, None)) is None:
            equations = self._build_equations(
                math.sqrt(floor * math.expm1(index * _LATTICE_STEP)), self.coefficients
            )
            size = equations.shrinkage.nbytes + sum(part.nbytes for part in equations.arrowhead)
            while len(self._cache) > max(4, _LATTICE_BYTES / size):
                del self._cache[next(iter(self._cache))]
        self._cache[index] = equations
        return equations
