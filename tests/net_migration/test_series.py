"""The model of a yearly rate, against a dense Gaussian process and simulated series."""

import numpy as np
import pytest

from popproj.net_migration.model import NetMigrationFit
from popproj.net_migration.past_rates import PastRates
from popproj.net_migration.series import SeriesPrior, fit_series

PRIOR = SeriesPrior(swing=0.003, step=0.14, persistence=0.8, fade=1.0, is_centred=True)


def covariance(years, swing, level):
    time = np.arange(1, years + 1)
    walk = PRIOR.step**2 * np.minimum(time[:, None], time)
    swings = PRIOR.persistence ** np.abs(time[:, None] - time)
    return level**2 + swing**2 * (walk + swings + 0.3**2 * np.eye(years))


def test_the_filter_agrees_with_a_dense_gaussian_process():
    rates, noise = np.array([4, 5, np.nan, 3, 6, 5]) / 1000, np.full(6, 1e-6)
    posterior = fit_series(rates[:, None], noise[:, None], PRIOR._replace(is_centred=False))
    point = np.abs(posterior.scales - 0.004).argmin()
    dense, known = covariance(9, posterior.scales[point], 0.1), np.flatnonzero(np.isfinite(rates))
    seen = dense[np.ix_(known, known)] + np.diag(noise[known])
    right = dense[6:, known] @ np.linalg.solve(seen, rates[known])
    found = PRIOR.decays ** np.arange(1, 4)[:, None] @ posterior.means[0, point]
    assert found == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("swing", [0.0005, 0.01])
def test_intervals_hold_simulated_series_of_any_scale(swing):
    rng = np.random.default_rng(0)
    # A Student's t with six degrees of freedom has a variance of one and a half.
    series = np.linalg.cholesky(1.5 * covariance(20, swing, swing)) @ rng.standard_normal((20, 150))
    posterior = fit_series(series[:15], np.zeros((15, 150)), PRIOR)
    draws = np.mean([posterior.expected(5) + posterior.draw_errors(5, rng) for _ in range(200)], 1)
    ranks = (draws < series[15:].mean(axis=0)).mean(axis=0)
    assert 0.72 < np.mean(np.abs(ranks - 0.5) < 0.4) < 0.9


def fit(net, people=1e6):
    net = np.array(net, dtype=float).T / 1000
    return NetMigrationFit.of(PastRates(net, 0 * net + 0.05, np.ones(net.shape) * people, 1, 1))


def medians(net, years=30):
    return 1000 * np.median(fit(net).draw(range(1, 41), years, 1), axis=0)


def test_a_steady_national_rate_stays_and_regional_differences_fade_slowly():
    forecast = medians([[12] * 12, [4] * 12, [-4] * 12])
    assert forecast[:15].mean(axis=1) == pytest.approx(4, abs=0.02)
    assert forecast[0] == pytest.approx([12, 4, -4], abs=0.3)
    assert 0.6 < (forecast[19, 0] - 4) / 8 < 0.75


def test_a_lasting_loss_stays_a_loss_in_a_country_that_gains():
    forecast = medians([[-1, -2, -1, -1, -2, -1, -1, -2, -1, 3], [15, 12] * 5, [9, 14] * 5])
    assert (forecast[:, 0] < 0).all()


def test_one_surprise_moves_the_forecast_less_than_in_proportion():
    steady = [5, 6, 4, 5, 6, 5, 4, 6, 5, 5, 4]
    usual, small, large = (medians([[*steady, last]], 5).mean() for last in (5, 6, 15))
    assert 0 < (large - usual) / 10 < 0.6 * (small - usual)


def test_a_path_depends_on_its_number_alone():
    posterior = fit([[3, 5, 4], [1, 0, np.nan]])
    assert np.array_equal(
        posterior.draw(range(1, 9), 20, 7)[4:6, :5], posterior.draw(range(5, 7), 5, 7)
    )


def test_nothing_is_forecast_from_no_known_year():
    assert fit([[np.nan] * 3]) is None
