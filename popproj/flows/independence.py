"""Quasi-independence: a flow is its origin's push times its destination's pull."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import chdtrc, xlogy

from popproj.demography.proportional import additive_fit, effects_matrix, fit_margins
from popproj.errors import ValidationLog, refuse
from popproj.flows.layout import Layout, Pairs, read_flows, read_margins, reconciled
from popproj.numerics.arrays import Floats, ratio

_ROUNDS = 20_000


@dataclass(frozen=True)
class QuasiIndependence:
    """`cells` has count, fitted and adjusted_residual. With strata, each is fitted alone and the
    deviances and degrees of freedom are added up. `p_value` is None if there are no degrees."""

    cells: pl.DataFrame
    deviance: float
    df: int
    p_value: float | None
    warnings: list[str]


@dataclass(frozen=True)
class Balanced:
    """`cells` has the fitted flows in `count`."""

    cells: pl.DataFrame
    warnings: list[str]


def quasi_independence(
    flows: Any, *, diagonal: bool = False, zeros: Pairs = ()
) -> QuasiIndependence:
    """Fit a table of origin, destination and count. Any further columns are strata.

    The cells named in `zeros` are left out, and so is the diagonal unless `diagonal`. A blank
    count is left out too, and is predicted.
    """
    log = ValidationLog()
    table = read_flows(flows, log)
    layout = Layout.of(table, diagonal, zeros)
    counts = layout.flows(table, log)
    fitted, residuals, df = zip(*(_fit(own, layout.is_possible) for own in counts), strict=True)
    means, seen = np.array(fitted), np.where(layout.is_possible, np.nan_to_num(counts), 0)
    deviance = max(2 * float(xlogy(seen, ratio(seen, means, 1.0)).sum()), 0.0)
    return QuasiIndependence(
        layout.frame(count=counts, fitted=means, adjusted_residual=np.array(residuals)),
        deviance,
        sum(df),
        float(chdtrc(sum(df), deviance)) if sum(df) else None,
        log.warnings,
    )


def _fit(counts: Floats, is_possible: Floats) -> tuple[Floats, Floats, int]:
    used = is_possible * np.isfinite(counts)
    seen = np.nan_to_num(counts) * used
    means = fit_margins(used, seen.sum(axis=1), seen.sum(axis=0), _ROUNDS)
    # A region with no flows is fitted exactly by zeros, and brings no degrees of freedom.
    is_live = (means > 0).astype(float)
    df = int(is_live.sum() - np.linalg.matrix_rank(effects_matrix(is_live)))
    inverse, size = np.linalg.pinv(effects_matrix(means), hermitian=True, rcond=1e-13), len(counts)
    variances = inverse.diagonal()
    leverage = means * (variances[:size, None] + variances[size:] + 2 * inverse[:size, size:])
    spread = np.sqrt(np.where(leverage < 1 - 1e-8, means * (1 - leverage), 0))
    predicted = np.exp(additive_fit(np.log(np.where(is_live, means, 1)), is_live))
    predicted *= np.outer(is_live.any(axis=1), is_live.any(axis=0))
    return np.where(used, means, predicted), ratio(seen - means, spread, np.nan), df


def from_margins(
    margins: Any, seed: Any = None, *, diagonal: bool = False, zeros: Pairs = ()
) -> Balanced:
    """The table with these totals (region, internal_out, internal_in) and the seed's odds ratios.

    Without a seed it is quasi-independent. A zero in the seed stays zero.
    """
    log = ValidationLog()
    table = read_margins(margins, log)
    layout = Layout.of(table, diagonal, zeros)
    totals = layout.margins(table, log)
    if np.isnan(totals).any():
        raise refuse(table.source, "a total is blank or absent", "Give it, or use `estimate`")
    pattern = np.ones((len(totals), 1, 1)) * layout.is_possible
    if seed is not None:
        seed = read_flows(seed, log)
        pattern = np.where(pattern > 0, layout.flows(seed, log), 0)
        if np.isnan(pattern).any():
            rows = seed.rows_where(pl.col("count").is_null())
            raise refuse(seed.source, "a count is blank", "Give it, or use `estimate`", rows)
    flows = balanced(pattern, reconciled(totals, layout, log), layout)
    return Balanced(layout.frame(count=flows), log.warnings)


def balanced(pattern: Floats, margins: Floats, layout: Layout) -> Floats:
    """Refuses margins that no table with this pattern has."""
    leaving, arriving = np.split(margins, 2, axis=1)
    flows = fit_margins(pattern, leaving, arriving, _ROUNDS)
    misses = np.abs(np.hstack([flows.sum(axis=2), flows.sum(axis=1)]) - margins)
    shares = ratio(misses, margins)
    if shares.max() > 1e-3:
        stratum, place = np.unravel_index(shares.argmax(), shares.shape)
        side, region = divmod(int(place), len(layout.regions))
        fault = (
            f"no table has these totals{layout.stratum(int(stratum))}: the "
            f"{('departures', 'arrivals')[side]} of {layout.regions[region]!r} are missed by "
            f"{misses[stratum, place]:,.1f}"
        )
        remedy = "Correct them, or allow more cells: one region cannot send more than the rest take"
        raise refuse(layout.source, fault, remedy)
    return flows
