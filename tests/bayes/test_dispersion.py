"""Dispersion is recovered from simulated tables, and counts are drawn with it."""

import numpy as np
import pytest
from scipy.stats import nbinom

from popproj.bayes.model.dispersion import Dispersion, find_dispersion
from popproj.plugin import Events

MEANS = np.broadcast_to(np.array([3.0, 10, 30, 100, 300, 1000])[:, None], (11, 6, 36))


def table_of(counts):
    dimensions = zip(("year", "region", "age"), MEANS.shape, strict=True)
    labels = {name: tuple(range(size)) for name, size in dimensions}
    return Events("emigration", labels, counts * 1.0, 100 * MEANS)


@pytest.mark.parametrize("factor", [2.5, 6, 30])
def test_the_factor_of_negative_binomial_counts_is_recovered(factor):
    rng = np.random.default_rng(0)
    tables = (table_of(rng.negative_binomial(MEANS / (factor - 1), 1 / factor)) for _ in range(10))
    factors, weights = np.transpose([find_dispersion(table) for table in tables])
    assert factors.mean() == pytest.approx(factor, rel=0.13)
    assert (weights == 1).all()


@pytest.mark.parametrize("weight", [3, 12.5, 30])
def test_the_weight_of_a_sample_is_recovered(weight):
    found = find_dispersion(table_of(weight * np.random.default_rng(1).poisson(MEANS / weight)))
    assert found == (pytest.approx(weight, rel=0.1), weight)


@pytest.mark.parametrize("noise", [0, 0.15, 0.5])
def test_cell_noise_is_not_taken_for_dispersion(noise):
    rng = np.random.default_rng(2)
    tables = (table_of(rng.poisson(MEANS * rng.lognormal(0, noise, MEANS.shape))) for _ in range(9))
    assert {find_dispersion(table) for table in tables} == {(1, 1)}


def test_counts_are_weighted_negative_binomial_records():
    counts = Dispersion(20, 5).draw_counts(np.full(50_000, 30.0), np.random.default_rng(3))
    shares = [(counts == 5 * records).mean() for records in range(8)]
    np.testing.assert_allclose(shares, nbinom.pmf(range(8), 2, 1 / 4), atol=0.005)


def test_without_dispersion_the_draws_are_numpys_poisson_ones():
    drawn = Dispersion().draw_counts(MEANS, np.random.default_rng(4))
    np.testing.assert_array_equal(drawn, np.random.default_rng(4).poisson(MEANS))
