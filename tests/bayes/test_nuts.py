"""NUTS on densities whose answers are known."""

import jax.numpy as jnp
import numpy as np
import pytest

from popproj.bayes import sample_density
from popproj.plugin import Sampling

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised_jax")]


@pytest.mark.parametrize("size", [4, 40], ids=["low-rank", "diagonal"])
def test_the_warm_up_finds_scales_that_differ_a_thousandfold(size):
    sds = np.geomspace(0.01, 10, size)

    def log_density(point):
        return -(((point["x"] - 2) / sds) ** 2).sum() / 2

    samples = sample_density(log_density, {"x": np.zeros(size)}, Sampling(chains=8))
    standardised = (samples.values["x"] - 2) / sds
    np.testing.assert_allclose(standardised.mean(axis=0), 0, atol=0.15)
    np.testing.assert_allclose(standardised.std(axis=0), 1, atol=0.15)
    assert (samples.divergences, samples.diagnostics["rhat"].max() <= 1.01) == (0, True)


def test_more_chains_and_rounds_compile_nothing_more():
    def traces(sampling):
        calls = []
        sample_density(lambda point: calls.append(1) or -(point["x"] ** 2), {"x": 0.0}, sampling)
        return len(calls)

    many = Sampling(chains=5, min_draws=20, max_draws=80, target_ess=10**6)
    assert traces(many) == traces(Sampling(chains=2, max_draws=20))


@pytest.mark.parametrize("exposure", [2e4, 2e7])
def test_a_narrow_and_correlated_posterior_agrees_with_its_normal_approximation(exposure):
    """Gompertz's law on ages that are neither centred nor scaled. A slope off by 1 overflows."""
    design = np.column_stack([np.ones(45), np.arange(50, 95)])
    deaths = exposure * np.exp(design @ [-11, 0.1])

    def log_density(point):
        log_rates = design @ point["x"]
        return jnp.sum(deaths * log_rates - exposure * jnp.exp(log_rates))

    samples = sample_density(log_density, {"x": np.array([-10, 0.09])}, Sampling(max_draws=600))
    sds = np.sqrt(np.linalg.inv(design.T * deaths @ design).diagonal())
    standardised = (samples.values["x"] - [-11, 0.1]) / sds
    np.testing.assert_allclose(standardised.mean(axis=0), 0, atol=0.15)
    np.testing.assert_allclose(standardised.std(axis=0), 1, atol=0.15)


def test_dispersed_starts_reveal_a_second_mode():
    def log_density(point):
        return jnp.logaddexp(*(-(((point["x"] - mode) / 0.02) ** 2) / 2 for mode in (-1, 1)))

    samples = sample_density(log_density, {"x": 0.05}, Sampling(chains=12, max_draws=100))
    assert set(np.sign(samples.values["x"])) == {-1, 1}
    assert samples.diagnostics["rhat"].item() > 1.2


def test_chains_start_where_the_density_is_finite():
    def log_density(point):
        return jnp.log(0.05**2 - point["x"] ** 2)

    draws = sample_density(log_density, {"x": 0.0}, Sampling()).values["x"]
    # The Epanechnikov density has a variance of a fifth of its squared radius.
    assert draws.std() == pytest.approx(0.05 / np.sqrt(5), rel=0.1)
    with pytest.raises(ValueError, match="not finite at the start"):
        sample_density(log_density, {"x": 5.0}, Sampling())
