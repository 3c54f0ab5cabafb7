"""Fits a dynamic linear model to a series."""

from typing import Any, Literal

import polars as pl

from popproj.dlm import estimation
from popproj.dlm.fitted_model import DlmFit, centred_logs, model_for
from popproj.dlm.parts import MODELS, Dlm, Part
from popproj.dlm.series import Series
from popproj.errors import refuse, suggestion
from popproj.numerics.sampling import Sampling

Method = Literal["ml", "bayes"]


def as_model(model: str | Part | Dlm) -> Dlm:
    if not isinstance(model, str):
        return Dlm((model,)) if isinstance(model, Part) else model
    if model.lower() not in MODELS:
        raise refuse("the options", f"there is no model {model!r}", suggestion(model, MODELS))
    return MODELS[model.lower()]


def fit(
    series: Any,
    model: str | Dlm = "dlm2",
    *,
    until: str | None = None,
    method: Method = "ml",
    sampling: Sampling | None = None,
) -> DlmFit:
    """Fit a table of year, month or quarter, and count, up to a period such as "2017-03"."""
    if method not in ("ml", "bayes"):
        raise refuse("the options", f"there is no method {method!r}", 'Use "ml" or "bayes"')
    full_series, dlm = Series.read(series), as_model(model)
    known = full_series.before(full_series.stop if until is None else full_series.period(until) + 1)
    problem = (model_for(known, dlm), known.frequency, centred_logs(known))
    mode, loglik = estimation.maximise(*problem)
    if method == "bayes":
        sampling = sampling or Sampling()
        draws, diagnostics = estimation.sample_posterior(*problem, mode, sampling)
        return DlmFit(known, dlm, draws, diagnostics, loglik, sampling.chains)
    errors = pl.Series(estimation.standard_errors(*problem, mode)).fill_nan(None)
    rows = {"parameter": list(dlm.unknowns(known.frequency)), "mean": mode, "sd": errors}
    return DlmFit(known, dlm, mode[None], pl.DataFrame(rows), loglik)
