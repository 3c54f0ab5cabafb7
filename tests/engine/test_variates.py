"""Binomial and Poisson draws, against their distributions."""

import numba
import numpy as np
import pytest
from scipy import stats

from popproj.engine.variates import binomial, bits, poisson, state_of

pytestmark = pytest.mark.slow

DRAWS = 1_000_000


@numba.njit
def binomials(state, trials, chance):
    return np.array([binomial(state, trials, 3 * chance, 3.0) for _ in range(DRAWS)])


@numba.njit
def poissons(state, mean):
    return np.array([poisson(state, mean) for _ in range(DRAWS)])


def p_value(counts, law):
    """Of a chi-squared test, in bins that reach far into both tails."""
    edges = np.unique(law.ppf(stats.norm.cdf(np.linspace(-4, 4, 161))))
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(counts)
    found = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert not found[expected == 0].any()
    return stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue


@pytest.fixture
def state():
    return state_of(np.random.default_rng(1))


def test_the_bits_are_numpys():
    theirs = np.random.SFC64(5)
    state = theirs.state["state"]["state"].copy()
    assert [bits(state) for _ in range(100)] == theirs.random_raw(100).tolist()


@pytest.mark.parametrize(
    ("trials", "chance"),
    [
        *((1, 0.3), (5, 0.9), (48, 0.5), (49, 0.5), (100, 0.7), (479, 0.05), (481, 0.05)),
        *((20_000, 0.95), (10**8, 1e-7), (10**8, 0.3)),
    ],
)
def test_binomials_have_their_distribution(state, trials, chance):
    assert p_value(binomials(state, trials, chance), stats.binom(trials, chance)) > 1e-3


@pytest.mark.parametrize("mean", [0.01, 1.0, 24.0, 24.1, 300.0, 1e7])
def test_poissons_have_their_distribution(state, mean):
    assert p_value(poissons(state, mean), stats.poisson(mean)) > 1e-3


def test_what_is_certain_or_impossible(state):
    assert [binomial(state, 9, part, 1.0) for part in (0.0, 1e-300, 1.0, 1.1)] == [0, 0, 9, 9]
    assert binomial(state, 0, 0.5, 1.0) == poisson(state, 0.0) == 0


@pytest.mark.parametrize(("trials", "chance"), [(9, 0.5), (48, 0.5), (72, 1 / 3), (1000, 0.5)])
def test_the_last_bit_of_a_round_chance_changes_no_draw(state, trials, chance):
    below, above = (binomials(state.copy(), trials, chance + nudge) for nudge in (-1e-15, 1e-15))
    assert (below == above).all()
