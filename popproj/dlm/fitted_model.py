"""A fitted dynamic linear model: its trend, forecasts, paths and annual totals."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import polars as pl
from scipy.signal import find_peaks
from scipy.special import ndtri

from popproj.bayes.diagnostics import convergence_warning
from popproj.bayes.draws import Draws, build_arviz_data, format_diagnostics
from popproj.dlm import estimation, kalman
from popproj.dlm.parts import Dlm
from popproj.dlm.series import Series
from popproj.dlm.square_roots import PoissonNoise, RootScale
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.tables.printing import format_table, format_warnings
from popproj.tables.result_schemas import QUANTILES

_DRAWS_FOR_MOMENTS = 100
# In standard deviations of the smoothed trend: how far it must fall on both sides of a peak.
_PROMINENCE = 3.0


def model_for(series: Series, model: Dlm) -> Dlm:
    """The model as it is fitted to this series: with Poisson noise, if that has zeros."""
    return model + PoissonNoise() if series.has_zeros else model


def centred_logs(series: Series) -> Floats:
    """Return the log counts less their mean, or the scaled square roots if there are zeros."""
    if series.has_zeros:
        return RootScale(series.counts).values
    return np.asarray(np.log(series.counts) - np.nanmean(np.log(series.counts)))


@dataclass(frozen=True)
class DlmFit:
    """A dynamic linear model fitted to a series.

    `values` holds the posterior draws of `chains` chains, or else the maximum likelihood estimate.
    `parameters` has the estimates with standard errors, or the posterior's diagnostics.
    `log_likelihood` is the maximum, for the log counts, or with zeros for the scaled square roots.

    Frames identify a period by year and month, and a quarter by its first month.
    """

    series: Series
    model: Dlm
    values: Floats  # [draw, parameter]
    parameters: pl.DataFrame
    log_likelihood: float
    chains: int = 1

    def __repr__(self) -> str:
        first, last = map(self.series.label, (self.series.first, self.series.stop - 1))
        heading = f"Dynamic linear model of {self.series.source}, {first} to {last}"
        if "rhat" in self.parameters.columns:
            table = format_diagnostics(self.parameters)
        else:
            rounded = self.parameters.with_columns(pl.col("mean", "sd").round_sig_figs(3))
            table = format_table(rounded, "Maximum likelihood estimates")
        parts = (heading, table, format_warnings(self.sampling_warnings()))
        return "\n\n".join(filter(None, parts))

    def to_arviz(self) -> Any:
        """The parameters' draws, in the form that ArviZ's functions take."""
        columns = zip(self.model.unknowns(self.series.frequency), self.values.T, strict=True)
        return build_arviz_data({name: Draws.of(values, self.chains) for name, values in columns})

    def sampling_warnings(self, subject: str = "the series") -> list[str]:
        """Warn of chains that disagree, and of divergent transitions."""
        if "rhat" not in self.parameters.columns:
            return []
        remedy = 'use the method "ml", a longer series or a model with fewer parts'
        return convergence_warning(subject, self.parameters, remedy)

    def filtered(self) -> pl.DataFrame:
        """Return the quantiles of each period's count, given the periods before it."""
        return self._predict_quantiles(self.series.first, self.series.stop)

    def forecast(self, periods: int) -> pl.DataFrame:
        """Return the quantiles of the counts in the periods after the series."""
        return self._predict_quantiles(self.series.stop, self.series.stop + periods)

    def smoothed(self) -> pl.DataFrame:
        """Return the trend with its 80% interval and turning points, and the seasonal factor."""
        series, length = self.series, len(self.series.counts)
        moments = [self._run_kalman(kalman.smooth, draw, length) for draw in self._thin_draws()]
        states, covariances = (
            np.array(moment)[:, :length] for moment in zip(*moments, strict=True)
        )
        named = dict(zip(self.model.unknowns(series.frequency), self.values[0], strict=True))
        loadings, zeros = self.model.loadings(named, series.frequency), np.zeros(states.shape[-1])
        level, season = (loadings.get(name, zeros) for name in ("trend", "harmonics"))
        mean, sd = _mixture_moments(states @ level, covariances @ level @ level)
        turning_points = np.full(length, None)
        for name, sign in (("peak", 1), ("trough", -1)):
            peaks, _ = find_peaks(sign * mean, prominence=_PROMINENCE * np.median(sd))
            turning_points[peaks] = name
        curves = mean + ndtri([[0.5], [0.1], [0.9]]) * sd
        swing = (states @ season).mean(axis=0)
        if series.has_zeros:
            scale = RootScale(series.counts)
            trends = scale.to_means(curves, mean)
            seasonal = scale.to_means(mean + swing, mean + swing) / trends[0]
        else:
            trends, seasonal = self._exponentiate(curves), np.exp(swing)
        return series.calendar(series.first, series.stop).with_columns(
            count=pl.Series(series.counts).fill_nan(None),
            trend=trends[0],
            trend_q10=trends[1],
            trend_q90=trends[2],
            seasonal=seasonal,
            turning_point=pl.Series(turning_points.tolist(), dtype=pl.String),
        )

    def simulate(self, periods: int, trajectories: int = 1000, seed: int = 1) -> pl.DataFrame:
        """Draw paths for the periods after the series, as trajectory, year, month and count."""
        stop = self.series.stop
        paths = self.paths(stop + periods, range(1, trajectories + 1), seed)
        keys = _repeat_for_trajectories(trajectories, self.series.calendar(stop, stop + periods))
        return keys.with_columns(count=paths[:, len(self.series.counts) :].ravel())

    def annual_totals(self, periods: int, trajectories: int = 1000, seed: int = 1) -> pl.DataFrame:
        """Add up observed and simulated counts by calendar year, in each trajectory.

        The years run from the first that the series covers from its start to that of the last
        forecast period.
        """
        series, frequency = self.series, self.series.frequency
        years = np.arange(-(-series.first // frequency), -(-(series.stop + periods) // frequency))
        paths = self.paths((years[-1] + 1) * frequency, range(1, trajectories + 1), seed)
        length = paths.shape[1]
        is_seen = np.isfinite(estimation.pad_series(series.counts, length))[:length]
        starts = years * frequency - series.first
        months = np.add.reduceat(is_seen * (12 // frequency), starts)
        keys = pl.DataFrame({"year": years, "months_observed": months}).cast(pl.Int32)
        totals = np.add.reduceat(paths, starts, axis=1)
        return _repeat_for_trajectories(trajectories, keys).with_columns(count=totals.ravel())

    def paths(self, stop: int, trajectories: range, seed: int) -> Floats:
        """Draw the counts from the first period to just before `stop`, as [trajectory, period].

        Observed counts are kept. Gaps and future periods are simulated.
        """
        length = stop - self.series.first
        order = random_stream(seed, "nowcast").permutation(len(self.values))
        states = len(self._run_kalman(kalman.predict, self.values[0], length).states[0])
        shape = (1 + len(estimation.pad_series(self.series.counts, length)), states + 1)
        logs = [
            self._run_kalman(
                kalman.simulate_missing,
                self.values[order[trajectory % len(order)]],
                length,
                random_stream(seed, "nowcast", trajectory).standard_normal(shape),
            )[:length]
            for trajectory in trajectories
        ]
        known = estimation.pad_series(self.series.counts, length)[:length]
        if not self.series.has_zeros:
            return np.where(np.isnan(known), self._exponentiate(np.array(logs)), known)
        # Each path keeps its rank in each period, and so the dependence between periods.
        is_unknown, paths = np.isnan(known), np.tile(known, (len(logs), 1))
        mean, sd = (moment[is_unknown] for moment in self._unknown_moments(length))
        scores = (np.array(logs)[:, is_unknown] - mean) / sd
        paths[:, is_unknown] = self._to_counts(scores, mean, sd)
        return paths

    def _unknown_moments(self, length: int) -> tuple[Floats, Floats]:
        """The mean and sd of each period's value given the whole series, where it is unknown."""
        runs = [
            self._run_kalman(kalman.smooth_missing, draw, length) for draw in self._thin_draws()
        ]
        return _mixture_moments(*np.array(runs)[..., :length].swapaxes(0, 1))

    def _predict_quantiles(self, start: int, stop: int) -> pl.DataFrame:
        first = self.series.first
        runs = [self._run_kalman(kalman.predict, draw, stop - first) for draw in self._thin_draws()]
        moments = np.array([(run.means, run.variances) for run in runs])
        mean, sd = _mixture_moments(*moments[..., start - first : stop - first].swapaxes(0, 1))
        return self.series.calendar(start, stop).with_columns(
            **{name: self._to_counts(ndtri(level), mean, sd) for name, level in QUANTILES.items()}
        )

    def _run_kalman(self, function: Any, values: Floats, length: int, *arguments: Floats) -> Any:
        """Apply a function of `kalman` to the series, padded to at least `length` periods."""
        logs = estimation.pad_series(centred_logs(self.series), length)
        with jax.enable_x64(True):
            result = _apply_to_system(
                function,
                model_for(self.series, self.model),
                self.series.frequency,
                values,
                logs,
                *arguments,
            )
            return jax.device_get(result)

    def _thin_draws(self) -> Floats:
        """Select evenly spaced draws of the parameters, enough for means and variances."""
        return self.values[:: max(len(self.values) // _DRAWS_FOR_MOMENTS, 1)]

    def _to_counts(self, scores: Floats, mean: Floats, sd: Floats) -> Floats:
        """The counts at these normal scores, given the mean and sd on the model's scale."""
        if self.series.has_zeros:
            return RootScale(self.series.counts).to_counts(scores, mean, sd)
        return self._exponentiate(mean + scores * sd)

    def _exponentiate(self, logs: Floats) -> Floats:
        return np.asarray(np.exp(logs + np.nanmean(np.log(self.series.counts))))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _apply_to_system(
    function: Any, model: Dlm, frequency: int, values: Any, *arguments: Any
) -> Any:
    return function(estimation.system_at(model, frequency, values), *arguments)


def _mixture_moments(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and sd of a mixture over the first axis."""
    return means.mean(axis=0), np.sqrt(np.maximum(variances, 0).mean(axis=0) + means.var(axis=0))


def _repeat_for_trajectories(count: int, keys: pl.DataFrame) -> pl.DataFrame:
    numbers = pl.DataFrame({"trajectory": np.arange(1, count + 1, dtype=np.int32)})
    return numbers.join(keys, how="cross", maintain_order="left_right")
