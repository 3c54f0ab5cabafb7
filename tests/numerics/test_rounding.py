"""Systematic rounding."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from popproj.numerics.rounding import round_systematically


@given(seed=st.integers(0, 10**6), size=st.sampled_from([0.01, 3, 1e9]))
def test_rounding_keeps_every_run_of_values_and_has_no_bias(seed, size):
    values = size * np.random.default_rng(seed).random(40)
    offsets = (np.arange(1000) + 0.5) / 1000
    rounded = round_systematically(np.tile(values, (len(offsets), 1)), offsets)
    assert (rounded % 1 == 0).all()
    assert np.ptp((rounded - values).cumsum(axis=1), axis=1).max() <= 1 + 1e-5
    np.testing.assert_allclose(rounded.mean(axis=0), values, rtol=0, atol=0.002)


def test_a_whole_total_is_kept_exactly_whatever_the_offset():
    values = np.full((3, 30), 0.1)
    assert (
        round_systematically(values, np.array([0, 0.5, 1 - 1e-12])).sum(axis=1).tolist() == [3] * 3
    )
