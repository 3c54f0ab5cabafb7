"""A proposal distribution that cheaply approximates the hyperparameters' marginal posterior.

Each value of that posterior costs a factorisation. A regression on a few hundred values costs
microseconds, follows its skews and ridges, and can be sampled exactly by rejection. Its errors
lower the rate of acceptance and bias nothing. All points here are unconstrained hyperparameters.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import logsumexp

from popproj.numerics.arrays import Floats, Integers

_DEGREES_OF_FREEDOM = 4
_SLICE_POINTS = np.array([-12, -6, -3.5, -2, -1, 0, 1, 2, 3.5, 6, 12])
_RADIAL_CENTRES = np.array([-2.7, -0.9, 0.9, 2.7])
_BOUND = 5.0
_PENALTY = 0.1
_MAX_DROP = 60.0
_MAX_ROUNDS = 6
_POINTS_PER_HYPERPARAMETER = 12
_TEST_POINTS = 40
_CANDIDATES = 4000
# In logarithms: how far the proposal may fall below, and rise above, its envelope's typical ratio.
_FLOOR, _CEILING = -5.0, 4.0
# A chain sticks where the proposal's density is too low, so it is kept wider than the regression.
_EXPLORING_POWER, _SAMPLING_POWER = 0.5, 0.75


@dataclass(frozen=True)
class Envelope:
    """The heavy-tailed distribution from which rejection sampling draws its candidates.

    A draw is `centre + root @ t`, for independent Student-t variables t.
    """

    centre: Floats
    root: Floats

    @classmethod
    def around(cls, centre: Floats, covariance: Floats) -> "Envelope":
        sd = np.sqrt(covariance.diagonal())
        # A symmetric root keeps each heavy tail along one hyperparameter's axis.
        variances, directions = np.linalg.eigh(covariance / sd / sd[:, None])
        root = (directions * np.sqrt(np.maximum(variances, 1e-4))) @ directions.T
        return cls(centre, sd[:, None] * root)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        noise = rng.standard_t(_DEGREES_OF_FREEDOM, (count, len(self.centre)))
        return np.asarray(self.centre + noise @ self.root.T)

    def log_density(self, unconstrained: Floats) -> Floats:
        noise = (unconstrained - self.centre) @ np.linalg.inv(self.root).T
        return np.asarray(
            -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(noise**2 / _DEGREES_OF_FREEDOM).sum(axis=-1)
        )


@dataclass(frozen=True)
class DensitySlices:
    """The log posterior as if the hyperparameters were independent.

    It is the sum of one-dimensional slices through the mode, relative to the log density there.
    """

    mode_logdensity: float
    points: Floats  # [hyperparameter, point]
    logliks: Floats  # [hyperparameter, point]

    @classmethod
    def through_mode(
        cls, log_marginal: Callable[[Floats], float], mode: Floats, sds: Floats
    ) -> "DensitySlices":
        """Evaluate each slice at multiples of its conditional sd, and interpolate."""
        mode_logdensity = log_marginal(mode)
        fine = np.sinh(np.linspace(-1, 1, 121) * np.arcsinh(_SLICE_POINTS[-1]))
        logliks = []
        for move, centre, step in zip(np.diag(sds), mode, sds, strict=True):
            drops = np.array(
                [mode_logdensity - log_marginal(mode + z * move) if z else 0 for z in _SLICE_POINTS]
            )
            # The signed root of the fall in log density is nearly linear, so it interpolates well.
            roots = PchipInterpolator(
                _SLICE_POINTS, np.sign(_SLICE_POINTS) * np.sqrt(np.clip(drops, 0, 1e3))
            )(fine)
            logliks.append((centre + step * fine) ** 2 / 2 - roots**2)
        return cls(mode_logdensity, mode[:, None] + sds[:, None] * fine, np.array(logliks))

    @property
    def mode(self) -> Floats:
        return self.points[:, self.points.shape[1] // 2]

    def __call__(self, unconstrained: Floats) -> Floats:
        parts = map(np.interp, unconstrained.T, self.points, self.logliks)
        return np.asarray(sum(parts) - (unconstrained**2).sum(axis=1) / 2)


@dataclass(frozen=True)
class DensityRegression:
    """The slices plus a regression for what they miss, as an estimate of the log posterior.

    The regression has a curve for each hyperparameter, a product for each pair, and a surface for
    each of the most dependent pairs, `ridges`. All are bounded, so that far from its points the fit
    does little harm.
    """

    slices: DensitySlices
    centre: Floats
    sds: Floats
    ridges: tuple[Integers, Integers]
    coefficients: Floats

    @classmethod
    def fit(
        cls,
        slices: DensitySlices,
        unconstrained: Floats,
        logdensities: Floats,
        expected: Floats,
        laplace: Envelope,
    ) -> "DensityRegression":
        """Fit the regression by weighted, penalised least squares.

        `logdensities` are relative to the mode's. `expected` is what an earlier fit predicted for
        each point.
        """
        covariance = laplace.root @ laplace.root.T
        sds = np.sqrt(covariance.diagonal())
        precision = np.linalg.inv(covariance / sds / sds[:, None])
        pairs = np.triu_indices(len(sds), 1)
        most_dependent = np.argsort(-np.abs(precision[pairs]))[: len(sds) // 2 + 1]
        unfitted = cls(
            slices,
            laplace.centre,
            sds,
            (pairs[0][most_dependent], pairs[1][most_dependent]),
            np.zeros(0),
        )
        features = unfitted._features(unconstrained)
        prior = np.zeros(features.shape[1])
        prior[1 : 1 + len(pairs[0])] = -precision[pairs]
        residuals = (
            np.maximum(logdensities, -_MAX_DROP - len(sds))
            - slices(unconstrained)
            - features @ prior
        )
        # Points far below the bulk of the posterior must not bend the fit within it, unless an
        # earlier fit wrongly gave them a high density.
        depth = np.maximum(-np.maximum(logdensities, expected) - len(sds) / 2 - 2, 0)
        weights = 1 / (1 + (depth / 4) ** 2) / (1 + np.maximum(expected - logdensities, 0) / 5)
        weighted = features * weights[:, None]
        normal_matrix = weighted.T @ weighted + _PENALTY * np.eye(len(prior))
        return replace(
            unfitted,
            coefficients=prior + np.linalg.solve(normal_matrix, weighted.T @ (weights * residuals)),
        )

    def __call__(self, unconstrained: Floats) -> Floats:
        return self.slices(unconstrained) + self._features(unconstrained) @ self.coefficients

    def _features(self, unconstrained: Floats) -> Floats:
        z = _BOUND * np.tanh((unconstrained - self.centre).T / self.sds[:, None] / _BOUND)
        first, second = np.triu_indices(len(z), 1)
        radial_basis = np.exp(-(((z[:, None] - _RADIAL_CENTRES[:, None]) / 1.4) ** 2) / 2)
        surfaces = radial_basis[self.ridges[0], :, None] * radial_basis[self.ridges[1], None, :]
        parts = (
            np.ones(len(unconstrained)),
            z[first] * z[second],
            z,
            z**2,
            radial_basis,
            3 * surfaces,
        )
        return np.vstack([part.reshape(-1, len(unconstrained)) for part in parts]).T


@dataclass(frozen=True)
class HyperparameterProposal:
    """The independent proposal for the hyperparameters.

    Its density is the regression's, held between two multiples of the envelope's. `level` is the
    log of the mean ratio of the two, and `ceiling` is the most by which the log ratio may exceed
    that. A `power` below one tempers the density towards the envelope's.
    """

    envelope: Envelope
    regression: DensityRegression
    level: float
    ceiling: float
    power: float = 1.0

    @classmethod
    def from_envelope(
        cls, envelope: Envelope, regression: DensityRegression, rng: np.random.Generator
    ) -> "HyperparameterProposal":
        """Build a proposal, with its level and ceiling estimated from draws of the envelope."""
        candidates = envelope.draw(rng, _CANDIDATES)
        ratios = np.sort(regression(candidates) - envelope.log_density(candidates))
        # The very highest ratios may be the regression's errors far from its points.
        highest = ratios[-_CANDIDATES // 500]
        level = float(logsumexp(np.minimum(ratios, highest)) - np.log(_CANDIDATES))
        return cls(envelope, regression, level, min(highest - level + 1, _CEILING))

    def log_density(self, unconstrained: Floats) -> float:
        return float(
            (
                self.envelope.log_density(unconstrained[None])
                + self.power * self._log_ratio(unconstrained[None])
            )[0]
        )

    def draws(self, rng: np.random.Generator) -> Iterator[tuple[Floats, float]]:
        """Yield draws and their log densities without end, by rejection sampling."""
        while True:
            candidates = self.envelope.draw(rng, 500)
            ratios = self._log_ratio(candidates)
            kept = -rng.standard_exponential(len(ratios)) < self.power * (ratios - self.ceiling)
            densities = self.envelope.log_density(candidates) + self.power * ratios
            yield from zip(candidates[kept], densities[kept].tolist(), strict=True)

    def refit_envelope(self, rng: np.random.Generator) -> Envelope:
        """Fit a new envelope to the proposal's mean and covariance, by importance sampling."""
        candidates = self.envelope.draw(rng, _CANDIDATES)
        weights = np.exp(self._log_ratio(candidates))
        covariance = np.atleast_2d(np.cov(candidates.T, aweights=weights))
        return Envelope.around(np.average(candidates, axis=0, weights=weights), covariance)

    def _log_ratio(self, unconstrained: Floats) -> Floats:
        ratios = (
            self.regression(unconstrained) - self.envelope.log_density(unconstrained) - self.level
        )
        return np.clip(ratios, _FLOOR, self.ceiling)


def learn_proposal(
    log_marginal: Callable[[Floats], float],
    mode: Floats,
    covariance: Floats,
    rng: np.random.Generator,
    visited: Floats | None = None,
    is_rough: bool = False,
) -> HyperparameterProposal:
    """Fit a proposal to the hyperparameters' marginal posterior, in rounds.

    Each round evaluates the posterior where the last round's regression puts it, and a little more
    widely. `visited` are the draws of chains that stuck under an earlier proposal; if they are
    given, the fit starts from them. A fit that `is_rough` has one round, with few points.
    """
    envelope = laplace = Envelope.around(mode, covariance)
    slices = DensitySlices.through_mode(
        log_marginal, mode, np.linalg.inv(covariance).diagonal() ** -0.5
    )
    count = 3 * len(mode) if is_rough else _POINTS_PER_HYPERPARAMETER * len(mode) + _TEST_POINTS
    unconstrained = envelope.draw(rng, count)
    if visited is not None:
        visited_covariance = np.atleast_2d(np.cov(visited.T)) + covariance / 4
        envelope = laplace = Envelope.around(visited.mean(axis=0), visited_covariance)
        jitter = 0.3 * (unconstrained - mode)
        unconstrained = np.vstack([envelope.draw(rng, count), rng.choice(visited, count) + jitter])

    def evaluate(points: Floats) -> Floats:
        return np.array([log_marginal(point) - slices.mode_logdensity for point in points])

    expected = logdensities = evaluate(unconstrained)
    best: tuple[float, HyperparameterProposal] | None = None
    for attempt in range(_MAX_ROUNDS):
        regression = DensityRegression.fit(slices, unconstrained, logdensities, expected, laplace)
        proposal = HyperparameterProposal.from_envelope(envelope, regression, rng)
        refitted = proposal.refit_envelope(rng)
        refitted = refitted if visited is None else laplace
        proposal = HyperparameterProposal.from_envelope(refitted, regression, rng)
        if is_rough:
            return replace(proposal, power=_SAMPLING_POWER)
        exploring_draws = replace(proposal, power=_EXPLORING_POWER).draws(rng)
        points = np.array([point for point, _ in islice(exploring_draws, count)])
        tested = evaluate(points[:_TEST_POINTS])
        accurate_share = float(np.mean(np.abs(regression(points[:_TEST_POINTS]) - tested) < 0.7))
        if best is None or accurate_share >= best[0] - 0.05:
            best, envelope = (accurate_share, proposal), refitted
        if attempt and accurate_share >= 0.85:
            break
        unconstrained = np.vstack([unconstrained, points])
        logdensities = np.concatenate([logdensities, tested, evaluate(points[_TEST_POINTS:])])
        expected = np.append(expected, regression(points))
    assert best is not None
    return replace(best[1], power=_SAMPLING_POWER)
