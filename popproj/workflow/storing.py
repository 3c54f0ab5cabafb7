"""What `fit` and `run` share: their workers, and storing chunks and fits."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TypeVar

from popproj.execution.progress import Progress
from popproj.execution.workers import Workers, start_workers
from popproj.forecasting.fit_components import fit_warnings
from popproj.forecasting.pooled_fit import PooledFit
from popproj.forecasting.rate_quantiles import RateQuantiles, add_age_bounds
from popproj.inputs.bases import tabulate_bases
from popproj.inputs.loading import Inputs
from popproj.store.writing import Writer
from popproj.workflow.provenance import Provenance, history_frames

T = TypeVar("T")
COMMON_TABLES = ("diagnostics", "rates", "bases", "history", "run")
ACCOUNT_TABLES = ("past_accounts", "past_net_migration", "stock_breaks")


def open_workers(
    inputs: Inputs, writer: Writer, scheduler: str | None
) -> AbstractContextManager[Workers]:
    """Local processes, or the Dask cluster at `scheduler`."""
    if scheduler is None:
        return start_workers(inputs.config.projection.workers, writer.scratch)
    from popproj.execution.cluster import connect

    return connect(scheduler)


def store_chunks(
    chunks: list[range], results: Iterator[T], writer: Writer, stage: str, progress: Progress
) -> Iterator[T]:
    """Yield each chunk's result for the caller to append, and commit from time to time.

    The last chunk is committed only with all the rest, so a resumed run always has one to do.
    """
    total = chunks[-1][-1]
    progress(stage, 0, total)
    for trajectories, result in zip(chunks, results, strict=True):
        yield result
        if writer.is_commit_due and trajectories[-1] < total:
            writer.commit(trajectories[-1])
        progress(stage, trajectories[-1], total)


def store_fits(
    writer: Writer,
    inputs: Inputs,
    fits: list[PooledFit],
    rates: RateQuantiles,
    provenance: Provenance,
    tables: tuple[str, ...],
    progress: Progress,
) -> None:
    """Store the `COMMON_TABLES`, and the figures of any account."""
    progress("Storing", 0, 1)
    for fit in fits:
        writer.append("diagnostics", fit.diagnostics)
        provenance.log.warnings.extend(fit_warnings(fit))
    if any(fit.method == "approximate" for fit in fits):
        for name in (*tables, "rates"):
            writer.prefix_description(name, "APPROXIMATE fit: see diagnostics.method. ")
    for name, frame in rates.frames(fits):
        writer.append(name, frame)
    writer.append("bases", tabulate_bases(inputs.bases))
    for name, frame in inputs.account.figures.items() if inputs.account else ():
        writer.append(name, add_age_bounds(frame))
    for frame in history_frames(inputs):
        writer.append("history", frame)
    writer.append("run", provenance.row({fit.component: list(fit.saved) for fit in fits}))
