"""Scores of forecasts, against their closed forms."""

import numpy as np
import pytest
from scipy import stats

from popproj.evaluation.scores import naive_error, score


def test_scores_of_a_normal_forecast_match_their_closed_forms():
    draws = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None] * np.ones(3)
    observed = np.array([0.0, 1.0, -3.0])
    scores = score(draws, observed, np.random.default_rng(0))
    crps = observed * (2 * stats.norm.cdf(observed) - 1) + 2 * stats.norm.pdf(observed)
    np.testing.assert_allclose(scores["crps"], crps - np.pi**-0.5, atol=1e-3)
    np.testing.assert_allclose(scores["pit"], stats.norm.cdf(observed), atol=1e-3)
    width = 2 * 1.28155
    expected = [width, width, width + 10 * (3 - 1.28155)]
    np.testing.assert_allclose(scores["interval_score_80"], expected, atol=0.01)


def test_small_counts_are_covered_as_often_as_the_interval_says():
    rng = np.random.default_rng(1)
    pit = score(rng.poisson(0.4, (200, 20000)), rng.poisson(0.4, 20000), rng)["pit"]
    for level in (0.5, 0.8, 0.95):
        assert np.mean(np.abs(pit - 0.5) <= level / 2) == pytest.approx(level, abs=0.012)


def test_the_naive_error_is_per_period_across_gaps():
    history = np.array([[10.0, 5], [12, 5], [4, 5]])
    np.testing.assert_array_equal(naive_error(history, np.array([0, 1, 5]), 1), [2, np.nan])
