"""Infers the births and deaths that no table gives, or gives only as totals."""

import numpy as np

from popproj.accounts.cohorts import AGE, MORTALITY, membership
from popproj.demography import standards
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups

FEMALE_TO_MALE_MORTALITY = 0.7
# From this age, a country's cohorts shrink by deaths and hardly by migration.
_OLD_AGE, _OLD_MIGRATION_SD = 60, 0.002
# Between countries and years, log death rates differ by this much relative to those at age 80.
_RESPONSE = np.interp(AGE, [0, 20, 60, 80, 100], [2.0, 1.6, 1.25, 1.0, 0.4])
_OLDEST_AGE, _REGIONAL_SD = 80, 0.1
_DRIFT, _DRIFT_SD = -0.014, 0.01
_MOTHERS = standards.FERTILITY[: len(AGE)]


def women_at_risk(stocks: Floats) -> Floats:
    """The women of each year, [year, region], weighted so that births over them are a TFR."""
    women = np.maximum(stocks[:, :, 0], 0) @ _MOTHERS
    return np.asarray((women[:-1] + women[1:]) / 2)


def standard_death_rates(years: int, sexes: tuple[str, ...]) -> Floats:
    """Typical death rates, [year, 1, sex, age], that fall at a typical pace."""
    by_sex = np.array([FEMALE_TO_MALE_MORTALITY if sex == "female" else 1.0 for sex in sexes])
    elapsed = np.arange(years) - (years - 1) / 2
    trend = np.exp(np.outer(_DRIFT * elapsed, _RESPONSE))
    return np.asarray(trend[:, None, None] * by_sex[:, None] * MORTALITY)


def bend_to_survival(
    expected: Floats, implied: Floats, exposure: Floats, ages: AgeGroups, *, has_totals: bool
) -> Floats:
    """Bend the `expected` deaths to the losses that the stocks imply at old ages.

    `ages` are the groups that the stocks tell apart. With `has_totals`, the expected deaths add up
    to recorded totals, which say how many of the young died.
    """
    first = min(_OLD_AGE, ages.lower[-1])
    groups = membership((0, *(age for age in ages.edges if age >= first)))
    national = [cells.sum(axis=(0, 1)) @ groups.T for cells in (expected, implied, exposure)]
    if has_totals:
        national[1][:, 0] = national[0].sum(axis=1) - national[1][:, 1:].sum(axis=1)
    # Given totals, the deaths of the young are the rest, and so have the same error as the old's.
    # Without totals, a huge exposure makes the losses of the young count for nothing.
    national[2][:, 0] = national[2][:, 1:].sum(axis=1) * (1 if has_totals else 1e6)
    shapes = expected.sum(axis=(0, 1))[:, None] * groups
    by_age = [_smooth_by_age(*parts) for parts in zip(*national, shapes, strict=True)]
    bent = expected * np.exp(by_age)
    is_old = min(_OLD_AGE + 10, ages.lower[-1]) <= AGE
    levels = _smooth_by_year(*(cells[..., is_old].sum(axis=(1, 2, 3)) for cells in (bent, implied)))
    bent = bent * np.exp(np.outer(levels, _RESPONSE))[:, None, None]

    def estimate_log_ratios(shared: tuple[int, ...], ages: Floats) -> Floats:
        """The log of implied over expected deaths in these `ages`, shrunk to zero by its noise."""
        guessed, observed, people = (
            cells.sum(axis=shared, keepdims=True) @ ages.T for cells in (bent, implied, exposure)
        )
        logs, noise = _log_ratios(guessed, observed, people)
        return np.asarray(logs * _REGIONAL_SD**2 / (_REGIONAL_SD**2 + noise))

    # Each region has a level, and then its own rates at the ages at which few move and many die.
    bent = bent * np.exp(estimate_log_ratios((0, 2), is_old[None].astype(float)))
    oldest = groups[groups.argmax(axis=1) >= _OLDEST_AGE]
    return np.asarray(bent * np.exp(estimate_log_ratios((0,), oldest) @ oldest))


def _log_ratios(expected: Floats, implied: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """The log of implied over expected deaths, and its variance from chance and migration."""
    # Where hardly anyone lives, losses that are far from the deaths are migration or rounding.
    implied = np.clip(implied, expected / 10, expected * 10) + 1e-9
    logs = np.log(ratio(implied, expected, 1.0))
    return logs, (implied + (_OLD_MIGRATION_SD * exposure) ** 2) / implied**2


def _smooth_by_age(expected: Floats, implied: Floats, exposure: Floats, shapes: Floats) -> Floats:
    """The log multiplier of each age: a level, and a smooth curve."""
    logs, noise = _log_ratios(expected, implied, exposure)
    means = ratio(shapes, shapes.sum(axis=1, keepdims=True))
    curve = np.exp(-0.5 * ((AGE[:, None] - AGE) / 18) ** 2)
    prior = (0.6**2 * np.outer(_RESPONSE, _RESPONSE) + 0.15**2 * (1 + curve)) @ means.T
    return np.asarray(prior @ np.linalg.solve(means @ prior + np.diag(noise + 0.02**2), logs))


def _smooth_by_year(expected: Floats, implied: Floats) -> Floats:
    """The log multiplier of each year: a trend, a random walk and a year's own shock."""
    logs, noise = _log_ratios(expected, implied, np.zeros(1))
    years = np.arange(len(logs))
    centring = np.eye(len(logs)) - 1 / len(logs)
    prior = _DRIFT_SD**2 * np.outer(years, years) + 0.015**2 * np.minimum.outer(years, years)
    prior = centring @ (prior + 0.02**2 * np.eye(len(logs))) @ centring
    return np.asarray(prior @ np.linalg.solve(prior + np.diag(noise + 0.02**2), logs))
