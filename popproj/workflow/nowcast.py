"""The nowcast of one series, stored as results."""

from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from popproj import dlm
from popproj.dlm.fitting import Method
from popproj.dlm.series import Series
from popproj.errors import ValidationLog, refuse
from popproj.numerics.sampling import Sampling
from popproj.store.results import Results
from popproj.store.temporary_folder import choose_folder
from popproj.store.writing import open_writer
from popproj.workflow.provenance import Provenance

_MAX_MONTHS = 600


def nowcast(
    series: Any,
    out: str | PathLike[str] | None = None,
    *,
    model: str | dlm.Dlm = "dlm2",
    until: str | None = None,
    months: int = 18,
    method: Method = "ml",
    evaluate: tuple[str, str] | None = None,
    trajectories: int = 1000,
    seed: int = 1,
    overwrite: bool = False,
) -> Results:
    """Forecast a monthly or quarterly series from `until`, and store it in `out/results.duckdb`.

    `evaluate` names the first and last origin of a rolling evaluation. Without `out`, the results
    are temporary.
    """
    if not (0 < months <= _MAX_MONTHS and trajectories > 0):
        fault = f"{months} months of {trajectories} trajectories cannot be drawn"
        raise refuse("the options", fault, f"Give 1 to {_MAX_MONTHS} months, and 1 or more")
    whole, out = Series.read(series), choose_folder(out)
    periods = -(-months * whole.frequency // 12)
    tables = ("forecast", "annual_totals", "trend", "diagnostics", "evaluation", "run")
    with open_writer(Path(out), tables, overwrite) as writer:
        fitted = dlm.fit(whole, model, until=until, method=method, sampling=Sampling(seed))
        writer.append("forecast", fitted.simulate(periods, trajectories, seed))
        writer.append("annual_totals", fitted.annual_totals(periods, trajectories, seed))
        writer.append("trend", fitted.smoothed())
        writer.append("diagnostics", fitted.parameters)
        warnings = [*whole.warnings, *fitted.sampling_warnings()]
        if evaluate:
            horizons = [ahead * whole.frequency // 12 for ahead in (6, 12, 18)]
            scores = dlm.evaluate(whole, model, *evaluate, horizons)
            writer.append(
                "evaluation", scores.with_columns(pl.col("horizon") * 12 // whole.frequency)
            )
        settings = {"series": whole.source, "model": str(model), "months": months, "method": method}
        settings |= {"until": whole.label(fitted.series.stop - 1), "trajectories": trajectories}
        hashes = {"series": whole.sha256}
        writer.append(
            "run",
            Provenance(
                "nowcast", seed, {"nowcast": settings}, hashes, ValidationLog(warnings=warnings)
            ).row(),
        )
    return Results(out)
