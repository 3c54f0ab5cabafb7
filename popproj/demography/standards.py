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
    """Give typical death rates for a set of age groups.

    The rates come from one smooth curve for both sexes, with a life expectancy near 80 years. It is
    not any country's data. Pass this function as the `standard` of a `TableModel` to centre a model
    of mortality on it.

    Parameters
    ----------
    edges
        The exact ages that bound the groups, in increasing order. There is one more than there are
        groups. An open group ends at 131. `Events.age_edges` gives the edges of a table.

    Returns
    -------
    numpy.ndarray
        The deaths per person-year in each age group. Within a group, the single ages are weighted
        by the curve's own stationary population.

    Examples
    --------
    The rates of the groups 0, 1-14, 15-64, 65-84 and 85+:

    >>> import numpy as np
    >>> from popproj.plugin import standard_mortality
    >>> standard_mortality(np.array([0, 1, 15, 65, 85, 131])).round(4).tolist()
    [0.005, 0.0002, 0.0023, 0.034, 0.1629]
    """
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
    """Give typical birth rates for a set of mothers' age groups.

    The rates come from a smooth curve with a total fertility of 1 and a mean age near 29. It is not
    any country's data. Pass this function as the `standard` of a `TableModel` to centre a model of
    fertility on it.

    Parameters
    ----------
    edges
        The exact ages that bound the groups, in increasing order. There is one more than there are
        groups. `Events.age_edges` gives the edges of a table.

    Returns
    -------
    numpy.ndarray
        The births per woman-year in each age group. No rate is below one in a million, so each has
        a logarithm.

    Examples
    --------
    The rates of the groups 15-19 to 45-49, for a total fertility of 1.7:

    >>> import numpy as np
    >>> from popproj.plugin import standard_fertility
    >>> rates = 1.7 * standard_fertility(np.arange(15, 55, 5))
    >>> rates.round(3).tolist()
    [0.015, 0.068, 0.115, 0.098, 0.039, 0.006, 0.0]
    """
    return np.asarray(overlap(edges) @ np.maximum(FERTILITY, 1e-6) / np.diff(edges))
