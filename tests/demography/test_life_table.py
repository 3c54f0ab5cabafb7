"""Life tables, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popproj import life_table
from popproj.demography.life_table import abridge_life_table
from popproj.tables.ages import AgeGroups

SINGLE = AgeGroups.regular(1, 100)
FIVE_YEAR = AgeGroups.regular(5, 85)


def test_life_expectancy_in_the_open_group_is_one_over_its_rate():
    rates = np.append(np.full(17, 0.01), 0.2)
    assert life_table(rates, FIVE_YEAR.lower).ex[-1] == pytest.approx(5)


def test_a_constant_death_rate_gives_its_inverse():
    assert life_table(np.full(101, 0.02), SINGLE.lower).ex[0] == pytest.approx(50, rel=1e-3)


def test_an_abridged_table_of_a_constant_rate_has_that_rate_and_its_survival():
    table = life_table(np.full(101, 0.02), SINGLE.lower)
    mx, abridged = abridge_life_table(table, SINGLE.lower, FIVE_YEAR.lower)
    np.testing.assert_allclose(mx, 0.02)
    np.testing.assert_allclose(abridged.qx[1:], [*[1 - np.exp(-0.1)] * 16, 1], rtol=1e-3)


@given(rate=st.floats(0, 50))
def test_probabilities_of_dying_stay_between_0_and_1(rate):
    qx = life_table(np.full(18, rate), FIVE_YEAR.lower).qx
    assert ((qx >= 0) & (qx <= 1)).all()


def test_a_life_table_refuses_rates_that_do_not_match_its_ages():
    with pytest.raises(ValueError, match="3 rates for 2 ages"):
        life_table([0.1, 0.2, 0.3], [0, 5])
