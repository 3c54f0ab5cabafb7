"""Keeps predicted counts in lists, which DuckDB writes twice as fast as a row for each."""

import numpy as np
import polars as pl

from popproj.numerics.arrays import Floats

_LENGTH = 64
STORAGE = {"count": "BIGINT[]"}
"""A row's list has the counts of its cell and of those that follow. An unknown count is null."""
ONE_ROW_A_COUNT = """(SELECT * FROM (
    SELECT trajectory, cell + generate_subscripts(count, 1)::INTEGER - 1 AS cell,
        unnest(count) AS count
    FROM _predicted_counts_values) WHERE count IS NOT NULL)"""


def as_lists(trajectories: range, first_cell: int, counts: Floats) -> pl.DataFrame:
    """Lay out whole `counts`, [trajectory, cell], of which some may be NaN."""
    starts = np.arange(0, counts.shape[1], _LENGTH, dtype=np.int32)
    padded = np.full((len(counts), len(starts) * _LENGTH), np.nan)
    padded[:, : counts.shape[1]] = counts
    values = pl.Series(padded.ravel(), nan_to_null=True).cast(pl.Int64)
    return pl.DataFrame(
        {
            "trajectory": np.array(trajectories, dtype=np.int32).repeat(len(starts)),
            "cell": np.tile(first_cell + starts, len(counts)),
            "count": values.reshape((-1, _LENGTH)).arr.to_list(),
        }
    )
