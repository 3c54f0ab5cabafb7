"""Convergence diagnostics: rank-normalised R-hat, effective sample sizes (ESS), divergences."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import Arrays, Sampling

_COLUMNS = ("parameter", "mean", "sd", "rhat", "ess_bulk", "ess_tail")
_RHAT_LIMIT = 1.05
_ESS_LIMIT = 100
# Shares of divergent transitions: from the first they may matter, and from the second they do.
NOTABLE_DIVERGENCES, _SEVERE_DIVERGENCES = 0.01, 0.1
_REMEDY = "give its scales narrower priors, or choose a simpler model"


class Transitions(NamedTuple):
    """How many transitions diverged after warm-up, and how many there were, in all chains."""

    divergences: int
    draws: int

    def add_to(self, diagnostics: pl.DataFrame) -> pl.DataFrame:
        """Put both counts in every row of a table of diagnostics."""
        return diagnostics.with_columns(
            divergences=pl.lit(self.divergences, pl.Int32), draws=pl.lit(self.draws, pl.Int32)
        )


def describe(draws: Mapping[str, Floats]) -> pl.DataFrame:
    """Tabulate each parameter's mean and sd, leaving the convergence columns null."""
    rows = [(name, values.mean(), values.std(ddof=1)) for name, values in draws.items()]
    frame = pl.DataFrame(rows, schema=["parameter", "mean", "sd"], orient="row")
    return frame.with_columns(
        **dict.fromkeys(("rhat", "ess_bulk", "ess_tail"), pl.lit(None, pl.Float64))
    )


def diagnose(draws: Mapping[str, Floats]) -> pl.DataFrame:
    """Tabulate each parameter's mean, sd, R-hat and ESS, from its draws [chain, draw]."""
    from arviz_stats.base import array_stats  # Slow to import.

    rhat = [array_stats.rhat(values) for values in draws.values()]
    bulk = [array_stats.ess(values, method="bulk") for values in draws.values()]
    tail = [array_stats.ess(values, method="tail", prob=(0.05, 0.95)) for values in draws.values()]
    # Chains that never moved have no R-hat, and must not pass for converged.
    return describe(draws).with_columns(
        rhat=np.nan_to_num(rhat, nan=np.inf),
        ess_bulk=np.nan_to_num(bulk),
        ess_tail=np.nan_to_num(tail),
    )


def least_converged(draws: Floats) -> int:
    """The index of the parameter that mixes most slowly, given draws [chain, draw, parameter].

    That is the one whose mean squared jump is smallest relative to its variance over all chains.
    The largest R-hat of thousands would be high by chance, however well they all mix.
    """
    mean_squared_jumps = np.square(np.diff(draws, axis=1)).mean(axis=(0, 1))
    return int(np.argmin(mean_squared_jumps / (draws.var(axis=(0, 1)) + 1e-300)))


def shortfall(diagnostics: pl.DataFrame, sampling: Sampling) -> float:
    """The approximate factor by which the chains must lengthen to meet the sampling targets.

    Both R-hat - 1 and 1 / ESS fall as 1 / length. But the largest R-hat is partly bad luck, so only
    the root of its excess counts.
    """
    rhat, ess = diagnostics["rhat"].to_numpy(), diagnostics["ess_bulk"].to_numpy()
    return float(
        max(
            np.sqrt(max(rhat.max() - 1, 0) / np.float64(sampling.target_rhat - 1)),
            sampling.target_ess / max(ess.min(), 1),
        )
    )


def convergence_warning(subject: str, rows: pl.DataFrame, remedy: str = _REMEDY) -> list[str]:
    """Warn of chains that disagree, and of any divergences, for which `remedy` is the advice."""
    return [*_mixing_warning(subject, rows), *_divergence_warning(subject, rows, remedy)]


def _divergence_warning(subject: str, rows: pl.DataFrame, remedy: str) -> list[str]:
    if "divergences" not in rows.columns or not rows["divergences"].max():
        return []
    worst = rows.sort("divergences", nulls_last=True, descending=True).row(0, named=True)
    count, draws = worst["divergences"], worst.get("draws")
    finding = f"{subject} had {count:,} divergent transition{'s' * (count > 1)}"
    finding += f" in {draws:,}" if draws else ""
    if draws and count < NOTABLE_DIVERGENCES * draws:
        return [f"{finding}. So few seldom matter: to be sure, compare a run with another seed."]
    if draws and count >= _SEVERE_DIVERGENCES * draws:
        return [
            f"NOT CONVERGED: {finding}, so part of its posterior is probably missing. "
            f"Do not publish these results: {remedy}."
        ]
    return [f"{finding}, so its intervals may be too narrow. To avoid them, {remedy}."]


def _mixing_warning(subject: str, rows: pl.DataFrame) -> list[str]:
    rhat = rows["rhat"].fill_nan(np.inf).fill_null(0).to_numpy()
    ess = rows["ess_bulk"].fill_null(np.inf).to_numpy()
    if rhat.max(initial=0) <= _RHAT_LIMIT and ess.min(initial=np.inf) >= _ESS_LIMIT:
        return []
    return [
        f"NOT CONVERGED: {subject} has an R-hat of {rhat.max():.3f} "
        f"({rows['parameter'][int(rhat.argmax())]}) and an effective sample of "
        f"{ess.min():.0f}. Do not publish these results: raise max_draws in [sampling]."
    ]


def as_arrays(diagnostics: pl.DataFrame) -> Arrays:
    """Convert a table of diagnostics to arrays, for a saved fit."""
    columns = {name: diagnostics[name].to_numpy() for name in _COLUMNS}
    return {**columns, "parameter": columns["parameter"].astype(str)}


def from_arrays(saved: Arrays, method: str) -> pl.DataFrame:
    """Rebuild the table of diagnostics from a saved fit, with a column for the method."""
    columns = pl.DataFrame({name: saved[name] for name in _COLUMNS}, nan_to_null=True)
    return columns.with_columns(method=pl.lit(method))
