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
    """A dynamic linear model that has been fitted to a series, as `fit` returns it.

    Print it to see its estimates. Its frames identify a period by `year` and `month`, and a quarter
    by its first month.

    Attributes
    ----------
    series
        The series that was fitted. Its `counts` are an array [period], with NaN where unknown.
    model
        The model's parts.
    values
        The parameters, [draw, parameter]. With maximum likelihood, the one row is the estimate.
    parameters
        A frame of `parameter`, `mean` and `sd`. With maximum likelihood, these are the estimate and
        its standard error. With the method `"bayes"`, there are also measures of convergence.
    log_likelihood
        The maximum log likelihood of the log counts. If the series has zeros, it is that of the
        scaled square roots.
    chains
        The number of chains. Their draws are stored one chain after another.

    Examples
    --------
    The series ends in June 2024, so half of that year's total is simulated:

    >>> import numpy as np
    >>> import polars as pl
    >>> from popproj import dlm
    >>> time = np.arange(54)
    >>> counts = np.random.default_rng(1).poisson(1000 + 2 * time + 100 * np.sin(time * np.pi / 6))
    >>> series = pl.DataFrame({"year": 2020 + time // 12, "month": time % 12 + 1, "count": counts})
    >>> model = dlm.Trend() + dlm.Harmonics() + dlm.Noise()
    >>> totals = dlm.fit(series, model).annual_totals(periods=6, trajectories=100)
    >>> latest = totals.filter(year=2024)
    >>> latest["months_observed"][0], round(latest["count"].median(), -3)
    (6, 13000.0)
    """

    series: Series
    model: Dlm
    values: Floats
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
        """Convert the parameters' draws to the form that ArviZ's plots and summaries take.

        Returns
        -------
        DataTree
            The draws, in the group `posterior`. Before ArviZ 1, it is an `InferenceData`.

        Raises
        ------
        ImportError
            If ArviZ is not installed.
        """
        columns = zip(self.model.unknowns(self.series.frequency), self.values.T, strict=True)
        return build_arviz_data({name: Draws.of(values, self.chains) for name, values in columns})

    def sampling_warnings(self, subject: str = "the series") -> list[str]:
        """List any warnings of chains that disagree, and of divergent transitions.

        Parameters
        ----------
        subject
            What the warnings call the series.

        Returns
        -------
        list of str
            The warnings. A fit by maximum likelihood has none.
        """
        if "rhat" not in self.parameters.columns:
            return []
        remedy = 'use the method "ml", a longer series or a model with fewer parts'
        return convergence_warning(subject, self.parameters, remedy)

    def filtered(self) -> pl.DataFrame:
        """Predict each period of the series from the periods before it.

        Returns
        -------
        DataFrame
            One row for each period, with the quantiles of its count in the columns that `forecast`
            has. The first intervals are very wide, since little is known by then.
        """
        return self._predict_quantiles(self.series.first, self.series.stop)

    def forecast(self, periods: int) -> pl.DataFrame:
        """Forecast the counts in the periods after the series.

        Parameters
        ----------
        periods
            The number of months or quarters to forecast.

        Returns
        -------
        DataFrame
            One row for each period, with `year`, `month`, and the quantiles `q025`, `q10`, `q25`,
            `median`, `q75`, `q90` and `q975`.
        """
        return self._predict_quantiles(self.series.stop, self.series.stop + periods)

    def smoothed(self) -> pl.DataFrame:
        """Estimate the trend and the seasonal pattern in each period, from the whole series.

        Returns
        -------
        DataFrame
            One row for each period, with `year`, `month` and the observed `count`. `trend` is on
            the scale of the counts, and `trend_q10` and `trend_q90` bound its 80% interval.
            `seasonal` is the factor by which the season multiplies the trend. `turning_point` is
            `"peak"`, `"trough"` or null.
        """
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
        """Draw paths of the counts in the periods after the series.

        Parameters
        ----------
        periods
            The number of months or quarters in each path.
        trajectories
            The number of paths to draw.
        seed
            The seed of the random numbers.

        Returns
        -------
        DataFrame
            A frame of `trajectory`, `year`, `month` and `count`.
        """
        stop = self.series.stop
        paths = self.paths(stop + periods, range(1, trajectories + 1), seed)
        keys = _repeat_for_trajectories(trajectories, self.series.calendar(stop, stop + periods))
        return keys.with_columns(count=paths[:, len(self.series.counts) :].ravel())

    def annual_totals(self, periods: int, trajectories: int = 1000, seed: int = 1) -> pl.DataFrame:
        """Draw each calendar year's total, by adding simulated counts to the observed ones.

        Parameters
        ----------
        periods
            How many months or quarters to look ahead. The year of the last one is completed.
        trajectories
            The number of paths to draw.
        seed
            The seed of the random numbers.

        Returns
        -------
        DataFrame
            A frame of `trajectory`, `year`, `months_observed` and `count`. It leaves out a first
            year in which the series starts late.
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
        """Draw whole paths as an array, with observed counts kept and all others simulated.

        Parameters
        ----------
        stop
            The number of the period just after the last one wanted. Periods are numbered from the
            start of year 0, so January 2025 is `2025 * 12`, and its quarter is `2025 * 4`.
        trajectories
            The numbers of the paths to draw, such as `range(1, 101)`.
        seed
            The seed, which with a path's number decides its draws.

        Returns
        -------
        numpy.ndarray
            The counts, [trajectory, period], from the first period of the series.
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
