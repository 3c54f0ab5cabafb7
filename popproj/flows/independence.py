"""Fits quasi-independence, and fits tables to their margins.

Under quasi-independence, each possible flow is an origin effect times a destination effect.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import chdtrc, xlogy

from popproj.demography.proportional import additive_fit, effects_matrix, fit_margins
from popproj.errors import ValidationLog, refuse
from popproj.flows.layout import Layout, Pairs, read_flows, read_margins, reconcile_margins
from popproj.flows.margin_algebra import sum_margins
from popproj.numerics.arrays import Floats, ratio

_MAX_ITERATIONS = 20_000


@dataclass(frozen=True)
class QuasiIndependence:
    """A fit of quasi-independence with its test, as `quasi_independence` returns it.

    Attributes
    ----------
    cells
        A frame with one row for each possible flow. It has any strata, `origin`, `destination`,
        `count`, `fitted` and `adjusted_residual`. If the model holds, the adjusted residuals are
        about standard normal.
    deviance
        The likelihood-ratio statistic G², summed over the strata.
    df
        Its degrees of freedom, summed over the strata.
    p_value
        The probability of so large a deviance if the model holds. It is None if `df` is 0.
    warnings
        Messages about the input, such as absent rows that were taken as zero.

    Examples
    --------
    >>> import polars as pl
    >>> from popproj import flows
    >>> moves = pl.DataFrame(
    ...     {"origin": [*"AABBCC"], "destination": [*"BCACAB"], "count": [18, 5, 7, 13, 9, 6]}
    ... )
    >>> test = flows.quasi_independence(moves)
    >>> test.cells["fitted"].round(1).to_list()
    [14.7, 8.3, 10.3, 9.7, 5.7, 9.3]
    """

    cells: pl.DataFrame
    deviance: float
    df: int
    p_value: float | None
    warnings: list[str]


@dataclass(frozen=True)
class Balanced:
    """A table of flows that has been fitted to given margins, as `from_margins` returns it.

    Attributes
    ----------
    cells
        A frame with one row for each possible flow. It has any strata, `origin`, `destination`
        and the fitted `count`.
    warnings
        Messages about the input, such as margins that had to be scaled to agree.

    Examples
    --------
    >>> import polars as pl
    >>> from popproj import flows
    >>> margins = pl.DataFrame(
    ...     {"region": [*"ABC"], "internal_out": [23, 18, 15], "internal_in": [14, 23, 19]}
    ... )
    >>> table = flows.from_margins(margins)
    >>> table.cells.columns
    ['origin', 'destination', 'count']
    >>> round(table.cells["count"].sum()), table.warnings
    (56, [])
    """

    cells: pl.DataFrame
    warnings: list[str]


def quasi_independence(
    flows: Any, *, diagonal: bool = False, zeros: Pairs = ()
) -> QuasiIndependence:
    """Fit and test the model in which a mover's destination does not depend on their origin.

    Each possible flow is Poisson, with a mean that is an effect of its origin times an effect of
    its destination. Large residuals show the pairs of regions that exchange more movers than that.

    Parameters
    ----------
    flows
        A frame or a file with `origin`, `destination` and `count`. Any further columns, such as
        sex, are strata, and each stratum is fitted alone. An absent row is taken as zero. A blank
        count is left out of the fit, and is predicted.
    diagonal
        Whether moves within a region are part of the table. By default they are left out.
    zeros
        Pairs of origin and destination between which nobody can move, such as `[("A", "B")]`.

    Returns
    -------
    QuasiIndependence
        The fitted flows, their residuals and the test.

    Examples
    --------
    >>> import polars as pl
    >>> from popproj import flows
    >>> moves = pl.DataFrame(
    ...     {"origin": [*"AABBCC"], "destination": [*"BCACAB"], "count": [18, 5, 7, 13, 9, 6]}
    ... )
    >>> test = flows.quasi_independence(moves)
    >>> round(test.deviance, 2), test.df, round(test.p_value, 2)
    (7.54, 1, 0.01)
    """
    log = ValidationLog()
    table = read_flows(flows, log)
    layout = Layout.of(table, diagonal, zeros)
    counts = layout.arrange_flows(table, log)
    fitted, residuals, df = zip(
        *(_fit_stratum(stratum, layout.is_possible) for stratum in counts), strict=True
    )
    means, observed = np.array(fitted), np.where(layout.is_possible, np.nan_to_num(counts), 0)
    deviance = max(2 * float(xlogy(observed, ratio(observed, means, 1.0)).sum()), 0.0)
    return QuasiIndependence(
        layout.to_frame(count=counts, fitted=means, adjusted_residual=np.array(residuals)),
        deviance,
        sum(df),
        float(chdtrc(sum(df), deviance)) if sum(df) else None,
        log.warnings,
    )


def _fit_stratum(counts: Floats, is_possible: Floats) -> tuple[Floats, Floats, int]:
    """Return one stratum's fitted flows, adjusted residuals and degrees of freedom."""
    is_used = is_possible * np.isfinite(counts)
    observed = np.nan_to_num(counts) * is_used
    means = fit_margins(is_used, observed.sum(axis=1), observed.sum(axis=0), _MAX_ITERATIONS)
    # A region with no flows is fitted exactly by zeros, and brings no degrees of freedom.
    is_active = (means > 0).astype(float)
    df = int(is_active.sum() - np.linalg.matrix_rank(effects_matrix(is_active)))
    inverse, size = np.linalg.pinv(effects_matrix(means), hermitian=True, rcond=1e-13), len(counts)
    variances = inverse.diagonal()
    leverage = means * (variances[:size, None] + variances[size:] + 2 * inverse[:size, size:])
    residual_sd = np.sqrt(np.where(leverage < 1 - 1e-8, means * (1 - leverage), 0))
    predicted = np.exp(additive_fit(np.log(np.where(is_active, means, 1)), is_active))
    predicted *= np.outer(is_active.any(axis=1), is_active.any(axis=0))
    return np.where(is_used, means, predicted), ratio(observed - means, residual_sd, np.nan), df


def from_margins(
    margins: Any, seed: Any = None, *, diagonal: bool = False, zeros: Pairs = ()
) -> Balanced:
    """Estimate a table of flows from its margins, by iterative proportional fitting.

    Parameters
    ----------
    margins
        A frame or a file with `region`, `internal_out` and `internal_in`. Any further columns are
        strata. If departures and arrivals have different sums, both are scaled to the mean of the
        two, with a warning.
    seed
        A frame or a file with `origin`, `destination` and `count`, such as an older census table.
        The result keeps its odds ratios and its zeros. Without one, the result is
        quasi-independent.
    diagonal
        Whether moves within a region are part of the table. By default they are left out.
    zeros
        Pairs of origin and destination between which nobody can move, such as `[("A", "B")]`.

    Returns
    -------
    Balanced
        The table that has these margins.

    Raises
    ------
    InputError
        If a margin or a count of the seed is blank, or if no table can have these margins.

    Examples
    --------
    Bring an older table up to date with this year's totals:

    >>> import polars as pl
    >>> from popproj import flows
    >>> moves = pl.DataFrame(
    ...     {"origin": [*"AABBCC"], "destination": [*"BCACAB"], "count": [18, 5, 11, 9, 2, 6]}
    ... )
    >>> margins = pl.DataFrame(
    ...     {"region": [*"ABC"], "internal_out": [23, 18, 15], "internal_in": [14, 23, 19]}
    ... )
    >>> flows.from_margins(margins, seed=moves).cells["count"].round(1).to_list()
    [13.6, 9.4, 8.4, 9.6, 5.6, 9.4]
    """
    log = ValidationLog()
    table = read_margins(margins, log)
    layout = Layout.of(table, diagonal, zeros)
    totals = layout.arrange_margins(table, log)
    if np.isnan(totals).any():
        raise refuse(table.source, "a total is blank or absent", "Give it, or use `estimate`")
    pattern = np.ones((len(totals), 1, 1)) * layout.is_possible
    if seed is not None:
        seed = read_flows(seed, log)
        pattern = np.where(pattern > 0, layout.arrange_flows(seed, log), 0)
        if np.isnan(pattern).any():
            rows = seed.rows_where(pl.col("count").is_null())
            raise refuse(seed.source, "a count is blank", "Give it, or use `estimate`", rows)
    flows = balance_flows(pattern, reconcile_margins(totals, layout, log), layout)
    return Balanced(layout.to_frame(count=flows), log.warnings)


def balance_flows(pattern: Floats, margins: Floats, layout: Layout) -> Floats:
    """Scale `pattern` to the margins, and refuse margins that no such table can have."""
    leaving, arriving = np.split(margins, 2, axis=1)
    flows = fit_margins(pattern, leaving, arriving, _MAX_ITERATIONS)
    gaps = np.abs(sum_margins(flows) - margins)
    shares = ratio(gaps, margins)
    if shares.max() > 1e-3:
        stratum, place = np.unravel_index(shares.argmax(), shares.shape)
        side, region = divmod(int(place), len(layout.regions))
        fault = (
            f"no table has these totals{layout.describe_stratum(int(stratum))}: the "
            f"{('departures', 'arrivals')[side]} of {layout.regions[region]!r} are missed by "
            f"{gaps[stratum, place]:,.1f}"
        )
        remedy = "Correct them, or allow more cells: one region cannot send more than the rest take"
        raise refuse(layout.source, fault, remedy)
    return flows
