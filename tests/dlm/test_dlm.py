"""Husby and Visser's models, against statsmodels and the paper."""

import jax
import numpy as np
import polars as pl
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX

from helpers import DATA, needs_data
from popproj import dlm
from popproj.dlm import estimation, kalman
from popproj.dlm.fitted_model import centred_logs
from popproj.plugin import Sampling
from small_runs import simulated_series

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("nowcast")]
MOVES = DATA / "netherlands_monthly" / "moves_as_in_paper.csv"
VALUES = {"sd_level": 0.01, "sd_harmonic_2": 0.003, "sd_ar": 0.03, "sd_noise": 0.01}
VALUES |= {"phi_1": -0.4, "phi_2": -0.2, "phi_7": -0.2, "phi_12": 0.4}


def test_the_filter_and_smoother_agree_with_statsmodels():
    logs = np.log(simulated_series()["count"].to_numpy() / 1000)
    logs[[3, 50, 51]] = np.nan
    system = dlm.DLM2.system(VALUES, 12)
    size = len(system.loading)
    theirs = MLEModel(
        logs,
        size,
        initialization="known",
        initial_state=np.zeros(size),
        initial_state_cov=system.start,
    )
    theirs["design"], theirs["transition"], theirs["selection"] = (
        system.loading[None],
        system.transition,
        np.eye(size),
    )
    theirs["state_cov"], theirs["obs_cov"] = (
        np.diag(system.shock_variances),
        [[system.noise_variance]],
    )
    smoothed = theirs.ssm.smooth()
    with jax.enable_x64(True):
        assert float(kalman.log_likelihood(system, logs)) == pytest.approx(smoothed.llf, abs=1e-5)
        states, covariances = map(np.asarray, kalman.smooth(system, logs))
    np.testing.assert_allclose(states, smoothed.smoothed_state.T, atol=1e-6)
    np.testing.assert_allclose(
        covariances[20:, 0, 0], smoothed.smoothed_state_cov[0, 0, 20:], rtol=1e-4
    )


def test_an_autoregression_with_gaps_has_statsmodels_own_likelihood():
    logs = np.random.default_rng(0).normal(0, 0.03, 80)
    theirs = SARIMAX(logs, order=([1, 2, 7, 12], 0, 0)).loglike(
        np.array([-0.4, -0.2, -0.2, 0.4, 0.03**2])
    )
    model = dlm.Dlm((dlm.Autoregression(),))
    with jax.enable_x64(True):
        assert float(kalman.log_likelihood(model.system(VALUES, 12), logs)) == pytest.approx(
            theirs, abs=1e-5
        )
        explosive = estimation.system_at(model, 12, [0.03, -0.69, -0.05, -0.49, 0.43])
        assert kalman.log_likelihood(explosive, logs) == -np.inf


def test_simulated_paths_match_the_forecast_and_fill_gaps():
    frame = simulated_series(126)
    fit = dlm.fit(frame.filter(pl.int_range(126) != 122))
    assert "Maximum likelihood estimates" in repr(fit)
    paths, forecast = fit.simulate(12, 2000), fit.forecast(12)
    for name, level in (("q10", 0.1), ("median", 0.5), ("q90", 0.9)):
        drawn = paths.group_by("year", "month", maintain_order=True).agg(
            pl.col("count").quantile(level)
        )
        np.testing.assert_allclose(drawn["count"], forecast[name], rtol=0.008)
    np.testing.assert_allclose(fit.filtered()["median"][-24:], frame["count"][-24:], rtol=0.08)
    totals = fit.annual_totals(6, 200)
    assert totals.filter(year=2019)["count"].to_numpy() == pytest.approx(
        frame.filter(year=2019)["count"].sum()
    )
    assert totals.filter(year=2020)["months_observed"][0] == 5
    assert totals.filter(year=2020)["count"].std() > 0


def test_nuts_recovers_the_scales_of_a_quarterly_series():
    model = dlm.Trend() + dlm.Harmonics(changing=()) + dlm.Noise()
    fit = dlm.fit(
        simulated_series(200, 4, 1970, level=0.02, noise=0.03),
        model,
        method="bayes",
        sampling=Sampling(chains=2),
    )
    rows = {row["parameter"]: row for row in fit.parameters.to_dicts()}
    for name, truth in (("sd_level", 0.02), ("sd_noise", 0.03)):
        assert abs(rows[name]["mean"] - truth) < 3 * rows[name]["sd"] < truth / 2
    assert fit.parameters["rhat"].max() <= 1.01
    assert f"the worst R-hat is {fit.parameters['rhat'].max():.3f}" in repr(fit)
    draws = fit.to_arviz()["posterior"]["sd_noise"]
    assert (draws.sizes["chain"], draws.mean()) == (2, pytest.approx(rows["sd_noise"]["mean"]))
    assert fit.simulate(4, 3)["month"].to_list() == [1, 4, 7, 10] * 3


@needs_data
def test_the_papers_variances_and_peak_from_any_start():
    fit = dlm.fit(MOVES)
    values = dict(fit.parameters.select("parameter", "mean").iter_rows())
    assert (values["sd_level"] ** 2, values["sd_ar"] ** 2) == pytest.approx(
        (1.42e-4, 1.03e-3), rel=0.1
    )
    year, month = fit.smoothed().filter(turning_point="peak").select("year", "month").row(-1)
    assert abs(12 * (year - 2017) + month - 3) <= 2
    poor = np.array([0.2, 0.05, 0.002, 0.2, 0.2, 0.2, -0.2, 0.1])
    height = estimation.maximise(fit.model, 12, centred_logs(fit.series), first=poor)[1]
    assert height == pytest.approx(fit.log_likelihood, abs=0.01)


@needs_data
@pytest.mark.parametrize(("model", "tolerance"), [("dlm2", 0.002), ("dlm1", 0.005)])
def test_the_papers_rolling_evaluation(model, tolerance):
    scores = dlm.evaluate(MOVES, model, "2016-03", "2018-03")
    mape = pl.col("mape")
    ours = (
        scores.group_by("model", "horizon")
        .agg(mean=mape.mean(), sd=mape.std(), min=mape.min(), max=mape.max())
        .sort("horizon")
    )
    theirs = pl.read_csv(MOVES.with_name("expected_cross_validation_mape.csv"))
    np.testing.assert_allclose(
        ours.filter(model=model)["mean"], theirs.filter(model=model.upper())["mean"], atol=tolerance
    )
    naive = [
        scores.filter(model=name).drop("model").to_numpy()
        for scores, name in ((ours, "seasonal_naive"), (theirs, "Naïve"))
    ]
    np.testing.assert_allclose(*naive, atol=5.1e-5)
