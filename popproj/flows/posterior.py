"""The posterior density of McDonald's model of true flows, in variables that keep the margins.

Any table with given margins is exp(x) fitted proportionally to them, for some x with the table's
odds ratios. The sampler therefore moves x without constraint, and every draw meets the margins. The
change of variables from flows to odds ratios divides the density by det(A diag(flows) A'), where
the matrix A sums flows to a linearly independent set of margins.

Arrays are [stratum, origin, destination]. Margins are [stratum, departures and then arrivals]. `xp`
is NumPy or JAX's NumPy.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from popproj.demography.proportional import effects_matrix
from popproj.flows.margin_algebra import (
    add_effects,
    choose_basic_margins,
    effects_matrices,
    fit_log_flows,
    half_log_determinant,
    solve_cholesky,
    sum_margins,
)
from popproj.numerics.arrays import Floats

_COVARIATE_SD = 3.0


@dataclass(frozen=True)
class Scale:
    """A log-normal prior for a standard deviation of log flows.

    With z standard normal, the standard deviation is `median * exp(doubt * z)`.

    Parameters
    ----------
    median
        The prior's median. A standard deviation of 0.1 is an error of about 10% in a flow.
    doubt
        The standard deviation of the logarithm. With 0, the standard deviation is known to be
        `median`. With 0.35, it is within a factor of two of that with a probability of 95%.

    Examples
    --------
    A survey whose error is thought to be near 20%:

    >>> from popproj import flows
    >>> survey = flows.Report("survey.csv", error=flows.Scale(0.2, doubt=0.35))
    """

    median: float
    doubt: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.median < math.inf and 0 <= self.doubt < math.inf):
            raise ValueError("Give a positive median, and a doubt of at least 0")


class ReportedFlows(NamedTuple):
    """One reported table, as log flows.

    `extra_variance` is added to the variance of the report's error, and is infinite for a blank
    cell. `pattern` is the logs less their origin and destination effects. `is_earlier` says that
    the table is older than the margins.
    """

    logs: Floats
    extra_variance: Floats
    pattern: Floats
    is_earlier: bool


@dataclass(frozen=True)
class FlowData:
    """The data and priors of the model.

    `is_active` marks the cells that may be positive, and `start` is a table near the posterior's
    centre. `margin_sd` is 0 for an exact margin and infinite for an unknown one.
    """

    is_active: Floats
    start: Floats
    margins: Floats
    margin_sd: Floats
    reports: list[ReportedFlows]
    covariates: dict[str, Floats]
    scales: dict[str, Scale]


class FlowPosterior:
    """The log posterior density of the flows, over unconstrained variables.

    A point has `cells`, `margins`, `covariates` and `pairs`, and an entry for each unknown sd. The
    basic margins are a linearly independent set, which determines the rest. The free margins are
    the basic ones that are not exact.
    """

    def __init__(self, data: FlowData) -> None:
        self._data, active = data, data.is_active
        self._totals = sum_margins(data.start)
        is_inexact = data.margin_sd > 0
        self._is_basic: Any = np.array(
            [
                choose_basic_margins(*stratum)
                for stratum in zip(active, data.margin_sd, self._totals, strict=True)
            ]
        )
        self._is_free = self._is_basic & is_inexact
        self._effects_inverse = np.linalg.pinv(
            [effects_matrix(stratum) for stratum in active], hermitian=True
        )
        self._df = active.sum() - self._is_basic.sum()
        self._logs = np.log(np.where(active, data.start, 1))
        self._main_effects = self._logs - self._interaction(self._logs, np)
        self._covariates = [
            self._interaction(covariate * active, np) for covariate in data.covariates.values()
        ]

    def initial_point(self) -> dict[str, Floats]:
        data = self._data
        start: dict[str, Floats] = {
            name: np.zeros(()) for name, scale in data.scales.items() if scale.doubt
        }
        start["cells"] = np.zeros(int(data.is_active.sum()))
        start["margins"] = np.zeros(int(self._is_free.sum()))
        start["covariates"] = np.zeros(len(data.covariates))
        start["pairs"] = np.zeros(data.is_active.shape[1:] if "sd_pair" in data.scales else 0)
        return start

    def log_density(self, point: dict[str, Any]) -> Any:
        """Return the log density at a point, up to a constant."""
        import jax.numpy as jnp

        data = self._data
        sd, prior_mean, logs, log_jacobian = self._transform(point)
        standard_normal = sorted(point.keys() - {"cells", "margins", "covariates"})
        total = log_jacobian - sum((point[name] ** 2).sum() for name in standard_normal) / 2
        total -= ((point["covariates"] / _COVARIATE_SD) ** 2).sum() / 2
        deviation = self._interaction(logs - prior_mean, jnp)
        total -= (deviation**2).sum() / sd["sd_cell"] ** 2 / 2 + self._df * jnp.log(sd["sd_cell"])
        for index, report in enumerate(data.reports):
            weights = _report_precisions(report, sd[f"sd_report_{index + 1}"])
            errors = report.logs - logs
            total += (jnp.log(jnp.where(weights > 0, weights, 1)) - weights * errors**2).sum() / 2
            if report.is_earlier:
                # The report's origin and destination effects are integrated out, with a wide prior.
                matrix = effects_matrices(weights, jnp) + 1e-2 * np.eye(2 * logs.shape[1])
                cholesky, sums = jnp.linalg.cholesky(matrix), sum_margins(weights * errors, jnp)
                total += (sums * solve_cholesky(cholesky, sums)).sum() / 2 - half_log_determinant(
                    cholesky
                )
        is_seen = np.isfinite(data.margin_sd) & (data.margin_sd > 0) & (data.margins > 0)
        implied_margins = sum_margins(jnp.exp(logs) * data.is_active, jnp)[is_seen]
        margin_errors = jnp.log(implied_margins / data.margins[is_seen]) / data.margin_sd[is_seen]
        total -= (margin_errors**2).sum() / 2
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def to_reported_values(self, point: dict[str, Any]) -> dict[str, Any]:
        """Convert a point to the flows, the unknown sds and the covariates' effects."""
        import jax.numpy as jnp

        sd, _, logs, _ = self._transform(point)
        unknown = {name: sd[name] for name, scale in self._data.scales.items() if scale.doubt}
        slopes = {
            f"effect_{name}": point["covariates"][index]
            for index, name in enumerate(self._data.covariates)
        }
        return {"flow": jnp.exp(logs) * self._data.is_active, **unknown, **slopes}

    def _transform(self, point: dict[str, Any]) -> tuple[dict[str, Any], Any, Any, Any]:
        """Map a point to the sds, the prior mean of the interactions, and the log flows.

        The fourth result is the log Jacobian of the map, plus the log density of the variables that
        do not affect the flows.
        """
        import jax.numpy as jnp

        data, active = self._data, self._data.is_active
        sd = {
            name: scale.median * jnp.exp(scale.doubt * point.get(name, 0.0))
            for name, scale in data.scales.items()
        }
        prior_mean = sum(
            (
                slope * covariate
                for slope, covariate in zip(point["covariates"], self._covariates, strict=True)
            ),
            0 * active,
        )
        if "sd_pair" in sd:
            prior_mean = prior_mean + sd["sd_pair"] * point["pairs"]
        # Each cell is standardised by its mean and sd given only the prior and the reports.
        precision = active * 0 + sd["sd_cell"] ** -2
        weighted_sum = precision * prior_mean
        for index, report in enumerate(data.reports):
            weights = _report_precisions(report, sd[f"sd_report_{index + 1}"])
            precision, weighted_sum = precision + weights, weighted_sum + weights * report.pattern
        conditional_sd = precision**-0.5
        offsets = conditional_sd * jnp.zeros(active.shape).at[active > 0].set(point["cells"])
        # The offsets' main effects do not affect the flows, so they need a density of their own.
        effects = offsets - self._interaction(offsets, jnp)
        variance = (conditional_sd**2 * active).sum() / active.sum()
        log_jacobian = (jnp.log(conditional_sd) * active).sum() - (effects**2).sum() / variance / 2
        log_jacobian -= self._is_basic.sum() * jnp.log(variance) / 2
        shifts = np.minimum(data.margin_sd, 0.3)[self._is_free] * point["margins"]
        margins = self._totals * jnp.exp(
            jnp.zeros(self._totals.shape).at[self._is_free].set(shifts)
        )
        unfitted = self._main_effects + weighted_sum / precision + offsets
        logs, cholesky = fit_log_flows(unfitted, margins, active, self._is_basic)
        log_jacobian = log_jacobian + shifts.sum() - 2 * half_log_determinant(cholesky)
        return sd, prior_mean, logs, log_jacobian

    def _interaction(self, values: Any, xp: Any) -> Any:
        """Remove the least-squares origin and destination effects from the active cells."""
        active = self._data.is_active
        effects = (self._effects_inverse @ sum_margins(values * active, xp)[..., None])[..., 0]
        return (values - add_effects(effects)) * active


def _report_precisions(report: ReportedFlows, sd: Any) -> Any:
    """Return the precision of each reported log flow, which is 0 for a blank cell."""
    is_seen = np.isfinite(report.extra_variance)
    return is_seen / (sd**2 + np.where(is_seen, report.extra_variance, 0))
