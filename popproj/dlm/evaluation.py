"""Evaluates a model from rolling origins, against a seasonal naive forecast and ETS."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from popproj.dlm.estimation import maximise
from popproj.dlm.fitted_model import DlmFit, centred_logs, model_for
from popproj.dlm.fitting import as_model
from popproj.dlm.parts import Dlm
from popproj.dlm.series import Series
from popproj.errors import refuse
from popproj.numerics.arrays import Floats
from popproj.tables.result_schemas import INTERVALS

_LEVELS = (80, 95)


def evaluate(
    series: Any,
    model: str | Dlm,
    first: str,
    last: str,
    horizons: Sequence[int] = (6, 12, 18),
) -> pl.DataFrame:
    """Score a model's past forecasts from rolling origins, beside those of two simple methods.

    An origin is the last period that a forecast may use. At each origin the model is refitted by
    maximum likelihood. It is compared with `seasonal_naive`, which repeats the last year, and with
    `ets`, which is exponential smoothing with a damped trend and a season.

    Parameters
    ----------
    series
        A frame or a file with `year`, `count`, and either `month` or `quarter`. A blank or absent
        period is unknown, and a count of 0 is taken as true.
    model
        `"dlm1"`, `"dlm2"`, or a sum of parts such as `Trend() + Harmonics() + Noise()`.
    first
        The first origin, such as `"2016-03"` or `"2016Q1"`.
    last
        The last origin. Every period from `first` to `last` is one.
    horizons
        The lengths of the forecasts, in periods. One that runs past the series is skipped.

    Returns
    -------
    DataFrame
        One row for each `model`, `origin` and `horizon`, with scores over all periods up to that
        horizon. `mape` is the mean absolute error relative to the count, where 0.05 means 5%.
        `mase` is the mean absolute error over the past mean absolute change in a year.
        `coverage_80` and `coverage_95` are the shares of counts inside those intervals.

    Raises
    ------
    InputError
        If no origin is followed by enough periods for the shortest horizon.

    Examples
    --------
    >>> import numpy as np
    >>> import polars as pl
    >>> from popproj import dlm
    >>> time = np.arange(54)
    >>> counts = np.random.default_rng(1).poisson(1000 + 2 * time + 100 * np.sin(time * np.pi / 6))
    >>> series = pl.DataFrame({"year": 2020 + time // 12, "month": time % 12 + 1, "count": counts})
    >>> model = dlm.Trend() + dlm.Harmonics() + dlm.Noise()
    >>> scores = dlm.evaluate(series, model, "2023-11", "2023-12", horizons=[6])
    >>> scores.filter(origin="2023-12")["model"].to_list()
    ['dlm', 'seasonal_naive', 'ets']
    """
    full_series, dlm = Series.read(series), as_model(model)
    origins = range(full_series.period(first), full_series.period(last) + 1)
    rows, values = [], None
    for origin in origins:
        known = full_series.before(origin + 1)
        # The last origin's estimate is one of the starts.
        values, loglik = maximise(
            model_for(known, dlm), known.frequency, centred_logs(known), first=values
        )
        fitted = DlmFit(known, dlm, values[None], pl.DataFrame(), loglik)
        forecasts = {
            model.lower() if isinstance(model, str) else "dlm": fitted.forecast(max(horizons)),
            "seasonal_naive": _forecast_seasonal_naive(known, max(horizons)),
            "ets": _forecast_ets(known, max(horizons)),
        }
        scale = np.nanmean(
            np.abs(known.counts[known.frequency :] - known.counts[: -known.frequency])
        )
        for horizon in horizons:
            truth = full_series.counts[len(known.counts) :][:horizon]
            if len(truth) == horizon and np.isfinite(truth).any():
                for name, forecast in forecasts.items():
                    keys = {"model": name, "origin": full_series.label(origin), "horizon": horizon}
                    rows.append(keys | _score_forecast(forecast.head(horizon), truth, float(scale)))
    if not rows:
        fault = f"no origin from {first} to {last} has {min(horizons)} periods after it"
        raise refuse(full_series.source, fault, "Choose earlier origins, or shorter horizons")
    return pl.DataFrame(rows, infer_schema_length=None)


def _score_forecast(forecast: pl.DataFrame, truth: Floats, scale: float) -> dict[str, float | None]:
    """Compute the MAPE, MASE and coverage over the observed periods.

    `scale` is that of MASE. The MAPE leaves out counts of zero.
    """
    forecast, truth = forecast.filter(np.isfinite(truth)), truth[np.isfinite(truth)]
    errors = np.abs(forecast["median"].to_numpy() - truth)
    scores: dict[str, float | None] = {
        "mape": float(np.mean(errors[truth > 0] / truth[truth > 0])) if truth.any() else None,
        "mase": float(errors.mean() / scale) if scale > 0 else None,
    }
    for level in _LEVELS:
        scores[f"coverage_{level}"] = None
        if INTERVALS[level][0] in forecast.columns:
            low, high = forecast.select(INTERVALS[level]).to_numpy().T
            scores[f"coverage_{level}"] = float(np.mean((low <= truth) & (truth <= high)))
    return scores


def _fill_gaps(series: Series) -> Floats:
    """Interpolate each gap from the same period of other years, since the baselines allow none."""
    counts = series.counts.copy()
    for season in (counts[start :: series.frequency] for start in range(series.frequency)):
        known = np.flatnonzero(np.isfinite(season))
        season[:] = (
            np.interp(range(len(season)), known, season[known])
            if len(known)
            else np.nanmean(counts)
        )
    return counts


def _forecast_seasonal_naive(series: Series, periods: int) -> pl.DataFrame:
    """Repeat the counts of the last year."""
    return pl.DataFrame({"median": np.resize(_fill_gaps(series)[-series.frequency :], periods)})


def _forecast_ets(series: Series, periods: int) -> pl.DataFrame:
    """Forecast by ETS(M, Ad, A), which automatic selection chose in Husby and Visser (2021).

    Errors cannot be multiplicative in a series with zeros, so there they are additive.
    """
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel  # Slow to import.

    counts = _fill_gaps(series)
    if not counts.any():
        return pl.DataFrame({"median": np.zeros(periods)})
    error = "add" if series.has_zeros else "mul"
    model = ETSModel(
        counts / counts.mean(), error, "add", True, "add", seasonal_periods=series.frequency
    )
    with warnings.catch_warnings(action="ignore"):
        fitted = model.fit(disp=False)
    shocks = np.random.default_rng(0).normal(0, fitted.mse**0.5, (periods, 1000))
    paths = fitted.simulate(periods, "end", 1000, random_errors=shocks) * counts.mean()
    bounds = {
        name: np.quantile(paths, 0.5 + sign * level / 200, axis=1)
        for level in _LEVELS
        for name, sign in zip(INTERVALS[level], (-1, 1), strict=True)
    }
    forecast = pl.DataFrame({"median": fitted.forecast(periods) * counts.mean(), **bounds})
    return forecast.select(pl.all().clip(0)) if series.has_zeros else forecast
