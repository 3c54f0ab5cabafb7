"""The verb `fit`: fits and forecasts one component alone."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from popproj.config.loading import ConfigSource, load_config
from popproj.errors import ValidationLog
from popproj.execution.progress import Progress, open_progress
from popproj.forecasting.fit_components import fit_components
from popproj.forecasting.predicted_counts import PredictionJob, predict_chunk
from popproj.forecasting.rate_quantiles import RateQuantiles, add_age_bounds
from popproj.inputs.loading import load_inputs
from popproj.projection.resources import split_into_chunks
from popproj.store.blocks import ResultBlock
from popproj.store.jobs import finish_job, open_writer
from popproj.store.results import Results
from popproj.store.temporary_folder import choose_folder
from popproj.store.views import of_runs as views
from popproj.workflow.provenance import Provenance
from popproj.workflow.storing import (
    COMMON_TABLES,
    GROUP_TABLES,
    open_workers,
    store_chunks,
    store_fits,
)


def fit(
    config: ConfigSource,
    component: str,
    out: str | PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
    resume: bool = False,
) -> Results:
    """Fit and forecast one component alone, and store its rates and predicted counts.

    The model sees its table as it was recorded. For the rates of each trajectory, call `forecast`.

    Parameters
    ----------
    config
        The path of a TOML file, or the same settings as a dictionary. In a dictionary, a Polars,
        pandas, Arrow or DuckDB table may stand for any file.
    component
        `"fertility"`, `"mortality"`, `"internal_migration"`, `"immigration"` or `"emigration"`.
    out
        The folder for `results.duckdb`. Without one, the results are temporary, and last as long as
        the object that is returned.
    overrides
        Settings to change, such as `{"trajectories": 100, "mortality.model": "lee_carter"}`. A key
        with no dot is in `[projection]`.
    overwrite
        Whether earlier results in `out` may be replaced.
    progress
        `True` shows how far the work is. It may also be a function of the stage, the amount done
        and the total. By default nothing is printed.
    resume
        Whether to take up work that was stopped in `out`.

    Returns
    -------
    results
        The `Results`, with the tables `rates`, `predicted_counts`, `indicators` and `diagnostics`.

    Raises
    ------
    InputError
        If a setting or a table cannot be used. It lists every problem.

    Examples
    --------
    >>> import popproj
    >>> settings = {"trajectories": 10, "workers": 0}
    >>> results = popproj.fit("popproj-demo/projection.toml", "fertility", overrides=settings)
    >>> results.sql("SELECT DISTINCT indicator FROM indicators").item()
    'tfr'
    """
    with open_progress(progress) as progress:
        folder = choose_folder(out, resume)
        return _fit(config, component, folder, overrides, overwrite, progress, resume)


def _fit(
    config: ConfigSource,
    component: str,
    out: str | PathLike[str],
    overrides: Mapping[str, Any] | None,
    overwrite: bool,
    progress: Progress,
    resume: bool,
) -> Results:
    tables = ("predicted_counts", "indicators")
    inputs = load_inputs(load_config(config, overrides), project=False, only=component)
    has_groups = bool(inputs.history.groups)
    provenance = Provenance.of(inputs, "fit", ValidationLog(warnings=list(inputs.warnings)))
    if resume and finish_job(Path(out), overwrite, provenance.job):
        return Results(out)

    def describe(cells: pl.DataFrame) -> pl.DataFrame:
        basis = pl.lit(inputs.bases[component].name)
        return add_age_bounds(cells).with_columns(component=pl.lit(component), basis=basis)

    with open_writer(
        Path(out),
        (*tables, *COMMON_TABLES, *GROUP_TABLES * has_groups),
        overwrite,
        is_whole=True,
        has_groups=has_groups,
        job=provenance.job,
        resume=resume,
    ) as writer:
        rates = RateQuantiles(writer.scratch, writer.done)
        with open_workers(inputs, writer, None) as workers:
            fits = fit_components(inputs, workers, writer.scratch, progress)
            job = PredictionJob.of(fits[0], inputs)
            chunks = split_into_chunks(inputs.config, 3 * job.cell_years, writer.done + 1)
            predicted = workers.map_with(predict_chunk, workers.share(job), chunks)
            for chunk in store_chunks(chunks, predicted, writer, "Forecasting", progress):
                for counts in chunk.counts:
                    writer.append_block(
                        ResultBlock.of("predicted_counts", counts, "count"), describe
                    )
                for measure in chunk.indicators:
                    writer.append_block(ResultBlock.of("indicators", measure, "value"))
                rates.add(chunk.rates)
        writer.add_views([views.FAN])
        store_fits(writer, inputs, fits, rates, provenance, tables, progress)
    progress("Storing", 1, 1)
    return Results(out)
