"""The verb `run`: fits, projects, stores and reports."""

from collections.abc import Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from popproj.config.loading import ConfigSource, load_config
from popproj.engine.cohorts import MOST_DENSE_REGIONS
from popproj.execution.progress import Progress, open_progress
from popproj.execution.workers import Workers
from popproj.forecasting.rate_quantiles import RateQuantiles
from popproj.forecasting.rate_samples import count_sampled
from popproj.projection.compiling import compiling_loops
from popproj.projection.job import ProjectionJob
from popproj.projection.resources import cell_years, check_limits, split_into_chunks
from popproj.store.folder import unfinished_bytes
from popproj.store.jobs import finish_job, open_writer
from popproj.store.layout import REPORT_NAME
from popproj.store.results import Results
from popproj.store.temporary_folder import choose_folder
from popproj.store.views import of_runs as views
from popproj.store.views.of_detail import list_detail_macros
from popproj.store.views.of_housing import list_rate_views
from popproj.store.writing import Writer
from popproj.tables.detail_schemas import DETAIL_BY_GROUP
from popproj.workflow.preparation import PreparedProjection
from popproj.workflow.provenance import Provenance
from popproj.workflow.storing import (
    ACCOUNT_TABLES,
    COMMON_TABLES,
    GROUP_TABLES,
    open_workers,
    store_chunks,
    store_fits,
)
from popproj.workflow.variants import PreparedRun, project_jobs


def run(
    config: ConfigSource,
    out: str | PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
    resume: bool = False,
    scheduler: str | None = None,
) -> Results:
    """Fit every component, project the population, and write the results and the report.

    Parameters
    ----------
    config
        The path of a TOML file, or the same settings as a dictionary. In a dictionary, a Polars,
        pandas, Arrow or DuckDB table may stand for any file. It may also be earlier results, to
        repeat them.
    out
        The folder for `results.duckdb` and `report.html`. Without one, the results are temporary
        and have no report. They last as long as the object that is returned, and its `save` keeps
        them.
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
    scheduler
        The address of a Dask cluster that is to do the work, such as `"tcp://10.0.0.1:8786"`.

    Returns
    -------
    results
        The `Results`. Print them to see the headline figures and the warnings.

    Raises
    ------
    InputError
        If a setting or a table cannot be used. It lists every problem.

    Examples
    --------
    >>> import popproj
    >>> settings = {"trajectories": 10, "end_year": 2030, "workers": 0}
    >>> results = popproj.run("popproj-demo/projection.toml", overrides=settings)
    >>> results.sql("SELECT year FROM population_fan()")["year"].to_list()
    [2025, 2026, 2027, 2028, 2029, 2030]
    """
    with open_progress(progress) as progress:
        folder = choose_folder(out, resume)
        results = _project(config, folder, overrides, overwrite, progress, resume, scheduler)
        if out is not None and results.configuration["results"]["report"]:
            from popproj.report import write_report  # Slow to import.

            progress("Reporting", 0, 1)
            write_report(results, overwrite=overwrite)
            progress("Reporting", 1, 1)
    return results


def _project(
    config: ConfigSource,
    out: str | PathLike[str],
    overrides: Mapping[str, Any] | None,
    overwrite: bool,
    progress: Progress,
    resume: bool,
    scheduler: str | None,
) -> Results:
    """Do all of a run but its report."""
    folder = Path(out)
    variants = PreparedRun.of(load_config(config, overrides))
    prepared, rows = variants.baseline, variants.tabulate()
    inputs, loaded = prepared.inputs, prepared.inputs.config
    provenance = Provenance.of(inputs, "run", prepared.log, variants.inputs)
    companions = (REPORT_NAME,) if loaded.results.report else ()
    if resume and finish_job(folder, overwrite, provenance.job, companions):
        return Results(folder)
    check_limits(inputs, prepared.base, folder, unfinished_bytes(folder) / 1e9)
    projected_tables, has_groups = _list_projected_tables(variants), bool(prepared.base.groups)
    tables = (
        *projected_tables,
        *dict(rows),
        *["scenario_diagnostics"] * variants.has_other_inputs,
        "flow_profiles",
        *["trend"] * bool(loaded.nowcasts),
        *ACCOUNT_TABLES,
        *COMMON_TABLES,
        *("subgroup_past_accounts", *GROUP_TABLES) * has_groups,
    )
    is_whole = loaded.projection.chance
    with open_writer(
        folder,
        tables,
        overwrite,
        is_whole=is_whole,
        has_groups=has_groups,
        is_sparse=len(prepared.base.regions) > MOST_DENSE_REGIONS,
        job=provenance.job,
        resume=resume,
        companions=companions,
    ) as writer:
        rates = RateQuantiles(writer.scratch, writer.done)
        with open_workers(inputs, writer, scheduler) as workers:
            is_shared = workers.count > 1 and not workers.is_remote
            with (
                compiling_loops(len(prepared.base.regions), is_whole)
                if is_shared
                else nullcontext()
            ):
                jobs, fitted_rows = variants.build_jobs(workers, writer.scratch, progress)
            _store_trajectories(prepared, jobs, workers, writer, rates, progress)
        for name, frame in (*rows, *fitted_rows):
            writer.append(name, frame)
        writer.add_views(
            [*views.HELPERS, views.AGES, views.CELLS, *views.list_run_views(has_groups)]
        )
        writer.add_views([*list_rate_views(tables), *list_detail_macros(tables)])
        store_fits(writer, inputs, jobs[0].fits, rates, provenance, projected_tables, progress)
    progress("Storing", 1, 1)
    return Results(out)


def _list_projected_tables(variants: PreparedRun) -> tuple[str, ...]:
    """The results tables that have a row for each scenario and trajectory."""
    housing = ["housing"] * any(part.steering.housing for part in variants.parts)
    tables = (*views.BY_SCENARIO, *variants.baseline.inputs.config.results.detail_tables, *housing)
    if not variants.baseline.base.groups:
        return tables
    detail = (name for name in DETAIL_BY_GROUP if name.removeprefix("subgroup_") in tables)
    return (*tables, *views.BY_GROUP, *detail)


def _store_trajectories(
    prepared: PreparedProjection,
    jobs: list[ProjectionJob],
    workers: Workers,
    writer: Writer,
    rates: RateQuantiles,
    progress: Progress,
) -> None:
    """Project the trajectories that the `writer` lacks, a chunk at a time, and store them."""
    inputs, loaded = prepared.inputs, prepared.inputs.config
    sampled = count_sampled(inputs.history, len(loaded.projection.years))
    chunks = split_into_chunks(
        loaded, cell_years(loaded, prepared.base, inputs.history), writer.done + 1
    )
    projected = workers.map_with(project_jobs, workers.share((jobs, loaded.results)), chunks)
    for chunk in store_chunks(chunks, projected, writer, "Projecting", progress):
        for block in chunk.blocks:
            writer.append_block(block)
        for name, frame in chunk.frames:
            writer.append(name, frame)
        rates.add(chunk.rates)
        if writer.done >= sampled:
            rates.condense()
