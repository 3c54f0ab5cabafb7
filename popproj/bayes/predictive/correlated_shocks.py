"""Joins two fitted models by a correlation between their shocks.

Under each model, a term's standardised one-step shocks are independent standard normals. The joint
model keeps that, and gives the two shocks of one year and region a correlation. Its margins are
the two models, so each is fitted alone and the correlation is estimated in a second stage.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from popproj.bayes.diagnostics import describe, diagnose
from popproj.bayes.predictive.posterior import Posterior
from popproj.bayes.predictive.trajectory_draws import SharedShocks
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream

_GRID = np.linspace(-0.995, 0.995, 200)
_DRAWS = (4, 500)


def correlated(
    first: Posterior, second: Posterior, terms: Sequence[str]
) -> tuple[Posterior, Posterior]:
    """Correlate the future shocks of two fitted models, as much as their past shocks were.

    Each model's own distribution of forecasts is unchanged. The correlation of each term is
    estimated from the years that both tables cover, with a prior proportional to
    `1 - correlation**2`. It shows when both models are forecast with the same seed.

    Parameters
    ----------
    first
        One fitted model, such as that of immigration.
    second
        The other, such as that of emigration.
    terms
        The names of the terms to correlate. Both models must have the term, over `year` with no
        knots or centring, and perhaps over the same regions. Any other term is skipped.

    Returns
    -------
    tuple of Posterior
        Both models, in the same order. The second one's diagnostics gain a row
        `correlation_TERM` for each term. The models are returned as they are if their tables have
        no year in common, or periods of different lengths.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.bayes import Model, Term, correlated, random_walk, sample
    >>> from popproj.plugin import Events, Sampling
    >>> model = Model([Term("time", year=random_walk(0.1))], sd_cell=0.01)
    >>> years, sampling = {"year": tuple(range(2019, 2025))}, Sampling(method="approximate")
    >>> arrivals = Events("immigration", years, np.array([900.0, 700, 760, 990, 1080, 1000]))
    >>> departures = Events("emigration", years, np.array([600.0, 490, 540, 650, 700, 640]))
    >>> first, second = correlated(
    ...     sample(model, arrivals, sampling), sample(model, departures, sampling), ["time"]
    ... )
    >>> second.diagnostics["parameter"][-1]
    'correlation_time'
    """
    years = sorted(set(first.events.labels["year"]) & set(second.events.labels["year"]))
    if not years or first.events.interval != second.events.interval:
        return first, second
    name = f"{first.events.name} and {second.events.name}"
    draws = {}
    for term in terms:
        first_shocks, second_shocks = (
            posterior.past_shocks(term, years) for posterior in (first, second)
        )
        if (
            first_shocks is not None
            and second_shocks is not None
            and first_shocks.shape[1:] == second_shocks.shape[1:]
        ):
            probabilities = _correlation_posterior(first_shocks, second_shocks)
            draws[term] = random_stream(0, name, term).choice(_GRID, _DRAWS, p=probabilities)
    if not draws:
        return first, second
    method = second.diagnostics["method"][0]
    summarise = diagnose if method == "exact" else describe
    rows = summarise({f"correlation_{term}": correlations for term, correlations in draws.items()})
    diagnostics = pl.concat([second.diagnostics, rows.with_columns(method=pl.lit(method))])
    weights = {term: np.sqrt(np.abs(correlations)).ravel() for term, correlations in draws.items()}
    signed_weights = {
        term: weight * np.sign(draws[term]).ravel() for term, weight in weights.items()
    }
    return (
        replace(first, shared=SharedShocks(name, years[-1], weights)),
        replace(
            second, shared=SharedShocks(name, years[-1], signed_weights), diagnostics=diagnostics
        ),
    )


def _correlation_posterior(first_shocks: Floats, second_shocks: Floats) -> Floats:
    """The posterior probability of each correlation in `_GRID`, with a prior of 1 - correlation².

    The arguments are draws [draw, ...] of the two models' shocks.
    """
    (x, x_share), (y, y_share) = _estimate_shocks(first_shocks), _estimate_shocks(second_shocks)
    # Estimates are less correlated than the shocks themselves, the more so the weaker the data.
    attenuated = _GRID[:, None] * np.sqrt(x_share * y_share)
    misfit = (x**2 + y**2 - 2 * attenuated * x * y) / (1 - attenuated**2) + np.log1p(
        -(attenuated**2)
    )
    logdensities = np.log1p(-(_GRID**2)) - misfit.sum(axis=1) / 2
    probabilities = np.exp(logdensities - logdensities.max())
    return np.asarray(probabilities / probabilities.sum())


def _estimate_shocks(shocks: Floats) -> tuple[Floats, Floats]:
    """Each shock's standardised estimate, and the share of its variance that the data explain."""
    flat = shocks.reshape(len(shocks), -1)
    share = np.clip(1 - flat.var(axis=0), 0.05, 1)
    return flat.mean(axis=0) / np.sqrt(share), share
