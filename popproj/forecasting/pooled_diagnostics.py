"""Puts the diagnostics of a component's fits into the rows of the table `diagnostics`."""

import polars as pl

from popproj.components.contract import Fit, SampledFit
from popproj.errors import listing, refuse
from popproj.forecasting.fit_summary import FitSummary
from popproj.tables.result_schemas import RESULTS

_DIAGNOSTICS = {name: column.dtype.type for name, column in RESULTS["diagnostics"].columns.items()}


def complete_diagnostics(
    fit: Fit | None, summary: FitSummary, table: str, label: str, prefix: str = ""
) -> pl.DataFrame | None:
    """One fit's diagnostics, with the optional columns that it lacks taken from its summary.

    The dispersion is that of `table`. `label` names the model in an error, and `prefix` goes before
    each parameter's name.
    """
    frame = fit.diagnostics if isinstance(fit, SampledFit) else None
    if frame is None and (frame := summary.diagnostics) is None:
        return None
    needed = ["parameter", "mean", "sd", "rhat", "ess_bulk", "ess_tail"]
    if not isinstance(frame, pl.DataFrame) or {*needed} - {*frame.columns}:
        raise refuse(label, "its diagnostics lack a column", f"Give {listing(needed)}")
    dispersion = summary.dispersion_of(table)
    divergences, draws = summary.transitions or (None, None)
    optional = {
        "method": "exact",
        "divergences": divergences,
        "draws": draws,
        "dispersion": dispersion.factor if dispersion else None,
    }
    return frame.with_columns(parameter=prefix + pl.col("parameter")).with_columns(
        pl.lit(value, _DIAGNOSTICS[name]).alias(name)
        for name, value in optional.items()
        if name not in frame.columns
    )


def pool_diagnostics(frames: list[pl.DataFrame], component: str) -> pl.DataFrame:
    """Give each parameter one row, from its rows in the fits of all imputations.

    Means and sds are of the pooled draws. R-hat and ESS are the worst of any fit. Transitions are
    added up, and the dispersion is the mean.
    """
    if not frames:
        return pl.DataFrame(schema=_DIAGNOSTICS)
    pooled = (
        pl.concat(frames, how="diagonal_relaxed")
        .group_by("parameter", maintain_order=True)
        .agg(
            pl.col("mean", "dispersion").mean(),
            (pl.col("sd").pow(2).mean() + pl.col("mean").var(ddof=0)).sqrt(),
            pl.col("rhat").max(),
            pl.col("ess_bulk", "ess_tail").min(),
            pl.col("method").first(),
            *(
                pl.when(pl.col(name).count() > 0).then(pl.col(name).sum())
                for name in ("divergences", "draws")
            ),
            component=pl.lit(component),
        )
    )
    return pooled.select(pl.col(name).cast(dtype) for name, dtype in _DIAGNOSTICS.items())
