"""The verbs: check, run and fit."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import polars as pl

from popproj.demography.balance import residuals
from popproj.errors import listing
from popproj.store.results import Results
from popproj.store.writing import Writer, writing
from popproj.workflow.base import base_population
from popproj.workflow.chunks import Progress, chunks_of, quiet
from popproj.workflow.config import ConfigSource, load_config
from popproj.workflow.fitted import Fitted
from popproj.workflow.fitting import fit_components, fit_warnings
from popproj.workflow.inputs import Inputs, active_components, load_inputs
from popproj.workflow.predicting import PredictionJob, predict_chunk
from popproj.workflow.projecting import ProjectionJob, project_chunk
from popproj.workflow.provenance import history_frames, run_record
from popproj.workflow.rate_quantiles import RateQuantiles, with_age_bounds
from popproj.workflow.requirements import missing_for_projection
from popproj.workflow.workers import Workers, start_workers

_TABLES = {
    "run": ("population", "accounts", "flows", "indicators", "national_indicators"),
    "fit": ("predicted_counts", "indicators"),
}
T = TypeVar("T")


@dataclass(frozen=True)
class CheckReport:
    """`tables` describes each input. `balance` has the stock change that no event explains."""

    tables: pl.DataFrame
    balance: pl.DataFrame
    warnings: list[str]


def check(config: ConfigSource, *, overrides: Mapping[str, Any] | None = None) -> CheckReport:
    """Validate a configuration and its tables. Raises an InputError that lists every problem."""
    loaded = load_config(config, overrides)
    missing = missing_for_projection(loaded, active_components(loaded))
    inputs = load_inputs(loaded, project=not missing)
    if missing:
        warnings = [
            f"{loaded.source}: `fit` can use this, but `run` also needs {listing(missing)}."
        ]
    else:
        warnings = base_population(inputs)[1]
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
    return CheckReport(tables, residuals(inputs.history), inputs.warnings + warnings)


def run(
    config: ConfigSource,
    out: str | PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Fit every component, project the population, and store it in `out/results.duckdb`.

    `config` is a TOML file, or a dictionary like one, in which frames may stand for files.
    `overrides` replaces settings: `{"trajectories": 100, "mortality.model": "given"}`.
    """
    progress = progress or quiet
    inputs = load_inputs(load_config(config, overrides), project=True)
    settings = inputs.config.projection
    base, warnings = base_population(inputs)
    with _workbench(inputs, "run", Path(out), overwrite, progress, warnings) as bench:
        job = ProjectionJob(settings, inputs.history, base, bench.fits)
        chunks = chunks_of(settings, job.cell_years)
        projected = bench.workers.map_with(project_chunk, job, chunks)
        for chunk in _follow(chunks, projected, "Projecting", progress):
            bench.writer.append_counts("population", chunk.population)
            for name, frame in chunk.tables.items():
                bench.writer.append(name, frame)
            for sample in chunk.rates:
                bench.rates.add(sample)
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
    progress = progress or quiet
    inputs = load_inputs(load_config(config, overrides), project=False, only=component)

    def describe(cells: pl.DataFrame) -> pl.DataFrame:
        return with_age_bounds(cells).with_columns(component=pl.lit(component))

    with _workbench(inputs, "fit", Path(out), overwrite, progress, []) as bench:
        job = PredictionJob.of(bench.fits[0], inputs)
        chunks = chunks_of(inputs.config.projection, job.cell_years)
        predicted = bench.workers.map_with(predict_chunk, job, chunks)
        for chunk in _follow(chunks, predicted, "Forecasting", progress):
            for counts in chunk.counts:
                bench.writer.append_counts("predicted_counts", counts, describe)
            for frame in chunk.indicators:
                bench.writer.append("indicators", frame)
            for sample in chunk.rates:
                bench.rates.add(sample)
    return Results(out)


class _Workbench(NamedTuple):
    fits: list[Fitted]
    workers: Workers
    writer: Writer
    rates: RateQuantiles


@contextmanager
def _workbench(
    inputs: Inputs,
    command: str,
    folder: Path,
    overwrite: bool,
    progress: Progress,
    warnings: list[str],
) -> Iterator[_Workbench]:
    """Fits the components before the block, and stores what all results have after it."""
    with writing(
        folder, (*_TABLES[command], "diagnostics", "rates", "history", "run"), overwrite
    ) as writer:
        rates = RateQuantiles(writer.scratch)
        with start_workers(inputs.config.projection.workers, writer.scratch) as workers:
            fits = fit_components(inputs, workers, writer.scratch, progress)
            yield _Workbench(fits, workers, writer, rates)
        progress("Storing", 0, 1)
        for fitted in fits:
            writer.append("diagnostics", fitted.diagnostics)
        if any(fitted.method == "approximate" for fitted in fits):
            for name in (*_TABLES[command], "rates"):
                writer.comment(name, "APPROXIMATE fit: see diagnostics.method. ")
        for frame in rates.frames(fits):
            writer.append("rates", frame)
        for frame in history_frames(inputs):
            writer.append("history", frame)
        warnings = [
            *inputs.warnings,
            *warnings,
            *(text for own in fits for text in fit_warnings(own)),
        ]
        writer.append("run", run_record(inputs, command, warnings))
    progress("Storing", 1, 1)


def _follow(
    chunks: list[range], results: Iterator[T], stage: str, progress: Progress
) -> Iterator[T]:
    total = chunks[-1][-1]
    progress(stage, 0, total)
    for trajectories, result in zip(chunks, results, strict=True):
        yield result
        progress(stage, trajectories[-1], total)
