"""Typical age patterns, by single year of age.

They are smooth curves, not any country's data. They give the shape inside an age group, and the
centre of a prior.
"""

import numpy as np
from scipy.special import expit

from popproj.numerics.arrays import Floats
from popproj.tables.ages import AGE_LIMIT, overlap

_AGE = np.arange(AGE_LIMIT) + 0.5

GIRLS_SHARE = 100 / 205
"""The share of girls among births where the data do not say: 105 boys to 100 girls."""

CHILDHOOD = 15
"""Below this age, girls and boys migrate alike."""


def _mortality_curve() -> Floats:
    years_past_80 = _AGE - 80
    rates = expit(-2.85 + 0.115 * years_past_80 + 0.0004 * years_past_80**2)
    rates += 0.0004 * np.exp(-0.6 * (_AGE - 1))
    rates[0] = 0.005
    return np.asarray(rates)


def _fertility_curve() -> Floats:
    spread = np.where(_AGE < 29, 6.0, 5.6)
    rates = np.exp(-0.5 * ((_AGE - 29) / spread) ** 2) * expit(_AGE - 17) * expit((44 - _AGE) / 2)
    rates[(_AGE < 10) | (_AGE > 60)] = 0
    return np.asarray(rates / rates.sum())


MORTALITY = _mortality_curve()
"""Death rates, with a life expectancy near 80."""

SURVIVORS = np.exp(MORTALITY / 2 - np.cumsum(MORTALITY))
"""The stationary population of those rates, for one birth a year."""

FERTILITY = _fertility_curve()
"""Birth rates that add up to one, with a mean age near 29."""


def standard_mortality(edges: Floats) -> Floats:
    """Typical death rates of the age groups between these exact ages."""
    weights = overlap(edges) * SURVIVORS
    return np.asarray(weights @ MORTALITY / weights.sum(axis=1))


def standard_migration(edges: Floats) -> Floats:
    """Relative rates of moving: young adults move most, and take their small children along."""
    young = np.exp(-0.1 * (_AGE - 20) - np.exp(-0.4 * (_AGE - 20)))
    weights = overlap(edges) * SURVIVORS
    return np.asarray(
        weights @ (0.003 + 0.02 * np.exp(-0.1 * _AGE) + 0.06 * young) / weights.sum(axis=1)
    )


def standard_fertility(edges: Floats) -> Floats:
    """Typical birth rates of the age groups between these exact ages, for one child a woman."""
    return np.asarray(overlap(edges) @ np.maximum(FERTILITY, 1e-6) / np.diff(edges))
