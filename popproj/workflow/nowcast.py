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
from popproj.store.jobs import open_writer
from popproj.store.results import Results
from popproj.store.temporary_folder import choose_folder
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
    """Forecast a monthly or quarterly series, and its annual totals.

    Parameters
    ----------
    series
        A file or a frame of year, month or quarter, and count.
    out
        The folder for `results.duckdb`. Without one, the results are temporary, and last as long as
        the object that is returned.
    model
        `"dlm2"`, `"dlm1"`, or a model that you add up from the parts in `popproj.dlm`.
    until
        The last period to use, such as `"2017-03"`. By default, the last in the table.
    months
        How far to forecast.
    method
        `"ml"` for maximum likelihood, or `"bayes"` to sample the parameters too.
    evaluate
        The first and last period from which to test forecasts, such as `("2016-03", "2018-03")`.
    trajectories
        How many paths to draw.
    seed
        The seed of all random numbers.
    overwrite
        Whether earlier results in `out` may be replaced.

    Returns
    -------
    results
        The `Results`, with the tables `forecast`, `annual_totals`, `trend`, `diagnostics` and
        `evaluation`.

    Examples
    --------
    >>> import polars as pl
    >>> import popproj
    >>> months = pl.int_range(96, eager=True)
    >>> moves = pl.DataFrame({"year": 2017 + months // 12, "month": months % 12 + 1})
    >>> moves = moves.with_columns(count=1000 + 2 * months + 30 * (months % 12) + months**2 % 37)
    >>> results = popproj.nowcast(moves, months=12, trajectories=100)
    >>> results.sql("SELECT year, count(*) FROM forecast GROUP BY year").rows()
    [(2025, 1200)]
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
