"""Splitting age groups into single ages."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from popproj.demography import standards
from popproj.demography.graduation import draw_whole_people, graduate
from popproj.tables.ages import AgeGroups, overlap

SINGLE = AgeGroups.regular(1, 100)
FIVE_YEAR = AgeGroups.regular(5, 85)


def test_a_sharp_peak_graduates_to_single_ages_that_are_not_negative():
    groups, people = AgeGroups((15, 20, 25, 30, 35, 40)), np.array([10_000.0, 600, 400, 750, 1100])
    singles = graduate(people, groups)
    assert singles.min() >= 0
    np.testing.assert_allclose(overlap(groups.edges) @ singles, people)


@given(people=st.lists(st.integers(0, 10**7), min_size=18, max_size=18))
def test_graduation_and_rounding_keep_every_groups_total(people):
    singles = graduate(np.array(people, dtype=float), FIVE_YEAR) @ overlap(SINGLE.edges).T
    whole = draw_whole_people(singles, SINGLE, FIVE_YEAR, np.random.default_rng(0))
    assert singles.min() >= 0
    assert (np.abs(whole - singles) <= 0.2 * singles + 5 * np.sqrt(singles) + 1).all()
    assert np.add.reduceat(whole, FIVE_YEAR.lower).tolist() == people


def test_drawn_single_ages_average_to_the_graduated_ones():
    singles = graduate(np.linspace(9000, 500, 18), FIVE_YEAR) @ overlap(SINGLE.edges).T
    rng = np.random.default_rng(0)
    draws = np.array([draw_whole_people(singles, SINGLE, FIVE_YEAR, rng) for _ in range(400)])
    assert (np.abs(draws.mean(axis=0) - singles) < 4 * draws.std(axis=0) / 20 + 0.01).all()


def test_graduation_recovers_a_smooth_pyramid():
    truth = 1e4 * standards.SURVIVORS**1.3
    singles = graduate(overlap(FIVE_YEAR.edges) @ truth, FIVE_YEAR)
    np.testing.assert_allclose(singles[1:100], truth[1:100], rtol=0.02)
