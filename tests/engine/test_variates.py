"""Multinomial, binomial and Poisson draws, against their distributions."""

import numpy as np
import pytest
from scipy import stats

from popproj.engine.variates import derive_keys, draw_binomials, draw_multinomials, draw_poissons

pytestmark = pytest.mark.slow

SHAPE = (10, 100, 1000)
KEYS = np.arange(SHAPE[0])


def binomials(trials, chance):
    given = (np.full(SHAPE, float(each)) for each in (trials, 3 * chance, 3))
    return draw_binomials(KEYS, *given).ravel()


def poissons(mean):
    return draw_poissons(KEYS, np.full(SHAPE, mean)).ravel()


def p_value(counts, law):
    """Of a chi-squared test, in bins that reach far into both tails."""
    edges = np.unique(law.ppf(stats.norm.cdf(np.linspace(-4, 4, 161))))
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(counts)
    found = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert not found[expected == 0].any()
    return stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue


def assert_near(counts, law):
    """The mean and variance are within four standard errors, and the quantiles are close."""
    assert (counts == np.floor(counts)).all()
    assert law.support()[0] <= counts.min() <= counts.max() <= law.support()[1]
    assert counts.mean() == pytest.approx(law.mean(), abs=4 * law.std() / len(counts) ** 0.5)
    assert counts.var() == pytest.approx(law.var(), rel=4 * (2 / len(counts)) ** 0.5)
    levels = [0.025, 0.1, 0.5, 0.9, 0.975]
    assert np.quantile(counts, levels) == pytest.approx(law.ppf(levels), abs=1 + 0.04 * law.std())


def test_the_bits_are_the_published_ones_of_splitmix64():
    first = derive_keys(np.array([1234567]), np.arange(3)).view(np.uint64)
    assert first.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@pytest.mark.parametrize(
    ("trials", "chance"), [(1, 0.3), (5, 0.9), (16, 0.5), (159, 0.05), (10**8, 1e-8), (2, 1e-3)]
)
def test_small_binomials_have_their_distribution(trials, chance):
    assert p_value(binomials(trials, chance), stats.binom(trials, chance)) > 1e-3


@pytest.mark.parametrize("mean", [0.01, 1.0, 8.0])
def test_small_poissons_have_their_distribution(mean):
    assert p_value(poissons(mean), stats.poisson(mean)) > 1e-3


@pytest.mark.parametrize(
    ("trials", "chance"), [(17, 0.5), (100, 0.7), (161, 0.05), (20_000, 0.95), (10**8, 0.3)]
)
def test_large_binomials_have_their_mean_and_variance(trials, chance):
    assert_near(binomials(trials, chance), stats.binom(trials, chance))


@pytest.mark.parametrize("mean", [8.1, 300.0, 1e7])
def test_large_poissons_have_their_mean_and_variance(mean):
    assert_near(poissons(mean), stats.poisson(mean))


@pytest.mark.parametrize("outcomes", [3, 5, 18])
@pytest.mark.parametrize("people", [2, 30, 5000])
def test_multinomials_have_their_means_and_covariances(people, outcomes):
    """Few people are placed one by one, and many by binomials."""
    weights = np.random.default_rng(outcomes).random(outcomes) * (np.arange(outcomes) != 1)
    bounds = np.broadcast_to(weights.cumsum()[:, None], (10, 20, outcomes, 1000))
    drawn = draw_multinomials(KEYS, np.full((10, 20, 1000), people), bounds)
    counts = np.moveaxis(drawn, 2, 0).reshape(outcomes, -1)
    law = stats.multinomial(people, weights / weights.sum())
    sds, error = np.sqrt(np.diag(law.cov())), 5 / counts.shape[1] ** 0.5
    assert (counts.sum(axis=0) == people).all()
    assert not counts[1].any()
    assert (abs(counts.mean(axis=1) - law.mean()) <= error * sds).all()
    assert (abs(np.cov(counts) - law.cov()) <= 2 * error * np.outer(sds, sds + 0.3)).all()


def test_what_is_certain_or_impossible():
    assert [set(binomials(9, part)) for part in (0.0, 1e-300, 1.0)] == [{0}, {0}, {9}]
    assert set(binomials(0, 0.5)) == set(poissons(0.0)) == {0}


@pytest.mark.parametrize(("trials", "chance"), [(9, 0.5), (16, 0.5), (24, 1 / 3), (1000, 0.5)])
def test_the_last_bit_of_a_round_chance_changes_no_draw(trials, chance):
    below, above = (binomials(trials, chance + nudge) for nudge in (-1e-15, 1e-15))
    assert (below == above).all()


def test_what_has_no_chance_never_happens():
    # A random fraction that is rounded to single precision becomes one in 3 of 100 million draws.
    ones = np.ones((1, 500, 2000))
    for key in range(100):
        assert not draw_binomials(np.array([key]), ones, 0 * ones, ones).any()
