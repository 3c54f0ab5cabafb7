"""Synthetic countries whose past and future are one draw from the default models' priors.

Only the overall, regional and age levels are set by hand, since their priors allow any number.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from helpers import SEXES, table
from popproj.bayes.model.design import Design
from popproj.bayes.predictive.persistent_noise import (
    _PERSISTENCES,
    _SHARES,
    LastingNoise,
    _split_noise,
)
from popproj.bayes.predictive.posterior import Posterior, SharedShocks
from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs
from popproj.plugin import Grid, ModelFit
from popproj_internal_migration.leave_and_choose import LeaveAndChooseFit
from popproj_international_migration.mean_reverting import ArrivalsFit, _region_size

BASE_YEAR, END_YEAR = 2020, 2025
YEARS = range(2012, BASE_YEAR)
AGES = ["0-14", "15-29", "30-44", "45-59", "60-74", "75+"]
CELLS = {"region": "ABC", "sex": SEXES, "age": AGES}
MOTHERS = {"region": "ABC", "age": AGES[1:3]}
LEVELS = {"births": 0.0, "deaths": 0.0, "immigration": -2.3, "emigration": 0.0}
LEVELS |= {"internal_out": 0.8, "internal_in": 0.0}
PAIRS = {
    ("immigration", "emigration"): ("time", "region_time"),
    ("internal_out", "internal_in"): ("region_time",),
}


@dataclass(frozen=True)
class Known:
    """A forecaster that knows the true state of its component."""

    truth: object

    def fit(self, history, component, sampling):
        return self.truth


def country(seed):
    """The configuration with its history, and the sections that give its true future."""
    rng = np.random.default_rng(seed)
    data = {name: table(20, **CELLS, year=YEARS) for name in LEVELS}
    data["births"] = table(20, **MOTHERS, year=YEARS)
    data["population"] = table(8000, **CELLS, year=[*YEARS, BASE_YEAR])
    config = {"projection": {"base_year": BASE_YEAR, "end_year": END_YEAR}, "data": data}
    inputs = load_inputs(load_config(config), project=True)
    history, models = inputs.history, {}
    for component, spec in inputs.specs.items():
        if component == "internal_migration":
            parts = spec.forecaster._build_parts(history, component).values()
        else:
            events = spec.forecaster.events(history, component)
            parts = [(spec.forecaster.model(events), events)]
        models |= {events.name: (Design(model, events), events) for model, events in parts}
    normals = {name: rng.standard_normal(design.size) for name, (design, _) in models.items()}
    shared = dict(item for pair in PAIRS for item in _correlate(pair, models, normals, rng).items())
    truths, means = {}, {}
    for name, (design, events) in models.items():
        truth, rates = _draw(design, events, normals[name], rng)
        truths[name] = replace(truth, shared=shared.get(name))
        means[name] = rates if name == "internal_in" else rates * events.exposure
    counts = {name: rng.poisson(mean) for name, mean in means.items()}
    shares = np.moveaxis(means["internal_in"], 1, -1)[:, None] * (1 - np.eye(3))[:, None, None]
    moves = rng.multinomial(counts["internal_out"], shares / shares.sum(axis=-1, keepdims=True))
    counts["internal_in"] = np.moveaxis(moves.sum(axis=1), -1, 1)
    for name, (_, events) in models.items():
        frame = Grid(events.labels, counts[name].astype(float)).to_frame("count")
        data[name] = frame.with_columns(pl.col(pl.Enum).cast(pl.String))
    size = _region_size(history.events("immigration"))
    fits = {
        "fertility": ModelFit(truths["births"]),
        "mortality": ModelFit(truths["deaths"]),
        "emigration": ModelFit(truths["emigration"]),
        "immigration": ArrivalsFit(ModelFit(truths["immigration"]), size),
        "internal_migration": LeaveAndChooseFit(
            {"leaving": truths["internal_out"], "attraction": truths["internal_in"]}
        ),
    }
    return config, {name: {"model": Known(_Alone(fit))} for name, fit in fits.items()}


@dataclass(frozen=True)
class _Alone:
    """Offers the forecast and nothing else."""

    fit: object

    def forecast(self, request):
        return self.fit.forecast(request)


def _correlate(pair, models, normals, rng):
    correlations = {term: 2 * rng.beta(2, 2) - 1 for term in PAIRS[pair]}
    for term, correlation in correlations.items():
        first, second = (_places(models[name][0], term) for name in pair)
        independent = normals[pair[1]][second] * np.sqrt(1 - correlation**2)
        normals[pair[1]][second] = correlation * normals[pair[0]][first] + independent
    return {
        name: SharedShocks(
            str(pair),
            YEARS[-1],
            {
                term: np.array(
                    [abs(correlation) ** 0.5 * (np.sign(correlation) if name == pair[1] else 1)]
                )
                for term, correlation in correlations.items()
            },
        )
        for name in pair
    }


def _places(design, term):
    index = [candidate.name for candidate in design.terms].index(term)
    return design.by_term(np.arange(design.size))[index].ravel()


def _draw(design, events, normals, rng):
    """The true state as a posterior of one draw, and the true rates of the past."""
    scores = rng.standard_normal(len(design.unknowns))
    values = design.values(scores)
    prior = design.prior_precision(values)
    covariance = np.linalg.inv(block_diag(prior.shared, *[prior.local] * design.blocks))
    coefficients = np.linalg.cholesky(covariance) @ normals
    coefficients[0] = LEVELS[events.name]
    for term in ("region", "age"):
        effects = coefficients[_places(design, term)]
        coefficients[_places(design, term)] = effects * 0.3 / max(np.abs(effects).max(), 0.3)
    split = _split_noise(rng.choice(_SHARES), rng.choice(_PERSISTENCES), events.times)
    lasting = rng.normal(0, split.lasting**0.5, events.counts.shape)
    for year in range(1, len(lasting)):
        kept = split.persistence
        lasting[year] = kept * lasting[year - 1] + np.sqrt(1 - kept**2) * lasting[year]
    noise = values["sd_cell"] * (lasting + rng.normal(0, split.transient**0.5, lasting.shape))
    state = LastingNoise(split, lasting[-1], np.zeros_like(lasting[-1]), np.ones_like(lasting[-1]))
    truth = Posterior(events, design, scores[None], coefficients[None], None, lasting=state)
    return truth, np.exp(design.predict(*design.split(coefficients)) + noise)
