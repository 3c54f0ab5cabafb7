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
    """Fit a dynamic linear model to a monthly or quarterly series of counts.

    The model describes the log counts. If the series has a zero, it describes their square roots.

    Parameters
    ----------
    series
        A frame or a file with `year`, `count`, and either `month` or `quarter`. A blank or absent
        period is unknown, and a count of 0 is taken as true.
    model
        `"dlm1"`, `"dlm2"`, or a sum of parts such as `Trend() + Harmonics() + Noise()`.
    until
        The last period to use, such as `"2017-03"` or `"2017Q1"`. By default all are used.
    method
        `"ml"` maximises the likelihood. `"bayes"` samples the posterior by NUTS, which is slower
        but carries the uncertainty of the parameters into the forecasts.
    sampling
        For the method `"bayes"`: the seed, the number of chains, and when they stop.

    Returns
    -------
    Fit
        The fitted model, which gives the trend, forecasts and annual totals.

    Raises
    ------
    InputError
        If the series cannot be read, or has counts for fewer than three years.

    Examples
    --------
    >>> import numpy as np
    >>> import polars as pl
    >>> from popproj import dlm
    >>> time = np.arange(54)
    >>> counts = np.random.default_rng(1).poisson(1000 + 2 * time + 100 * np.sin(time * np.pi / 6))
    >>> series = pl.DataFrame({"year": 2020 + time // 12, "month": time % 12 + 1, "count": counts})
    >>> model = dlm.Trend() + dlm.Harmonics() + dlm.Noise()
    >>> fit = dlm.fit(series, model, until="2023-12")
    >>> fit.forecast(3).select("year", "month").rows()
    [(2024, 1), (2024, 2), (2024, 3)]
    """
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
