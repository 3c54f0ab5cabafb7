"""A cheap likeness of the scales' marginal posterior, from which new scales are proposed.

Each value of that posterior costs a factorisation. A regression on a few hundred values costs
microseconds, follows its skews and ridges, and can be sampled exactly by rejection. Its errors
lower the rate of acceptance and bias nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import logsumexp

from popproj.numerics.arrays import Floats, Integers

_DEGREES = 4
_SLICE = np.array([-12, -6, -3.5, -2, -1, 0, 1, 2, 3.5, 6, 12])
_BUMPS = np.array([-2.7, -0.9, 0.9, 2.7])
_BOUND = 5.0
_RIDGE = 0.1
_DEEPEST = 60.0
_MOST_ROUNDS = 6
_POINTS_PER_SCALE = 12
_TEST_POINTS = 40
_CANDIDATES = 4000
# In logarithms: how far the proposal may fall below, and rise above, its envelope's typical ratio.
_FLOOR, _CEILING = -5.0, 4.0
# A chain sticks wherever the proposal is too thin, so it is kept wider than the regression.
_EXPLORING_POWER, _SAMPLING_POWER = 0.5, 0.75


@dataclass(frozen=True)
class Envelope:
    """Scores are `centre + root @ t`, for independent Student-t variables."""

    centre: Floats
    root: Floats

    @classmethod
    def around(cls, centre: Floats, covariance: Floats) -> "Envelope":
        sd = np.sqrt(covariance.diagonal())
        # A symmetric root keeps each heavy tail along its own scale.
        variances, directions = np.linalg.eigh(covariance / sd / sd[:, None])
        root = (directions * np.sqrt(np.maximum(variances, 1e-4))) @ directions.T
        return cls(centre, sd[:, None] * root)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        noise = rng.standard_t(_DEGREES, (count, len(self.centre)))
        return np.asarray(self.centre + noise @ self.root.T)

    def log_density(self, scores: Floats) -> Floats:
        noise = (scores - self.centre) @ np.linalg.inv(self.root).T
        return np.asarray(-(_DEGREES + 1) / 2 * np.log1p(noise**2 / _DEGREES).sum(axis=-1))


@dataclass(frozen=True)
class Slices:
    """The log posterior as if the scales were independent: a sum of its slices through the mode."""

    peak: float
    points: Floats  # [scale, point]
    likelihoods: Floats  # [scale, point]

    @classmethod
    def through(
        cls, log_marginal: Callable[[Floats], float], mode: Floats, unit: Floats
    ) -> "Slices":
        height = log_marginal(mode)
        fine = np.sinh(np.linspace(-1, 1, 121) * np.arcsinh(_SLICE[-1]))
        likelihoods = []
        for move, centre, step in zip(np.diag(unit), mode, unit, strict=True):
            drops = np.array([height - log_marginal(mode + z * move) if z else 0 for z in _SLICE])
            # The signed root of a drop is nearly straight, so it interpolates well.
            roots = PchipInterpolator(_SLICE, np.sign(_SLICE) * np.sqrt(np.clip(drops, 0, 1e3)))(
                fine
            )
            likelihoods.append((centre + step * fine) ** 2 / 2 - roots**2)
        return cls(height, mode[:, None] + unit[:, None] * fine, np.array(likelihoods))

    @property
    def mode(self) -> Floats:
        return self.points[:, self.points.shape[1] // 2]

    def __call__(self, scores: Floats) -> Floats:
        parts = map(np.interp, scores.T, self.points, self.likelihoods)
        return np.asarray(sum(parts) - (scores**2).sum(axis=1) / 2)


@dataclass(frozen=True)
class Regression:
    """What the slices miss: a curve for each scale, a product for each pair, and a surface for
    each of `ridges`. All are bounded, so that far from its points the fit does little harm."""

    slices: Slices
    centre: Floats
    unit: Floats
    ridges: tuple[Integers, Integers]
    coefficients: Floats

    @classmethod
    def fit(
        cls, slices: Slices, scores: Floats, heights: Floats, expected: Floats, laplace: Envelope
    ) -> "Regression":
        """`heights` are above the mode's. `expected` is what an earlier fit made of each point."""
        covariance = laplace.root @ laplace.root.T
        unit = np.sqrt(covariance.diagonal())
        precision = np.linalg.inv(covariance / unit / unit[:, None])
        pairs = np.triu_indices(len(unit), 1)
        closest = np.argsort(-np.abs(precision[pairs]))[: len(unit) // 2 + 1]
        blank = cls(
            slices, laplace.centre, unit, (pairs[0][closest], pairs[1][closest]), np.zeros(0)
        )
        features = blank._features(scores)
        prior = np.zeros(features.shape[1])
        prior[1 : 1 + len(pairs[0])] = -precision[pairs]
        misses = np.maximum(heights, -_DEEPEST - len(unit)) - slices(scores) - features @ prior
        # Points far below the bulk of the posterior must not bend the fit within it, unless an
        # earlier fit mistook them for high ground.
        depth = np.maximum(-np.maximum(heights, expected) - len(unit) / 2 - 2, 0)
        weights = 1 / (1 + (depth / 4) ** 2) / (1 + np.maximum(expected - heights, 0) / 5)
        weighted = features * weights[:, None]
        normal = weighted.T @ weighted + _RIDGE * np.eye(len(prior))
        return replace(
            blank, coefficients=prior + np.linalg.solve(normal, weighted.T @ (weights * misses))
        )

    def __call__(self, scores: Floats) -> Floats:
        return self.slices(scores) + self._features(scores) @ self.coefficients

    def _features(self, scores: Floats) -> Floats:
        z = _BOUND * np.tanh((scores - self.centre).T / self.unit[:, None] / _BOUND)
        first, second = np.triu_indices(len(z), 1)
        bumps = np.exp(-(((z[:, None] - _BUMPS[:, None]) / 1.4) ** 2) / 2)
        surfaces = bumps[self.ridges[0], :, None] * bumps[self.ridges[1], None, :]
        parts = (np.ones(len(scores)), z[first] * z[second], z, z**2, bumps, 3 * surfaces)
        return np.vstack([part.reshape(-1, len(scores)) for part in parts]).T


@dataclass(frozen=True)
class Proposal:
    """Its density is the regression's, held between two multiples of the envelope's.

    A `power` below one takes it part of the way back to the envelope.
    """

    envelope: Envelope
    regression: Regression
    level: float
    ceiling: float
    power: float = 1.0

    @classmethod
    def under(
        cls, envelope: Envelope, regression: Regression, rng: np.random.Generator
    ) -> "Proposal":
        candidates = envelope.draw(rng, _CANDIDATES)
        ratios = np.sort(regression(candidates) - envelope.log_density(candidates))
        # The very highest ratios may be the regression's errors far from its points.
        highest = ratios[-_CANDIDATES // 500]
        level = float(logsumexp(np.minimum(ratios, highest)) - np.log(_CANDIDATES))
        return cls(envelope, regression, level, min(highest - level + 1, _CEILING))

    def log_density(self, scores: Floats) -> float:
        return float(
            (self.envelope.log_density(scores[None]) + self.power * self._log_ratio(scores[None]))[
                0
            ]
        )

    def draws(self, rng: np.random.Generator) -> Iterator[tuple[Floats, float]]:
        """Scores with their log densities."""
        while True:
            candidates = self.envelope.draw(rng, 500)
            ratios = self._log_ratio(candidates)
            kept = -rng.standard_exponential(len(ratios)) < self.power * (ratios - self.ceiling)
            densities = self.envelope.log_density(candidates) + self.power * ratios
            yield from zip(candidates[kept], densities[kept].tolist(), strict=True)

    def fitted_envelope(self, rng: np.random.Generator) -> Envelope:
        candidates = self.envelope.draw(rng, _CANDIDATES)
        weights = np.exp(self._log_ratio(candidates))
        covariance = np.atleast_2d(np.cov(candidates.T, aweights=weights))
        return Envelope.around(np.average(candidates, axis=0, weights=weights), covariance)

    def _log_ratio(self, scores: Floats) -> Floats:
        ratios = self.regression(scores) - self.envelope.log_density(scores) - self.level
        return np.clip(ratios, _FLOOR, self.ceiling)


def learn_proposal(
    log_marginal: Callable[[Floats], float],
    mode: Floats,
    covariance: Floats,
    rng: np.random.Generator,
    visited: Floats | None = None,
) -> Proposal:
    """Each round looks where the last one's regression puts the posterior, and a little wider.

    `visited` are the draws of chains that an earlier proposal left stuck. It is then begun there.
    """
    envelope = laplace = Envelope.around(mode, covariance)
    slices = Slices.through(log_marginal, mode, np.linalg.inv(covariance).diagonal() ** -0.5)
    count = _POINTS_PER_SCALE * len(mode) + _TEST_POINTS
    scores = envelope.draw(rng, count)
    if visited is not None:
        spread = np.atleast_2d(np.cov(visited.T)) + covariance / 4
        envelope = laplace = Envelope.around(visited.mean(axis=0), spread)
        nudges = 0.3 * (scores - mode)
        scores = np.vstack([envelope.draw(rng, count), rng.choice(visited, count) + nudges])
    heights = np.array([log_marginal(point) for point in scores]) - slices.peak
    expected = heights
    best: tuple[float, Proposal] | None = None
    for attempt in range(_MOST_ROUNDS):
        regression = Regression.fit(slices, scores, heights, expected, laplace)
        refitted = Proposal.under(envelope, regression, rng).fitted_envelope(rng)
        refitted = refitted if visited is None else laplace
        proposal = Proposal.under(refitted, regression, rng)
        points = np.array(
            [
                point
                for point, _ in islice(replace(proposal, power=_EXPLORING_POWER).draws(rng), count)
            ]
        )
        found = [log_marginal(point) - slices.peak for point in points[:_TEST_POINTS]]
        hits = float(np.mean(np.abs(regression(points[:_TEST_POINTS]) - found) < 0.7))
        if best is None or hits >= best[0] - 0.05:
            best, envelope = (hits, proposal), refitted
        if attempt and hits >= 0.85:
            break
        found += [log_marginal(point) - slices.peak for point in points[_TEST_POINTS:]]
        scores, heights = np.vstack([scores, points]), np.append(heights, found)
        expected = np.append(expected, regression(points))
    assert best is not None
    return replace(best[1], power=_SAMPLING_POWER)
