"""Annual stocks by single age agree with whatever was counted."""

import numpy as np
import pytest

from popproj.accounts.cohorts import COHORTS, membership, one_year_older
from popproj.accounts.interpolation import StockInterpolator
from popproj.demography.stocks import Stock
from popproj.tables.ages import AGE_LIMIT, AgeGroups

YEARS = 6
RNG = np.random.default_rng(0)
GAINS = RNG.normal(0, 10, (YEARS, 3, 2, len(COHORTS))) + 1000 * (np.arange(len(COHORTS)) == 0)
TRUTH = [RNG.uniform(900, 1100, GAINS.shape[1:])]
for gain in GAINS:
    TRUTH.append(one_year_older(TRUTH[-1]) + gain)
TRUTH = np.array(TRUTH)
BIRTHS = np.where(GAINS > 500, 1000.0, 0)


def reconcile(counted, noise=0.0):
    stocks = [Stock(time, ages, TRUTH[time] @ membership(ages.edges).T) for time, ages in counted]
    guess = TRUTH.mean(axis=0) * np.ones((YEARS + 1, 1, 1, 1))
    return StockInterpolator(stocks, guess, np.zeros(YEARS, dtype=bool), noise).reconcile(BIRTHS)


def test_annual_single_ages_give_plain_subtraction():
    found = reconcile([(time, COHORTS) for time in range(YEARS + 1)])
    np.testing.assert_allclose(found.gains, GAINS - BIRTHS, atol=0.2)


def test_every_stock_is_met_in_its_own_groups():
    counted = [
        (0, AgeGroups((0, 1, 15, 40, 65, AGE_LIMIT))),
        (2, AgeGroups((0, AGE_LIMIT))),
        (6, AgeGroups.regular(5, 85)),
    ]
    found = reconcile(counted)
    for time, ages in counted:
        np.testing.assert_allclose(
            *(cells[time] @ membership(ages.edges).T for cells in (found.stocks, TRUTH)), rtol=1e-4
        )


def test_noisy_stocks_move_the_gains_less():
    counted = [(time, AgeGroups.regular(5, 85)) for time in range(YEARS + 1)]
    exact, noisy = (np.abs(reconcile(counted, noise).gains).sum() for noise in (0.0, 1e8))
    assert noisy == pytest.approx(0, abs=0.2 * exact)
