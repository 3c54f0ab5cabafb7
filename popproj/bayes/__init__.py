"""Terms and priors from which a Poisson-lognormal model is declared, and its sampler."""

from popproj.bayes.inference import sample
from popproj.bayes.model.priors import (
    HalfNormal,
    HalfNormalPrecision,
    IndexKind,
    Normal,
    Prior,
    Uniform,
    autoregressive,
    damped_trend,
    drift,
    independent,
    persistence_for,
    random_walk,
    smooth,
    time_index,
)
from popproj.bayes.model.terms import Model, Term
from popproj.bayes.predictive.correlated_shocks import correlated
from popproj.bayes.predictive.posterior import Posterior
from popproj.bayes.samplers.nuts import Samples, sample_density

__all__ = [
    "HalfNormal",
    "HalfNormalPrecision",
    "IndexKind",
    "Model",
    "Normal",
    "Posterior",
    "Prior",
    "Samples",
    "Term",
    "Uniform",
    "autoregressive",
    "correlated",
    "damped_trend",
    "drift",
    "independent",
    "persistence_for",
    "random_walk",
    "sample",
    "sample_density",
    "smooth",
    "time_index",
]
