"""Shares out the counts whose age or sex is unknown."""

from dataclasses import replace

import polars as pl

from popproj.errors import ValidationLog
from popproj.reading.translating import UNKNOWN
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE, Table, keys_of, sum_counts

_COUNT = pl.col("count")


def share_out_unknowns(table: Table, log: ValidationLog) -> Table:
    """Share out the counts of unknown age or sex in proportion to the known counts.

    The proportions are those of rows with the same other labels or, failing that, the same year.
    """
    frame, shares = table.frame, [_COUNT * pl.col("weight")]
    if SUPPRESSION_VARIANCE in frame.columns:
        shares.append(pl.col(SUPPRESSION_VARIANCE) * pl.col("weight") ** 2)
    for column in (name for name in ("age", "sex") if name in frame.columns):
        is_unknown = pl.col(column).eq_missing(UNKNOWN)
        unknown, frame = frame.filter(is_unknown, _COUNT != 0), frame.filter(~is_unknown)
        if unknown.is_empty():
            continue
        keys = keys_of(frame, column)
        share = 1 / (1 + float(frame["count"].sum()) / float(unknown["count"].sum()))
        log.warn(
            table.source,
            f"{unknown['count'].sum():,.0f} of unknown {column} ({share:.2%}) are shared out",
        )
        parts = [frame]
        for strata in (keys, [name for name in keys if name == "year"]):
            weights = (
                frame.filter(_COUNT > 0)
                .group_by([*strata, column], maintain_order=True)
                .agg(weight=_COUNT.sum())
            )
            weights = weights.with_columns(
                pl.col("weight")
                / (pl.col("weight").sum().over(strata) if strata else pl.col("weight").sum())
            )
            rows = unknown.drop(column).with_row_index("record")
            allocated = (
                rows.join(weights, on=strata, nulls_equal=True, maintain_order="left_right")
                if strata
                else rows.join(weights, how="cross")
            )
            unknown = unknown.filter(~rows["record"].is_in(allocated["record"].to_list()))
            parts.append(allocated.with_columns(shares).select(frame.columns))
        if not unknown.is_empty():
            fault = f"no count of known {column} shows how to share these out"
            log.problem(table.source, fault, f"Give their {column}", unknown[ROW])
        frame = sum_counts(pl.concat(parts), keys_of(frame))
    return replace(table, frame=frame)
