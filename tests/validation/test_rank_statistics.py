"""The statistics of the chain's calibration, on correlated normal figures with known answers."""

import numpy as np
import pytest

from rank_statistics import rejection_rate, score_trajectories, score_truth


def correlated_figures(rng, trajectories, figures):
    """Standard normal figures with a correlation of a half."""
    common = rng.standard_normal((trajectories, 1))
    return (common + rng.standard_normal((trajectories, figures))) / np.sqrt(2)


def test_a_trajectory_scores_as_it_would_as_the_truth():
    forecast = np.rint(3 * correlated_figures(np.random.default_rng(0), 20, 7))
    as_truth = [score_truth(forecast[row], np.delete(forecast, row, axis=0)) for row in range(20)]
    np.testing.assert_allclose(score_trajectories(forecast, forecast), as_truth)


def test_correlated_figures_raise_one_false_alarm_in_a_hundred():
    rng = np.random.default_rng(0)
    forecasts = [correlated_figures(rng, 200, 30) for _ in range(8)]
    scores = [score_trajectories(forecast, forecast) for forecast in forecasts]
    assert rejection_rate(scores, rng) == pytest.approx(0.01, abs=0.004)


def test_the_power_against_a_shift_is_that_of_a_z_test():
    rng = np.random.default_rng(0)
    forecasts = [correlated_figures(rng, 1000, 30) for _ in range(16)]
    scores = [score_trajectories(forecast, forecast + 0.5)[:, :1] for forecast in forecasts]
    # A country's mean has a variance of 31/60, so z has a mean of 2.78, against a limit of 2.58.
    assert rejection_rate(scores, rng) == pytest.approx(0.58, abs=0.04)
