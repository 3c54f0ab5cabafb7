import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popproj import life_table
from popproj.demography import spreading, standards
from popproj.demography.graduation import draw_whole_people, graduate
from popproj.demography.transitions import moves_per_person, quasi_independent, transition_shares
from popproj.tables.ages import AgeGroups, overlap

SINGLE = AgeGroups.regular(1, 100)
FIVE_YEAR = AgeGroups.regular(5, 85)


def test_life_expectancy_in_the_open_group_is_one_over_its_rate():
    rates = np.append(np.full(17, 0.01), 0.2)
    assert life_table(rates, FIVE_YEAR.lower).ex[-1] == pytest.approx(5)


def test_a_constant_death_rate_gives_its_inverse():
    assert life_table(np.full(101, 0.02), SINGLE.lower).ex[0] == pytest.approx(50, rel=1e-3)


@given(rate=st.floats(0, 50))
def test_probabilities_of_dying_stay_between_0_and_1(rate):
    qx = life_table(np.full(18, rate), FIVE_YEAR.lower).qx
    assert ((qx >= 0) & (qx <= 1)).all()


def test_a_life_table_refuses_rates_that_do_not_match_its_ages():
    with pytest.raises(ValueError, match="3 rates for 2 ages"):
        life_table([0.1, 0.2, 0.3], [0, 5])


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


def spread(values, edges, profile):
    return spreading.spreader(np.array(edges, dtype=float), profile, SINGLE)(
        np.array([values], dtype=float)
    )[0]


def test_grouped_death_rates_fall_at_age_0_and_rise_within_the_open_group():
    age = np.arange(131) + 0.5
    truth = np.minimum(0.0002 + 0.00002 * np.exp(0.1 * age), 0.8) + 0.004 * (age < 1)
    people = np.exp(truth / 2 - np.cumsum(truth))
    weights = overlap(FIVE_YEAR.edges) * people
    grouped = weights @ truth / weights.sum(axis=1)
    singles = spread(grouped, FIVE_YEAR.edges, spreading.mortality_profile(1e6 * people))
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


def test_two_regions_transitions_invert_in_closed_form():
    out, back = 0.3, 0.1
    total = out + back
    shares = np.array([[0, out], [back, 0]]) / total * (1 - np.exp(-total))
    np.testing.assert_allclose(moves_per_person(shares), [[0, out], [back, 0]], atol=1e-6)


def test_a_flow_of_zero_gets_no_negative_rate():
    shares = np.array([[0, 0.1, 0], [0.05, 0, 0.1], [0.02, 0.1, 0]])
    moves = moves_per_person(shares)
    assert moves.min() == 0
    np.testing.assert_allclose(transition_shares(moves)[shares > 0], shares[shares > 0], atol=1e-5)


def test_quasi_independent_flows_are_recovered_from_their_totals():
    flows = np.outer([5, 3, 2, 1], [1, 4, 2, 3]) * (1 - np.eye(4))
    np.testing.assert_allclose(
        quasi_independent(flows.sum(axis=1), flows.sum(axis=0)), flows, atol=1e-6
    )
