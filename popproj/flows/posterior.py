"""McDonald's posterior of true flows, in variables that keep the margins.

A table with given margins is exp(x) fitted proportionally to them, for any x with its odds ratios.
So x is free, and a draw meets the margins whatever it is. Going from the flows to their odds ratios
divides the density by det(A diag(flows) A'), where A adds flows up to the independent margins.
Arrays are [stratum, origin, destination], and margins [stratum, departures and then arrivals].
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from popproj.demography.proportional import effects_matrix
from popproj.numerics.arrays import Floats

_MOST_STEPS = 40
_COVARIATE_SD = 3.0


@dataclass(frozen=True)
class Scale:
    """A standard deviation of logs. Its own log is normal around `median`, with the sd `doubt`."""

    median: float
    doubt: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.median < math.inf and 0 <= self.doubt < math.inf):
            raise ValueError("Give a positive median, and a doubt of at least 0")


class ReportedFlows(NamedTuple):
    """One reported table. `extra` is a variance beside its own error's, infinite where blank.

    `pattern` is its logs less their origin and destination effects.
    """

    logs: Floats
    extra: Floats
    pattern: Floats
    is_earlier: bool


@dataclass(frozen=True)
class FlowData:
    """`is_live` marks the cells that may be positive, and `start` is a table near the answer.

    `margin_sd` is 0 for an exact margin and infinite for an unknown one.
    """

    is_live: Floats
    start: Floats
    margins: Floats
    margin_sd: Floats
    evidence: list[ReportedFlows]
    covariates: dict[str, Floats]
    scales: dict[str, Scale]


class FlowPosterior:
    def __init__(self, problem: FlowData) -> None:
        self._problem, live = problem, problem.is_live
        self._totals = _margins(problem.start, np)
        is_loose = problem.margin_sd > 0
        self._is_basic: Any = np.array(
            [_independent(*own) for own in zip(live, problem.margin_sd, self._totals, strict=True)]
        )
        self._is_free = self._is_basic & is_loose
        self._inverse = np.linalg.pinv([effects_matrix(own) for own in live], hermitian=True)
        self._freedom = live.sum() - self._is_basic.sum()
        self._logs = np.log(np.where(live, problem.start, 1))
        self._main = self._logs - self._interaction(self._logs, np)
        self._columns = [self._interaction(own * live, np) for own in problem.covariates.values()]

    def start(self) -> dict[str, Floats]:
        problem = self._problem
        start: dict[str, Floats] = {
            name: np.zeros(()) for name, own in problem.scales.items() if own.doubt
        }
        start["cells"] = np.zeros(int(problem.is_live.sum()))
        start["margins"] = np.zeros(int(self._is_free.sum()))
        start["covariates"] = np.zeros(len(problem.covariates))
        start["pairs"] = np.zeros(problem.is_live.shape[1:] if "sd_pair" in problem.scales else 0)
        return start

    def log_density(self, point: dict[str, Any]) -> Any:
        import jax.numpy as jnp

        problem = self._problem
        sd, prior_mean, logs, volume = self._table(point)
        total = (
            volume
            - sum(
                (point[name] ** 2).sum()
                for name in point.keys() - {"cells", "margins", "covariates"}
            )
            / 2
        )
        total -= ((point["covariates"] / _COVARIATE_SD) ** 2).sum() / 2
        departure = self._interaction(logs - prior_mean, jnp)
        total -= (departure**2).sum() / sd["sd_cell"] ** 2 / 2 + self._freedom * jnp.log(
            sd["sd_cell"]
        )
        for index, own in enumerate(problem.evidence):
            weights = _weights(own, sd[f"sd_report_{index + 1}"])
            errors = own.logs - logs
            total += (jnp.log(jnp.where(weights > 0, weights, 1)) - weights * errors**2).sum() / 2
            if own.is_earlier:
                # Its own origin and destination effects are integrated out, under a wide prior.
                matrix = _effects_matrix(weights, jnp) + 1e-2 * np.eye(2 * logs.shape[1])
                root, pull = jnp.linalg.cholesky(matrix), _margins(weights * errors, jnp)
                total += (pull * _solve(root, pull)).sum() / 2 - _half_log_determinant(root)
        is_seen = np.isfinite(problem.margin_sd) & (problem.margin_sd > 0) & (problem.margins > 0)
        reached = _margins(jnp.exp(logs) * problem.is_live, jnp)[is_seen]
        misses = jnp.log(reached / problem.margins[is_seen]) / problem.margin_sd[is_seen]
        total -= (misses**2).sum() / 2
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def reported(self, point: dict[str, Any]) -> dict[str, Any]:
        import jax.numpy as jnp

        sd, _, logs, _ = self._table(point)
        unknown = {name: sd[name] for name, own in self._problem.scales.items() if own.doubt}
        slopes = {
            f"effect_{name}": point["covariates"][index]
            for index, name in enumerate(self._problem.covariates)
        }
        return {"flow": jnp.exp(logs) * self._problem.is_live, **unknown, **slopes}

    def _table(self, point: dict[str, Any]) -> tuple[dict[str, Any], Any, Any, Any]:
        """The scales, the prior's interactions, the log flows, and the log of the volume."""
        import jax.numpy as jnp

        problem, live = self._problem, self._problem.is_live
        sd = {
            name: own.median * jnp.exp(own.doubt * point.get(name, 0.0))
            for name, own in problem.scales.items()
        }
        prior_mean = sum(
            (slope * own for slope, own in zip(point["covariates"], self._columns, strict=True)),
            0 * live,
        )
        if "sd_pair" in sd:
            prior_mean = prior_mean + sd["sd_pair"] * point["pairs"]
        # Each cell is measured from where the prior and the reports alone would put it.
        precision = live * 0 + sd["sd_cell"] ** -2
        pull = precision * prior_mean
        for index, own in enumerate(problem.evidence):
            weights = _weights(own, sd[f"sd_report_{index + 1}"])
            precision, pull = precision + weights, pull + weights * own.pattern
        spread = precision**-0.5
        offsets = spread * jnp.zeros(live.shape).at[live > 0].set(point["cells"])
        # The flows do not depend on the offsets' main effects, which get a density of their own.
        idle = offsets - self._interaction(offsets, jnp)
        typical = (spread**2 * live).sum() / live.sum()
        volume = (jnp.log(spread) * live).sum() - (idle**2).sum() / typical / 2
        volume -= self._is_basic.sum() * jnp.log(typical) / 2
        steps = np.minimum(problem.margin_sd, 0.3)[self._is_free] * point["margins"]
        margins = self._totals * jnp.exp(jnp.zeros(self._totals.shape).at[self._is_free].set(steps))
        logs, root = self._balance(self._main + pull / precision + offsets, margins)
        return sd, prior_mean, logs, volume + steps.sum() - 2 * _half_log_determinant(root)

    def _balance(self, logs: Any, margins: Any) -> tuple[Any, Any]:
        """Newton's method. Only its last step is differentiated, which is exact at the answer."""
        import jax
        import jax.numpy as jnp

        live, is_basic = self._problem.is_live, self._is_basic
        both = is_basic[:, :, None] & is_basic[:, None]

        def root_at(at: Any) -> Any:
            matrix = _effects_matrix(jnp.exp(at) * live, jnp)
            return jnp.linalg.cholesky(jnp.where(both, matrix, np.eye(is_basic.shape[1])))

        def shortfall(at: Any, wanted: Any) -> Any:
            return (wanted - _margins(jnp.exp(at) * live, jnp)) * is_basic

        def newton(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            shift, _, done = state
            step = _spread(_solve(root_at(fixed + shift), shortfall(fixed + shift, goal)))
            size = jnp.abs(step * live).max()
            return shift + step / jnp.maximum(size, 1), size, done + 1

        fixed, goal = jax.lax.stop_gradient((logs, margins))
        shift, size, _ = jax.lax.while_loop(
            lambda state: (state[1] > 1e-6) & (state[2] < _MOST_STEPS),
            newton,
            (jnp.zeros(live.shape), jnp.array(1.0), 0),
        )
        logs = (
            logs + shift + _spread(_solve(root_at(fixed + shift), shortfall(logs + shift, margins)))
        )
        return logs, root_at(logs) * jnp.where(size <= 1e-6, 1, jnp.nan)

    def _interaction(self, values: Any, xp: Any) -> Any:
        """What is left of the live cells once origin and destination effects are taken out."""
        live = self._problem.is_live
        effects = (self._inverse @ _margins(values * live, xp)[..., None])[..., 0]
        return (values - _spread(effects)) * live


def _independent(is_live: Floats, margin_sd: Floats, totals: Floats) -> Floats:
    """Margins that decide the rest. Those left out are the loosest and largest."""
    from scipy.sparse.csgraph import connected_components

    _, groups = connected_components(effects_matrix(is_live) > 0)
    is_basic = np.ones(len(totals), dtype=bool)
    order = np.lexsort((totals, margin_sd * np.maximum(totals, 1e-9)))
    is_basic[list({groups[index]: index for index in order}.values())] = False
    return is_basic


def _weights(evidence: ReportedFlows, sd: Any) -> Any:
    is_seen = np.isfinite(evidence.extra)
    return is_seen / (sd**2 + np.where(is_seen, evidence.extra, 0))


def _margins(flows: Any, xp: Any) -> Any:
    return xp.concatenate([flows.sum(axis=2), flows.sum(axis=1)], axis=1)


def _spread(effects: Any) -> Any:
    size = effects.shape[1] // 2
    return effects[:, :size, None] + effects[:, None, size:]


def _effects_matrix(weights: Any, xp: Any) -> Any:
    zeros = xp.zeros_like(weights)
    across = xp.block([[zeros, weights], [weights.swapaxes(1, 2), zeros]])
    return across + _margins(weights, xp)[..., None] * np.eye(across.shape[1])


def _solve(root: Any, values: Any) -> Any:
    from jax.scipy.linalg import cho_solve

    return cho_solve((root, True), values[..., None])[..., 0]


def _half_log_determinant(root: Any) -> Any:
    import jax.numpy as jnp

    return jnp.log(root.diagonal(0, 1, 2)).sum()
