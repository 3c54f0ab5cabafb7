"""Finds annual stocks by single age that agree with the recorded ones, and the gains they imply.

A cohort's stock is its opening size plus its gains, so every recorded stock is a linear function
of those. Each has a first guess and a Gaussian error, whose posterior mean is a fixed matrix times
the discrepancies. One matrix serves the country, and another each region's difference from it, so
the work is linear in the regions. With annual stocks by single age, the result is plain
subtraction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from popproj.accounts.cohorts import (
    AGE,
    MOBILITY,
    membership,
    one_year_older,
    with_national_ages,
)
from popproj.demography.stocks import Stock
from popproj.numerics.arrays import Floats


class _ErrorSizes(NamedTuple):
    """The sds of the first guess's errors, as shares of the people. Only their ratios matter.

    The gains have a `lasting` pattern by age, a `drifting` one, a `level` for each year and
    `noise`. `opening` is the error of a single age in the first stock.
    """

    lasting: float
    drifting: float
    level: float
    noise: float
    opening: float


_NATION = _ErrorSizes(0.003, 0.002, 0.002, 0.001, 0.04)
_REGION = _ErrorSizes(0.012, 0.004, 0.003, 0.004, 0.04)
_BIRTHS_SD = 0.12
# Before the first stock by age, the first guess has that stock's ages.
_GUESSED_OPENING_SD = 0.2


class Discrepancies(NamedTuple):
    """What the stocks add to the first guess.

    `stocks` are complete, [year + 1, region, sex, age]. `gains` is the net gain that the guess
    lacks, by cohort, and `births`, [year, region, sex], the births that it lacks.
    """

    stocks: Floats
    gains: Floats
    births: Floats


def _exponential_kernel(positions: Floats, length: float) -> Floats:
    """The correlations between positions, which fall by a factor of e over each `length`."""
    return np.asarray(np.exp(-np.abs(positions[:, None] - positions) / length))


def _accumulate(opening: Floats, gains: Floats) -> Floats:
    """The stocks, [year + 1, ..., age], that follow from the first and from each year's gains."""
    stocks = np.empty((len(gains) + 1, *opening.shape))
    stocks[0] = opening
    for year, gain in enumerate(gains):
        stocks[year + 1] = one_year_older(stocks[year]) + gain
    return stocks


@dataclass(frozen=True)
class _ObservationModel:
    """Reads the recorded groups off annual stocks. `times` count from the first year."""

    times: Sequence[float]
    groups: Sequence[Floats]

    def read(self, stocks: Floats) -> Floats:
        """Turn [year + 1, ..., age] into [..., observation]."""
        parts = []
        for time, groups in zip(self.times, self.groups, strict=True):
            year = min(int(time), len(stocks) - 2)
            share = time - year
            parts.append(((1 - share) * stocks[year] + share * stocks[year + 1]) @ groups.T)
        return np.concatenate(parts, axis=-1)

    def effects(self, years: int) -> tuple[Floats, Floats]:
        """Each observation's derivatives by the opening stock and by the gains.

        They are [observation, age] and [year, observation, age].
        """
        rows = np.concatenate(self.groups)
        times = np.repeat(self.times, [len(groups) for groups in self.groups])[:, None]
        later = np.zeros(rows.shape)
        effects = np.empty((years + 1, *rows.shape))
        for year in range(years, -1, -1):
            effects[year] = later + np.maximum(1 - np.abs(times - year), 0) * rows
            later = np.concatenate([effects[year, :, 1:], effects[year, :, -1:]], axis=1)
        return effects[0], effects[1:]


class _Regression:
    """The covariances of the errors with the observations, for a population of size one."""

    def __init__(
        self, model: _ObservationModel, people: Floats, sizes: _ErrorSizes, lacks_births: Floats
    ) -> None:
        years = np.arange(len(lacks_births), dtype=float)
        by_opening, by_gains = model.effects(len(years))
        # The few very old would otherwise be taken as known.
        opening_sd = (people[0] + 0.02 * people[0].mean()) * sizes.opening
        self.opening = (
            (by_opening * opening_sd)
            @ (0.6 * np.eye(len(AGE)) + 0.4 * _exponential_kernel(AGE, 4))
            * opening_sd
        )
        self._sizes, self._people = sizes, people[1:] + 0.02 * people.mean()
        self.gains = self._times_covariance(by_gains)
        births_sd = _BIRTHS_SD * people[1:, :1] * lacks_births[:, None]
        kernel = 0.95 * _exponential_kernel(years, 10) + 0.05 * np.eye(len(years))
        self.births = births_sd * (kernel @ (by_gains[..., 0] * births_sd))
        total = self.gains.copy()
        total[..., 0] += self.births
        self._covariance = model.read(_accumulate(self.opening, total))
        self._factors: dict[float, tuple[Floats, bool]] = {}

    def _times_covariance(self, rows: Floats) -> Floats:
        """Multiply rows, [year, row, age], by the covariance of the gains."""
        sizes, years = self._sizes, np.arange(len(rows), dtype=float)
        # The newborn live half of their first year.
        scale = self._people[:, None] * (MOBILITY + 0.3) * np.minimum(AGE + 0.5, 1)
        rows = rows * scale
        product = sizes.noise**2 * rows
        for sd, over_years, over_ages in (
            (sizes.lasting, _exponential_kernel(years, 100), _exponential_kernel(AGE, 4)),
            (sizes.drifting, _exponential_kernel(years, 5), _exponential_kernel(AGE, 6)),
            (sizes.level, _exponential_kernel(years, 1.5), _exponential_kernel(AGE, 60)),
        ):
            product += sd**2 * np.tensordot(over_years, rows @ over_ages, 1)
        return np.asarray(product * scale)

    def unresolved(self, groups: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """The posterior over the prior variance of each year's gains by group, [year, group].

        Also returns their prior sd, as a share of the people.
        """
        years = np.eye(len(self.gains))[:, :, None, None]
        prior = np.array(
            [
                (self._times_covariance(unit * groups)[year] * groups).sum(axis=1)
                for year, unit in enumerate(years)
            ]
        )
        relative_sd = (np.sqrt(prior) / (self._people @ groups.T)).mean(axis=0)
        covariances = (self.gains @ groups.T).swapaxes(1, 2).reshape(prior.size, -1)
        explained = (covariances * self.weights(covariances, np.full(len(covariances), noise))).sum(
            axis=1
        )
        return np.clip(1 - explained.reshape(prior.shape) / prior, 0, 1), relative_sd

    def weights(self, discrepancies: Floats, noise: Floats) -> Floats:
        """Solve for discrepancies, [series, observation], whose noise has these variances."""
        # Series with about the same noise share a factorisation.
        noise = 10 ** np.round(np.log10(noise + 1e-9 * np.diag(self._covariance).mean()))
        weights = np.empty_like(discrepancies)
        for variance in np.unique(noise):
            if variance not in self._factors:
                noisy = self._covariance + variance * np.eye(len(self._covariance))
                self._factors[variance] = cho_factor(noisy, check_finite=False)
            chosen = noise == variance
            weights[chosen] = cho_solve(self._factors[variance], discrepancies[chosen].T).T
        return weights

    def errors(self, discrepancies: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
        """The errors of the opening stock, gains and births, given [region, sex, observation]."""
        cells = discrepancies.shape[:2]
        weights = self.weights(
            discrepancies.reshape(-1, discrepancies.shape[-1]), np.repeat(noise, cells[1])
        )
        return (
            (weights @ self.opening).reshape(*cells, -1),
            (weights @ self.gains).reshape(len(self.gains), *cells, -1),
            (self.births @ weights.T).reshape(-1, *cells),
        )


class StockInterpolator:
    """Reconciles any first guess of the gains with one set of recorded stocks.

    `stocks` have no blanks, and their times count from the account's first year. `guess` has annual
    stocks by single age. `lacks_births` is 1 in the years whose births are to be found too. Each
    recorded count has an error with the variance `noise`.
    """

    def __init__(
        self, stocks: Sequence[Stock], guess: Floats, lacks_births: Floats, noise: float
    ) -> None:
        self._model = _ObservationModel(
            [stock.time for stock in stocks], [membership(stock.ages.edges) for stock in stocks]
        )
        self._observed = np.concatenate([stock.people for stock in stocks], axis=-1)
        self._opening = guess[0]
        people = with_national_ages(guess)
        self._shares = people / people.sum(axis=1, keepdims=True)
        self._open_age = max(stock.ages.lower[-1] for stock in stocks)
        oldest = people[..., self._open_age :]
        self._oldest_shares = oldest / oldest.sum(axis=-1, keepdims=True)
        sizes = people.sum(axis=3).mean(axis=(0, 2))
        self._noise = noise / sizes**2, noise * len(sizes) / sizes.sum(keepdims=True) ** 2
        ages = people.sum(axis=1).mean(axis=1) / sizes.sum()
        starts_without_ages = min(stock.time for stock in stocks if len(stock.ages) > 1) >= 1
        self._nation, *self._regions = (
            _Regression(
                self._model,
                ages,
                level._replace(opening=_GUESSED_OPENING_SD) if starts_without_ages else level,
                lacks_births,
            )
            for level in (_NATION, _REGION)[: len(sizes)]
        )

    def unresolved(self, groups: Floats) -> tuple[Floats, Floats]:
        """How uncertain the stocks leave a typical region's gains in the age `groups`.

        Returns the posterior over the prior variance, [year, 1, 1, group], and each group's prior
        sd as a share of its people.
        """
        regression = (self._nation, *self._regions)[-1]
        share, relative_sd = regression.unresolved(groups, np.median(self._noise[0]))
        return share[:, None, None], relative_sd

    def reconcile(self, gains: Floats) -> Discrepancies:
        """Find what the stocks add to these gains, which include the births."""
        opening, missing = self._opening, np.zeros_like(gains)
        births = np.zeros(gains.shape[:3])

        def follow() -> Floats:
            total = gains + missing
            total[..., 0] += births
            return _accumulate(opening, total)

        unexplained = self._observed - self._model.read(follow())
        errors = self._nation.errors(unexplained.sum(axis=0, keepdims=True), self._noise[1])
        opening = opening + errors[0] * self._shares[0]
        missing, births = errors[1] * self._shares[1:], errors[2] * self._shares[1:, ..., 0]
        for regression in self._regions:
            errors = regression.errors(self._observed - self._model.read(follow()), self._noise[0])
            opening, missing, births = opening + errors[0], missing + errors[1], births + errors[2]
        stocks = follow()
        # No stock tells the open group's ages apart, so they keep the first guess's shares.
        oldest = stocks[..., self._open_age :]
        oldest[...] = oldest.sum(axis=-1, keepdims=True) * self._oldest_shares
        return Discrepancies(stocks, missing, births)
