"""A step's events by age add up to its account, and balance every cohort."""

import numpy as np
import pytest

from helpers import random_rates
from popproj.engine.chance import draw_step
from popproj.engine.cohorts import EVENTS, by_cohort, follow_cohorts, one_group_older
from popproj.engine.rates import HalfStepRates

SHAPE = (1, 3, 2, 6)
SIGNS = {"deaths": -1, "internal_in": 1, "internal_out": -1, "immigration": 1, "emigration": -1}


def expected_step(held=None):
    rng = np.random.default_rng(0)
    rates = HalfStepRates(random_rates(rng, SHAPE), random_rates(rng, SHAPE))
    people = rng.integers(0, 60, SHAPE).astype(float)
    return follow_cohorts(people, rates, np.array([0.4, 0.6]), 5, dying_at_birth=0.1, held=held)


def draw(expected, seed, by_age=True):
    return draw_step(expected, np.array([seed]), by_age)


@pytest.mark.parametrize("chance", [False, True])
def test_every_cohort_balances(chance):
    expected = expected_step()
    account = draw(expected, 1) if chance else expected.account(by_age=True)
    people = one_group_older(expected.start)
    people[..., 0] = account.births
    people += sum(sign * by_cohort(account.by_age[name]) for name, sign in SIGNS.items())
    np.testing.assert_allclose(people, account.population, atol=1e-7)


def test_ages_add_up_to_the_account_and_change_no_draw():
    expected = expected_step(dict.fromkeys(["fertility", "mortality"], np.full(SHAPE[1:], 9.0)))
    plain, detailed = draw(expected, 2, by_age=False), draw(expected, 2)
    np.testing.assert_array_equal(plain.population, detailed.population)
    for name in EVENTS:
        np.testing.assert_array_equal(detailed.by_age[name].sum(axis=(0, 4)), getattr(plain, name))


def test_a_move_has_the_same_age_at_both_ends():
    by_age = draw(expected_step(), 3).by_age
    np.testing.assert_array_equal(*(by_age[f"internal_{end}"].sum(axis=2) for end in ("in", "out")))


def test_the_mean_of_drawn_events_is_the_expected_at_every_age():
    expected, count = expected_step(), 600
    accounts = [draw(expected, seed) for seed in range(count)]
    for name in EVENTS:
        means = expected.events_by_age(name)
        errors = np.mean([account.by_age[name] for account in accounts], axis=0) - means
        # People move more than once, so counts may vary more than a Poisson's.
        assert (np.abs(errors) <= 5 * np.sqrt(1.5 * means / count)).all(), name
