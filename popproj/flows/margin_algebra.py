"""The linear algebra of a table's margins, and of its origin and destination effects.

Tables are [stratum, origin, destination]. Margins and effects are [stratum, origins and then
destinations]. The matrix A sums flows to a linearly independent set of margins, the basic ones.
`xp` is NumPy or JAX's NumPy.
"""

from typing import Any

import numpy as np

from popproj.demography.proportional import effects_matrix
from popproj.numerics.arrays import Floats

_MAX_NEWTON_STEPS = 40


def sum_margins(flows: Any, xp: Any = np) -> Any:
    """Add up each region's departures, and then each one's arrivals."""
    return xp.concatenate([flows.sum(axis=2), flows.sum(axis=1)], axis=1)


def add_effects(effects: Any) -> Any:
    """Add each cell's origin effect and destination effect."""
    size = effects.shape[1] // 2
    return effects[:, :size, None] + effects[:, None, size:]


def effects_matrices(weights: Any, xp: Any) -> Any:
    """Return each stratum's X' diag(weights) X, for the design X of the two sets of effects."""
    zeros = xp.zeros_like(weights)
    off_diagonal = xp.block([[zeros, weights], [weights.swapaxes(1, 2), zeros]])
    return off_diagonal + sum_margins(weights, xp)[..., None] * np.eye(off_diagonal.shape[1])


def solve_cholesky(cholesky: Any, values: Any) -> Any:
    from jax.scipy.linalg import cho_solve

    return cho_solve((cholesky, True), values[..., None])[..., 0]


def half_log_determinant(cholesky: Any) -> Any:
    import jax.numpy as jnp

    return jnp.log(cholesky.diagonal(0, 1, 2)).sum()


def choose_basic_margins(is_active: Floats, margin_sd: Floats, totals: Floats) -> Floats:
    """Mark a linearly independent set of one stratum's margins, which determines the rest.

    From each connected group of margins, the one with the largest sd in moves is left out, and
    among equals the largest.
    """
    from scipy.sparse.csgraph import connected_components

    _, groups = connected_components(effects_matrix(is_active) > 0)
    is_basic = np.ones(len(totals), dtype=bool)
    order = np.lexsort((totals, margin_sd * np.maximum(totals, 1e-9)))
    is_basic[list({groups[index]: index for index in order}.values())] = False
    return is_basic


def fit_log_flows(logs: Any, margins: Any, active: Floats, is_basic: Any) -> tuple[Any, Any]:
    """Fit log flows to the margins by Newton's method.

    Also returns the Cholesky factor of A diag(flows) A', which is NaN if the method has not
    converged. Only the last step is differentiated, which gives the exact gradient at the
    solution.
    """
    import jax
    import jax.numpy as jnp

    is_basic_pair = is_basic[:, :, None] & is_basic[:, None]

    def cholesky_at(log_flows: Any) -> Any:
        matrix = effects_matrices(jnp.exp(log_flows) * active, jnp)
        return jnp.linalg.cholesky(jnp.where(is_basic_pair, matrix, np.eye(is_basic.shape[1])))

    def shortfall(log_flows: Any, wanted: Any) -> Any:
        return (wanted - sum_margins(jnp.exp(log_flows) * active, jnp)) * is_basic

    def newton_step(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        shift, _, iteration = state
        step = add_effects(
            solve_cholesky(cholesky_at(fixed_logs + shift), shortfall(fixed_logs + shift, targets))
        )
        size = jnp.abs(step * active).max()
        return shift + step / jnp.maximum(size, 1), size, iteration + 1

    fixed_logs, targets = jax.lax.stop_gradient((logs, margins))
    shift, size, _ = jax.lax.while_loop(
        lambda state: (state[1] > 1e-6) & (state[2] < _MAX_NEWTON_STEPS),
        newton_step,
        (jnp.zeros(active.shape), jnp.array(1.0), 0),
    )
    last_step = solve_cholesky(cholesky_at(fixed_logs + shift), shortfall(logs + shift, margins))
    logs = logs + shift + add_effects(last_step)
    return logs, cholesky_at(logs) * jnp.where(size <= 1e-6, 1, jnp.nan)
