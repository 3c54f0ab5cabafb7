"""The verbs: check, project and fit."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from popproj.config.loading import ConfigSource, load_config
from popproj.demography.balance import residuals
from popproj.demography.base_population import Base
from popproj.errors import Findings, listing
from popproj.execution.progress import Progress, quiet
from popproj.execution.workers import Workers, start_workers
from popproj.forecasting.fit_components import fit_components, fit_warnings
from popproj.forecasting.pooled_fit import Fitted
from popproj.forecasting.predicted_counts import PredictionJob, predict_chunk
from popproj.forecasting.rate_quantiles import RateQuantiles, with_age_bounds
from popproj.inputs.groupings import grouping_tables
from popproj.inputs.jump_off import base_population
from popproj.inputs.loading import Inputs, active_components, load_inputs
from popproj.inputs.requirements import missing_for_projection
from popproj.projection.loop import ProjectionJob
from popproj.projection.outputs import project_chunk
from popproj.projection.resources import cell_years, check_limits, chunks_of, needs
from popproj.projection.target_paths import with_shifts
from popproj.steering.loading import Steering, load_steering, with_nowcasts
from popproj.store import views
from popproj.store.folder import unfinished_bytes, unfinished_job
from popproj.store.layout import FILE_NAME
from popproj.store.results import Results
from popproj.store.writing import Cells, Writer, writing
from popproj.workflow.provenance import Provenance, history_frames

T = TypeVar("T")
_ALWAYS = ("diagnostics", "rates", "history", "run")


@dataclass(frozen=True)
class CheckReport:
    """`tables` describes each input. `balance` has the stock change that no event explains.

    `memory_gb` and `disk_gb` are about what a run would need. `notes` say how files were read.
    """

    tables: pl.DataFrame
    balance: pl.DataFrame
    warnings: list[str]
    memory_gb: float | None = None
    disk_gb: float | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Prepared:
    """All of a projection that needs no fitting, read and checked."""

    inputs: Inputs
    base: Base
    steering: Steering
    groupings: dict[str, pl.DataFrame]
    findings: Findings

    @classmethod
    def of(cls, inputs: Inputs) -> "Prepared":
        base, warnings = base_population(inputs)
        findings = Findings(warnings=[*inputs.warnings, *warnings])
        steering = load_steering(inputs, base, findings)
        return cls(inputs, base, steering, grouping_tables(inputs, base, findings), findings)

    def job(
        self, workers: Workers, scratch: Path, progress: Progress
    ) -> tuple[ProjectionJob, list[pl.DataFrame]]:
        """Fits all and solves the scenarios. Also gives the nowcasts' trends."""
        inputs, config = self.inputs, self.inputs.config
        fits = fit_components(inputs, workers, scratch, progress)
        steering, trends = with_nowcasts(self.steering, inputs, self.findings)
        job = ProjectionJob.of(inputs, self.base, fits, steering)
        return with_shifts(job, workers, chunks_of(config, cell_years(config, self.base))), trends


def check(config: ConfigSource, *, overrides: Mapping[str, Any] | None = None) -> CheckReport:
    """Validate a configuration and its tables. Raises an InputError that lists every problem."""
    loaded = load_config(config, overrides)
    missing = missing_for_projection(loaded, active_components(loaded))
    inputs = load_inputs(loaded, project=not missing)
    tables = pl.DataFrame(
        {
            "table": name,
            "rows": table.frame.height,
            "first_year": table.frame["year"].min(),
            "last_year": table.frame["year"].max(),
            "age_groups": table.frame["age"].n_unique() if "age" in table.frame.columns else 0,
            "total": float(table.frame["count"].sum()),
        }
        for name, table in inputs.tables.items()
    )
    if missing:
        warning = f"{loaded.source}: `fit` can use this, but `run` also needs {listing(missing)}."
        return CheckReport(
            tables, residuals(inputs.history), [*inputs.warnings, warning], notes=inputs.notes
        )
    prepared = Prepared.of(inputs)
    wanted = needs(inputs, prepared.base)
    return CheckReport(
        tables,
        residuals(inputs.history),
        prepared.findings.warnings,
        wanted.memory,
        wanted.disk,
        inputs.notes,
    )


def project(
    config: ConfigSource,
    out: str | PathLike[str],
    overrides: Mapping[str, Any] | None,
    overwrite: bool,
    progress: Progress,
    resume: bool,
    scheduler: str | None,
) -> Results:
    """All of a run but its report."""
    folder = Path(out)
    inputs = load_inputs(load_config(config, overrides), project=True)
    prepared, loaded = Prepared.of(inputs), inputs.config
    provenance = Provenance.of(inputs, "run", prepared.findings)
    is_finished = resume and (folder / FILE_NAME).exists() and not unfinished_job(folder)
    if is_finished and Results(folder).record.get("job") == provenance.job:
        return Results(folder)
    check_limits(inputs, prepared.base, folder, unfinished_bytes(folder) / 1e9)
    tables = (
        *views.BY_SCENARIO,
        *prepared.groupings,
        "scenarios",
        "flow_profiles",
        *["trend"] * bool(loaded.nowcasts),
        *_ALWAYS,
    )
    is_whole = loaded.projection.chance
    with writing(
        folder, tables, overwrite, is_whole=is_whole, job=provenance.job, resume=resume
    ) as writer:
        rates = RateQuantiles(writer.scratch, writer.done)
        with _workers(inputs, writer, scheduler) as workers:
            job, trends = prepared.job(workers, writer.scratch, progress)
            chunks = chunks_of(loaded, cell_years(loaded, job.base), writer.done + 1)
            projected = workers.map_with(
                project_chunk, workers.share((job, loaded.results)), chunks
            )
            for chunk in _stored(chunks, projected, writer, "Projecting", progress):
                for cells in chunk.cells:
                    writer.append_cells(cells)
                rates.add(chunk.rates)
        for name, frame in (*prepared.groupings.items(), *(("trend", own) for own in trends)):
            writer.append(name, frame)
        writer.append(
            "scenarios", pl.DataFrame({"scenario": [own.name for own in job.steering.plans]})
        )
        households = [views.HOUSEHOLDS] if "headship" in prepared.groupings else []
        writer.add_views([*views.HELPERS, views.AGES, *views.RUN_VIEWS, *households])
        _store_fits(writer, inputs, job.fits, rates, provenance, views.BY_SCENARIO, progress)
    progress("Storing", 1, 1)
    return Results(out)


def fit(
    config: ConfigSource,
    component: str,
    out: str | PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Fit and forecast one component alone, and store its rates and predicted counts."""
    progress, tables = progress or quiet, ("predicted_counts", "indicators")
    inputs = load_inputs(load_config(config, overrides), project=False, only=component)
    provenance = Provenance.of(inputs, "fit", Findings(warnings=list(inputs.warnings)))

    def describe(cells: pl.DataFrame) -> pl.DataFrame:
        return with_age_bounds(cells).with_columns(component=pl.lit(component))

    with writing(Path(out), (*tables, *_ALWAYS), overwrite, is_whole=True) as writer:
        rates = RateQuantiles(writer.scratch)
        with _workers(inputs, writer, None) as workers:
            fits = fit_components(inputs, workers, writer.scratch, progress)
            job = PredictionJob.of(fits[0], inputs)
            chunks = chunks_of(inputs.config, 3 * job.cell_years)
            predicted = workers.map_with(predict_chunk, workers.share(job), chunks)
            for chunk in _stored(chunks, predicted, writer, "Forecasting", progress):
                for counts in chunk.counts:
                    writer.append_cells(Cells.of("predicted_counts", counts, "count"), describe)
                for measure in chunk.indicators:
                    writer.append_cells(Cells.of("indicators", measure, "value"))
                rates.add(chunk.rates)
        writer.add_views([views.FAN])
        _store_fits(writer, inputs, fits, rates, provenance, tables, progress)
    progress("Storing", 1, 1)
    return Results(out)


def _workers(
    inputs: Inputs, writer: Writer, scheduler: str | None
) -> AbstractContextManager[Workers]:
    if scheduler is None:
        return start_workers(inputs.config.projection.workers, writer.scratch)
    from popproj.execution.cluster import connect

    return connect(scheduler)


def _stored(
    chunks: list[range], results: Iterator[T], writer: Writer, stage: str, progress: Progress
) -> Iterator[T]:
    """The last chunk is committed only with all the rest, so a restart always has one to do."""
    total = chunks[-1][-1]
    progress(stage, 0, total)
    for trajectories, result in zip(chunks, results, strict=True):
        yield result
        if writer.is_due and trajectories[-1] < total:
            writer.commit(trajectories[-1])
        progress(stage, trajectories[-1], total)


def _store_fits(
    writer: Writer,
    inputs: Inputs,
    fits: list[Fitted],
    rates: RateQuantiles,
    provenance: Provenance,
    tables: tuple[str, ...],
    progress: Progress,
) -> None:
    progress("Storing", 0, 1)
    for fitted in fits:
        writer.append("diagnostics", fitted.diagnostics)
        provenance.findings.warnings.extend(fit_warnings(fitted))
    if any(fitted.method == "approximate" for fitted in fits):
        for name in (*tables, "rates"):
            writer.caution(name, "APPROXIMATE fit: see diagnostics.method. ")
    for name, frame in rates.frames(fits):
        writer.append(name, frame)
    for frame in history_frames(inputs):
        writer.append("history", frame)
    writer.append("run", provenance.row({own.component: list(own.saved) for own in fits}))
