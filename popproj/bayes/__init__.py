"""Terms and priors from which a Poisson-lognormal model is declared, and its sampler."""

from popproj.bayes.correlation import correlated
from popproj.bayes.fitting import sample
from popproj.bayes.nuts import Samples, sample_density
from popproj.bayes.posterior import Posterior
from popproj.bayes.priors import (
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
from popproj.bayes.terms import Model, Term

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
