"""The parts of a dynamic linear model, against closed forms."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

from popproj import dlm


def test_an_autoregression_starts_from_its_stationary_covariance():
    values = {"sd_ar": 0.5, "phi_1": 0.4, "phi_4": -0.3}
    system = dlm.Autoregression().system(values, 4, np)
    stationary = solve_discrete_lyapunov(system.transition, np.diag(system.shock_variances))
    np.testing.assert_allclose(system.start, stationary)


@pytest.mark.parametrize("frequency", [4, 12])
def test_a_seasonal_pattern_repeats_and_adds_up_to_zero_over_a_year(frequency):
    transition = dlm.Harmonics().system({}, frequency, np).transition
    powers = [np.linalg.matrix_power(transition, power) for power in range(1, frequency + 1)]
    np.testing.assert_allclose(powers[-1], np.eye(len(transition)), atol=1e-12)
    np.testing.assert_allclose(sum(powers), 0, atol=1e-12)
