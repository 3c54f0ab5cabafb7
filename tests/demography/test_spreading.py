"""Spreading the rates of age groups over single ages."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popproj import life_table
from popproj.demography import spreading
from popproj.tables.ages import AgeGroups, overlap

SINGLE = AgeGroups.regular(1, 100)
FIVE_YEAR = AgeGroups.regular(5, 85)


def spread(values, edges, profile):
    return spreading.make_spreader(np.array(edges, dtype=float), profile, SINGLE)(
        np.array([values], dtype=float)
    )[0]


def test_grouped_death_rates_fall_at_age_0_and_rise_within_the_open_group():
    age = np.arange(131) + 0.5
    truth = np.minimum(0.0002 + 0.00002 * np.exp(0.1 * age), 0.8) + 0.004 * (age < 1)
    people = np.exp(truth / 2 - np.cumsum(truth))
    weights = overlap(FIVE_YEAR.edges) * people
    grouped = weights @ truth / weights.sum(axis=1)
    singles = spread(grouped, FIVE_YEAR.edges, replace(spreading.MORTALITY, weights=people))
    assert singles[0] > 10 * singles[1]
    assert (np.diff(singles[30:]) > 0).all()
    np.testing.assert_allclose(singles[20:100], truth[20:100], rtol=0.08)
    true_e0 = life_table(truth, range(131)).ex[0]
    assert life_table(singles, SINGLE.lower).ex[0] == pytest.approx(true_e0, abs=0.05)


@given(rates=st.lists(st.sampled_from([0, 1e-5, 0.003, 0.1, 0.25]), min_size=7, max_size=7))
def test_spreading_keeps_each_groups_fertility(rates):
    singles = spread(rates, range(15, 51, 5), spreading.FERTILITY)
    np.testing.assert_allclose(singles[15:50].reshape(7, 5).mean(axis=1), rates, atol=1e-12)
    assert singles.min() >= 0
    assert singles[:15].sum() + singles[50:].sum() == 0


@pytest.mark.parametrize("shift", [0, -0.5, 0.5, -2.5])
def test_spreading_keeps_every_immigrant(shift):
    counts = np.random.default_rng(0).integers(0, 1000, 18).astype(float)
    singles = spread(counts, FIVE_YEAR.at_event(shift), spreading.ARRIVALS)
    assert singles.sum() == pytest.approx(counts.sum())
