"""Rank-normalised R-hat and effective sample sizes."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from popproj.arrays import Floats


def describe(draws: Mapping[str, Floats]) -> pl.DataFrame:
    """One row for each parameter, with no measures of convergence."""
    rows = [(name, values.mean(), values.std(ddof=1)) for name, values in draws.items()]
    frame = pl.DataFrame(rows, schema=["parameter", "mean", "sd"], orient="row")
    return frame.with_columns(
        **dict.fromkeys(("rhat", "ess_bulk", "ess_tail"), pl.lit(None, pl.Float64))
    )


def diagnose(draws: Mapping[str, Floats]) -> pl.DataFrame:
    """One row for each parameter, from its draws [chain, draw]."""
    from arviz_stats.base import array_stats  # Slow to import.

    rhat = [array_stats.rhat(own) for own in draws.values()]
    bulk = [array_stats.ess(own, method="bulk") for own in draws.values()]
    tail = [array_stats.ess(own, method="tail", prob=(0.05, 0.95)) for own in draws.values()]
    # Chains that never moved have no R-hat, and must not pass for converged.
    return describe(draws).with_columns(
        rhat=np.nan_to_num(rhat, nan=np.inf),
        ess_bulk=np.nan_to_num(bulk),
        ess_tail=np.nan_to_num(tail),
    )


def least_converged(draws: Floats) -> int:
    """The parameter of [chain, draw, parameter] that moves least for its spread over all chains.

    Choosing by R-hat itself would pick the unluckiest of thousands, however well they all mix.
    """
    jumps = np.square(np.diff(draws, axis=1)).mean(axis=(0, 1))
    return int(np.argmin(jumps / (draws.var(axis=(0, 1)) + 1e-300)))
