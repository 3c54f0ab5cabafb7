"""Keeps the flows between many regions as totals and a list of pairs, without a grid of all."""

import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from popproj.config.sections import Config, EventsEntry
from popproj.demography.recording import MAX_GRID_CELLS, labels_of, warn_of_moves_within
from popproj.errors import ValidationLog
from popproj.inputs.data_entries import replace_counts
from popproj.tables.grid import positions, shape_of
from popproj.tables.pair_counts import PairCounts, are_sparse, sum_flows
from popproj.tables.table import SUPPRESSION_VARIANCE, Table

_NAME = "internal_migration"


def sum_sparse_flows(
    config: Config, tables: Mapping[str, Table], is_projection: bool, log: ValidationLog
) -> tuple[dict[str, Table], PairCounts | None]:
    """Put in and out totals in the place of a sparse table of moves, and give its pairs.

    A projection needs no more. Other work looks at single flows, so keeps the table if it fits.
    """
    entry = config.data.get(_NAME)
    is_plain = isinstance(entry, EventsEntry) and entry.kind == "moves" and not entry.is_incomplete
    if not is_plain or _NAME not in tables or "internal_out" in tables or config.groups.column:
        return dict(tables), None
    table, timing = tables[_NAME], config.timing(_NAME)
    frame = table.frame.filter(pl.col("year") <= timing.last_year(config.base_date))
    regions = pl.concat([frame["origin"].unique(), frame["destination"].unique()]).n_unique()
    ends = frame.lazy().filter(pl.col("count").ne_missing(0)).select("origin", "destination")
    # With few regions, no number of pairs is sparse, so they need not be counted.
    if not (are_sparse(regions, 0) and are_sparse(regions, ends.unique().collect().height)):
        return dict(tables), None
    try:
        labels = labels_of(frame)
    except ValueError:
        return dict(tables), None  # Building the history reports gaps between ages.
    if not is_projection and math.prod(shape_of(labels)) <= MAX_GRID_CELLS:
        return dict(tables), None

    warn_of_moves_within(table.source, frame, log)
    if blanks := frame["count"].null_count():
        log.warn(table.source, f"{blanks:,} blank counts are taken as unknown")
    variances = np.zeros(frame.height)
    if SUPPRESSION_VARIANCE in frame.columns:
        variances = frame[SUPPRESSION_VARIANCE].fill_null(0).to_numpy()
    counts = frame["count"].cast(pl.Float64).to_numpy()
    leaving, arriving, pairs = sum_flows(labels, positions(frame, labels), counts, variances)
    message = (
        f"{len(pairs.pairs.rows):,} of the {regions * (regions - 1):,} pairs of regions have "
        "moves. Absent rows are taken as zero, and other pairs get a small share of future moves"
    )
    log.warn(table.source, message)
    summed = {name: each for name, each in tables.items() if name != _NAME}
    summed["internal_out"] = replace_counts(table, leaving)
    summed["internal_in"] = replace_counts(table, arriving)
    return summed, pairs
