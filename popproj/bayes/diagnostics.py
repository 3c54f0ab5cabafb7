"""Rank-normalised R-hat and effective sample sizes."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from popproj.arrays import Floats


def diagnose(draws: Mapping[str, Floats]) -> pl.DataFrame:
    """One row for each parameter, from its draws [chain, draw]."""
    from arviz_stats.base import array_stats  # Slow to import.

    rows = [
        {
            "parameter": name,
            "mean": float(values.mean()),
            "sd": float(values.std(ddof=1)),
            "rhat": float(array_stats.rhat(values)),
            "ess_bulk": float(array_stats.ess(values, method="bulk")),
            "ess_tail": float(array_stats.ess(values, method="tail", prob=(0.05, 0.95))),
        }
        for name, values in draws.items()
    ]
    # Chains that never moved have no R-hat, and must not pass for converged.
    return pl.DataFrame(rows).with_columns(
        pl.col("rhat").fill_nan(np.inf), pl.col("ess_bulk", "ess_tail").fill_nan(0)
    )


def least_converged(draws: Floats) -> int:
    """The parameter of [chain, draw, parameter] whose half chains disagree most."""
    chains, length, size = draws.shape
    halves = draws[:, : length // 2 * 2].reshape(2 * chains, length // 2, size)
    return int(
        np.argmax(halves.mean(axis=1).var(axis=0) / (halves.var(axis=1).mean(axis=0) + 1e-300))
    )
