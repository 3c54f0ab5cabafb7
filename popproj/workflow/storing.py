"""What `fit` and `run` share: their workers, and storing chunks and fits."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TypeVar

import polars as pl

from popproj.demography.history import TABLES_OF
from popproj.execution.progress import Progress
from popproj.execution.workers import Workers, start_workers
from popproj.forecasting.pooled_fit import PooledFit
from popproj.forecasting.rate_quantiles import RateQuantiles, add_age_bounds
from popproj.forecasting.warnings_of_fits import fit_warnings
from popproj.inputs.bases import tabulate_bases
from popproj.inputs.loading import Inputs
from popproj.store.labels import COMPONENTS_OF, BasisLabels
from popproj.store.writing import Writer
from popproj.tables.detail_schemas import AREA_INDICATORS, DETAIL, list_figures
from popproj.tables.result_schemas import INDICATORS, QUANTILES
from popproj.tables.schemas import ALL_COMPONENTS
from popproj.workflow.provenance import Provenance, history_frames

T = TypeVar("T")
COMMON_TABLES = ("diagnostics", "terms", "rates", "bases", "history", "run")
ACCOUNT_TABLES = ("past_accounts", "past_net_migration", "stock_breaks")
GROUP_TABLES = ("subgroups", "subgroup_rates")
_MOVES = ("internal_migration",)
# What the rows of a table hold, and the columns with their figures. A table that has a column for
# each component is known by those columns.
_ROWS_OF = {
    "rates": (ALL_COMPONENTS, ("direct", *QUANTILES)),
    "predicted_counts": (ALL_COMPONENTS, ("count",)),
    "indicators": (INDICATORS, ("value",)),
    "national_indicators": (INDICATORS, ("value",)),
    "area_indicators": (AREA_INDICATORS, ("value",)),
    "life_tables": (("mortality",), list_figures(DETAIL["life_tables"])),
    "flows": (_MOVES, ("count",)),
    "flow_profiles": (_MOVES, (*QUANTILES,)),
    "past_accounts": (ALL_COMPONENTS, ("reconciled",)),
    "past_net_migration": ((*_MOVES, "immigration", "emigration"), ("reconciled",)),
}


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
        writer.append("terms", fit.terms)
        provenance.log.warnings.extend(fit_warnings(fit))
    _label_descriptions(writer, inputs)
    if any(fit.method == "approximate" for fit in fits):
        for name in (*tables, "rates"):
            writer.prefix_description(name, "APPROXIMATE fit: see diagnostics.method. ")
    bases = {name: basis.name for name, basis in inputs.bases.items()}
    basis = pl.col("component").replace_strict(bases)
    for name, frame in rates.frames(fits):
        writer.append(name, frame.with_columns(basis=basis) if name.endswith("rates") else frame)
    writer.append("bases", tabulate_bases(inputs.bases))
    for name, frame in inputs.account.figures.items() if inputs.account else ():
        writer.append(name, add_age_bounds(frame))
    for group, account in inputs.group_accounts.items():
        past = account.figures["past_accounts"].with_columns(subgroup=pl.lit(group))
        writer.append("subgroup_past_accounts", past)
    if groups := inputs.history.groups:
        writer.append("subgroups", pl.DataFrame({"subgroup": groups}))
    for frame in history_frames(inputs):
        writer.append("history", frame)
    writer.append("run", provenance.row({fit.component: list(fit.saved) for fit in fits}))


def _label_descriptions(writer: Writer, inputs: Inputs) -> None:
    """Put the labels before the description of each table, view and column that they concern."""
    labels = BasisLabels(inputs.bases)
    # Net migration is stored as the gross flows that were made up from it.
    made_up = tuple(
        component
        for component, tables in TABLES_OF.items()
        if labels.basis(component) == "inferred" and inputs.tables.keys() & tables
    )
    rows_of = _ROWS_OF | {"history": (made_up, ("count",))}
    for table, columns in writer.list_columns().items():
        if table.startswith("_"):
            continue
        figures = tuple(column for column in columns if column in COMPONENTS_OF)
        for column in filter(labels.label, figures):
            writer.prefix_description(table, f"{labels.label(column).upper()}. ", column)
        figures, values = rows_of.get(
            table.removeprefix("scenario_").removeprefix("subgroup_"), (figures, ())
        )
        if groups := labels.group(figures):
            parts = (f"{label.upper()}: {', '.join(names)}. " for label, names in groups.items())
            preface = f"{''.join(parts)}See bases. "
            for described in (None, *values):
                writer.prefix_description(table, preface, described)
