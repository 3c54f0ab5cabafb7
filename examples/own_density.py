"""Samples your own JAX log density with NUTS: Gompertz's law for synthetic deaths."""

import jax.numpy as jnp
import numpy as np

from popproj.bayes import sample_density
from popproj.plugin import Sampling

decades_past_70 = (np.arange(50, 95) - 70) / 10
exposure = 2000.0
deaths = np.random.default_rng(1).poisson(exposure * np.exp(-4 + 1.0 * decades_past_70))


def log_density(point):
    log_rates = point["level"] + point["slope"] * decades_past_70
    likelihood = jnp.sum(deaths * log_rates - exposure * jnp.exp(log_rates))
    return likelihood - (point["level"] ** 2 + point["slope"] ** 2) / 200


samples = sample_density(log_density, {"level": -3.0, "slope": 0.5}, Sampling(seed=1))
print(samples.diagnostics)
