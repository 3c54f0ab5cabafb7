"""The map that keeps NUTS inside an autoregression's stationary region."""

import jax
import numpy as np
import pytest

from popproj.dlm.estimation import make_stationary

LAGS = np.array([0, 1, 2, 7, 12])


@pytest.mark.slow
def test_any_coefficients_become_stationary_with_the_jacobian_of_finite_differences():
    with jax.enable_x64(True):
        mapped = jax.jit(lambda values: make_stationary(values, LAGS))
        for scale in (0.1, 0.9, 1.0, 1.1, 1.3):
            values = scale * np.array([3, -0.45, -0.16, -0.2, 0.5])
            parameters, log_jacobian = jax.device_get(mapped(values))
            polynomial = np.eye(13)[0]
            polynomial[LAGS[1:]] = -parameters[1:]
            assert (np.abs(np.roots(polynomial)).max() < 1, parameters[0]) == (True, values[0])
            slopes = [
                (mapped(values + step)[0] - mapped(values - step)[0]) / 2e-6
                for step in 1e-6 * np.eye(5)
            ]
            assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-3)
