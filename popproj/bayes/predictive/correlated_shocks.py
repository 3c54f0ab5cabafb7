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
from popproj.bayes.predictive.posterior import Posterior, SharedShocks
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream

_GRID = np.linspace(-0.995, 0.995, 200)
_DRAWS = (4, 500)


def correlated(
    first: Posterior, second: Posterior, terms: Sequence[str]
) -> tuple[Posterior, Posterior]:
    """The same posteriors, whose forecasts of the named terms now have correlated shocks.

    A term counts if both have it over every year, and over the same regions if any. The second
    posterior's diagnostics gain `correlation_TERM`.
    """
    years = sorted(set(first.events.labels["year"]) & set(second.events.labels["year"]))
    if not years or first.events.interval != second.events.interval:
        return first, second
    name = f"{first.events.name} and {second.events.name}"
    draws = {}
    for term in terms:
        one, other = (own.past_shocks(term, years) for own in (first, second))
        if one is not None and other is not None and one.shape[1:] == other.shape[1:]:
            chances = _posterior(one, other)
            draws[term] = random_stream(0, name, term).choice(_GRID, _DRAWS, p=chances)
    if not draws:
        return first, second
    method = second.diagnostics["method"][0]
    summarise = diagnose if method == "exact" else describe
    rows = summarise({f"correlation_{term}": own for term, own in draws.items()})
    diagnostics = pl.concat([second.diagnostics, rows.with_columns(method=pl.lit(method))])
    roots = {term: np.sqrt(np.abs(own)).ravel() for term, own in draws.items()}
    signed = {term: root * np.sign(draws[term]).ravel() for term, root in roots.items()}
    return (
        replace(first, shared=SharedShocks(name, years[-1], roots)),
        replace(second, shared=SharedShocks(name, years[-1], signed), diagnostics=diagnostics),
    )


def _posterior(one: Floats, other: Floats) -> Floats:
    """On the grid, from draws [draw, ...] of both shocks, with a prior of 1 - correlation²."""
    (x, x_share), (y, y_share) = _evidence(one), _evidence(other)
    # Shocks that the data barely show must not pass for uncorrelated ones.
    seen = _GRID[:, None] * np.sqrt(x_share * y_share)
    misfit = (x**2 + y**2 - 2 * seen * x * y) / (1 - seen**2) + np.log1p(-(seen**2))
    heights = np.log1p(-(_GRID**2)) - misfit.sum(axis=1) / 2
    chances = np.exp(heights - heights.max())
    return np.asarray(chances / chances.sum())


def _evidence(shocks: Floats) -> tuple[Floats, Floats]:
    """Each shock's standardised estimate, and the share of its variance that the data explain."""
    flat = shocks.reshape(len(shocks), -1)
    share = np.clip(1 - flat.var(axis=0), 0.05, 1)
    return flat.mean(axis=0) / np.sqrt(share), share
