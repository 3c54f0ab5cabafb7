"""A model's Gaussian approximation: a Gaussian site replaces each cell's Poisson likelihood.

Given the hyperparameters (the unknown sds and persistences), the approximation is a linear Gaussian
model. It gives their approximate marginal posterior, and the change of variables that makes the
exact posterior nearly standard normal.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg.blas import daxpy

from popproj.bayes.gaussian.bilinear_transform import BilinearTransform
from popproj.bayes.gaussian.block_arrowhead import (
    ArrowheadFactor,
    BlockArrowhead,
    Elimination,
    eliminate,
)
from popproj.bayes.gaussian.linearisation import Linearisation
from popproj.bayes.model.design import Design, PriorPrecision
from popproj.numerics.arrays import Floats, sum_logs
from popproj.numerics.cholesky import inverse_cholesky

T = TypeVar("T")

# The sites' equations depend on no hyperparameter but sd_cell. They are built on a lattice of its
# values and interpolated, which amounts to cell weights that are off by a few parts in 10,000.
_LATTICE_STEP = 0.1
_LATTICE_BYTES = 2e8
_CACHED_ELIMINATIONS = 32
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


class _PriorState(NamedTuple):
    """All that follows from the hyperparameters without a factorisation.

    `point` is that of linearisation, and `penalty` the bilinear transform's, which may be empty.
    """

    unconstrained: Floats
    sd_cell: float
    point: Floats
    prior: PriorPrecision
    transform: BilinearTransform
    penalty: Floats

    def factorise_shared(self, rest: Elimination) -> tuple[Floats, Floats, float, float]:
        """Factorise what is left once the local coefficients are integrated out.

        Returns the inverse factor, the whitened mean, the log marginal and the log Jacobian.
        """
        shared = inverse_cholesky(rest.shared + self.prior.shared)
        mean = shared @ rest.score
        log_jacobian = rest.log_determinant + float(np.log(shared.diagonal()).sum())
        log_jacobian += (
            self.prior.log_determinant - float(self.unconstrained @ self.unconstrained)
        ) / 2
        return shared, mean, log_jacobian + (rest.explained + float(mean @ mean)) / 2, log_jacobian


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
    _eliminations: dict[bytes, Elimination] = field(default_factory=dict, repr=False, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}, "_eliminations": {}}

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
        priors = self._build_prior_state(unconstrained)
        rest, local, cross, local_mean = self._eliminate(priors, interpolate)
        shared, mean, log_marginal, log_jacobian = priors.factorise_shared(rest)
        factor = ArrowheadFactor(shared, local, cross, mean, local_mean)
        return ConditionalGaussian(
            unconstrained,
            priors.sd_cell,
            factor,
            priors.prior,
            priors.transform,
            log_marginal,
            log_jacobian,
        )

    def try_condition(self, unconstrained: Floats) -> ConditionalGaussian | None:
        """Condition on the hyperparameters, or return None if that fails numerically."""
        try:
            conditional = self.condition(unconstrained)
        except np.linalg.LinAlgError:
            return None
        return conditional if math.isfinite(conditional.log_marginal) else None

    def condition_on_each(
        self, proposals: Iterable[tuple[Floats, float]]
    ) -> Iterator[ConditionalGaussian]:
        """Condition on each of a proposal's draws in turn, and skip those that fail."""
        return filter(None, (self.try_condition(unconstrained) for unconstrained, _ in proposals))

    def log_marginal(self, unconstrained: Floats) -> float:
        """The hyperparameters' approximate log posterior; hugely negative where it fails."""
        try:
            priors = self._build_prior_state(unconstrained)
            # A search changes one hyperparameter at a time, and most leave the blocks as they are.
            parts = (priors.prior.local, priors.penalty, unconstrained if self.ridge else ())
            key = np.concatenate([[priors.sd_cell], *map(np.ravel, parts)]).tobytes()
            rest = _get_or_compute(
                self._eliminations,
                key,
                _CACHED_ELIMINATIONS,
                lambda: self._eliminate(priors, True)[0],
            )
            log_marginal = priors.factorise_shared(rest)[2]
        except np.linalg.LinAlgError:
            return _FAILED_LOGDENSITY
        return log_marginal if math.isfinite(log_marginal) else _FAILED_LOGDENSITY

    def _build_prior_state(self, unconstrained: Floats) -> _PriorState:
        values = self.design.values(unconstrained)
        point, prior = self.linearisation_point(unconstrained), self.design.prior_precision(values)
        transform = BilinearTransform.at(self.design, point, self.data_precision, prior)
        penalty = transform.index_penalty if self.has_index_penalty else np.zeros(0)
        return _PriorState(
            unconstrained, float(values["sd_cell"]), point, prior, transform, penalty
        )

    def _eliminate(
        self, priors: _PriorState, interpolate: bool
    ) -> tuple[Elimination, Floats, Floats, Floats]:
        """Integrate out the local coefficients. `explained` has the sites' other terms too."""
        arrowhead, shrinkage, misfit = (
            self._interpolate_equations(priors.sd_cell)
            if interpolate and self.ridge is None
            else self._build_equations(priors.sd_cell, priors.point)
        )
        if len(penalty := priors.penalty):
            mean = priors.transform.index_mean.sum(axis=0)
            arrowhead.add_diagonal(penalty, -penalty * mean)
            misfit += float(penalty @ (mean**2 - priors.transform.index.sum(axis=0) ** 2))
        np.add(arrowhead.local, priors.prior.local, out=arrowhead.local)
        rest, *blocks = eliminate(arrowhead)
        explained = rest.explained + sum_logs(shrinkage) - misfit
        return rest._replace(explained=explained), blocks[0], blocks[1], blocks[2]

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
        floor = self._lattice_floor
        position = math.log1p(sd_cell**2 / floor) / _LATTICE_STEP
        lower, upper = (self._lattice_equations(int(position) + step) for step in (0, 1))
        # Linear in 1 / (sd_cell² + floor), which is the weight of the best-observed cell.
        share = math.expm1(-_LATTICE_STEP * (position % 1)) / math.expm1(-_LATTICE_STEP)

        def interpolate(low: Floats, high: Floats) -> Floats:
            result = low * (1 - share)
            return (
                daxpy(high.ravel(), result.ravel(), a=share).reshape(low.shape)
                if low.size
                else result
            )

        return _SiteEquations(
            BlockArrowhead(*map(interpolate, lower.arrowhead, upper.arrowhead)),
            interpolate(lower.shrinkage, upper.shrinkage),
            lower.misfit + share * (upper.misfit - lower.misfit),
        )

    @cached_property
    def _lattice_floor(self) -> float:
        return 1 / max(float(self.sites.precision.max()), 1.0)

    def _lattice_equations(self, index: int) -> _SiteEquations:
        sd_cell = math.sqrt(self._lattice_floor * math.expm1(index * _LATTICE_STEP))
        capacity = max(4, _LATTICE_BYTES / 8 / (self.design.entries + self.sites.score.size))
        return _get_or_compute(
            self._cache, index, capacity, lambda: self._build_equations(sd_cell, self.coefficients)
        )


def _get_or_compute(cache: dict[Any, T], key: Any, capacity: float, compute: Callable[[], T]) -> T:
    """Take a value from a cache, or compute it. Only the `capacity` last used are kept."""
    cache[key] = cache.pop(key) if key in cache else compute()
    while len(cache) > capacity:
        del cache[next(iter(cache))]
    return cache[key]
