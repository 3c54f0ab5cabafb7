"""Checks totals against their parts, reports how they compare, and removes them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from popproj.errors import ValidationLog, listing
from popproj.reading.raw_tables import SUMMED
from popproj.reading.recipes import format_setting
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE, Table, keys_of

# A total may hold a few people whom no part does. More than this share means a fault.
_MAX_UNEXPLAINED_SHARE = 0.02
_TOTAL, _PARTS, _SIZE, _HAS_GAPS = "__total__", "__parts__", "__size__", "__has_gaps__"


def check_and_remove_totals(
    table: Table,
    column: str,
    totals: Mapping[str, Sequence[str]],
    log: ValidationLog,
    *,
    is_lenient: bool = False,
    is_rounded: bool = False,
) -> Table:
    """Compare the rows of each total in `column` with the sum of its parts, and remove them.

    Differences within rounding error are allowed, and if `is_rounded`, even whole numbers may have
    been rounded. A small difference beyond that is a warning. A large one is a problem, unless
    `is_lenient`.
    """
    is_total = table.frame[column].is_in(list(totals)).fill_null(False)
    check_totals(table, column, totals, log, is_lenient=is_lenient, is_rounded=is_rounded)
    return replace(table, frame=table.frame.filter(~is_total))


def find_undivided_rows(
    frame: pl.DataFrame, column: str, totals: Mapping[str, Sequence[str]]
) -> pl.Series:
    """Mark the rows of totals in periods with figures for other places, but not for their parts.

    A city is such a total before it is divided into wards. One period of blanks is not enough.
    """
    periods = [name for name in ("year", "quarter", "month") if name in frame.columns]
    if not periods:
        return pl.zeros(frame.height, pl.Boolean, eager=True)
    sizes = frame.group_by(frame[column], *periods).agg(
        pl.col(ROW).min(), pl.when(pl.col("count").count() > 0).then(pl.col("count").abs().sum())
    )
    has_others = sizes.filter(~sizes[column].is_in(list(totals)), pl.col("count") > 0)
    alone = (
        _add_parts(sizes, column, totals)
        .filter(pl.col(_PARTS).fill_null(0) == 0, pl.col("count") > 0)
        .join(has_others, on=periods, how="semi")
        .filter(~pl.col(_HAS_GAPS).fill_null(False) | (pl.len().over(column) > 1))
    )
    keys = [column, *periods]
    return frame.select(
        pl.struct(keys).is_in(alone.select(pl.struct(keys)).to_series().implode())
    ).to_series()


def check_totals(
    table: Table,
    column: str,
    totals: Mapping[str, Sequence[str]],
    log: ValidationLog,
    *,
    is_lenient: bool,
    is_rounded: bool,
    is_exempt: pl.Series | None = None,
) -> None:
    """Report how totals compare with their parts. Rows that are exempt count only as parts."""
    frame, name = table.frame, column.removeprefix(SUMMED)
    sums = _add_parts(frame, column, totals)
    if is_exempt is not None:
        sums = sums.join(
            frame.filter(is_exempt),
            on=keys_of(frame),
            how="anti",
            nulls_equal=True,
            maintain_order="left",
        )
    _report_totals_without_parts(table, sums, column, totals, log, is_lenient)
    gap = pl.col("count") - pl.col(_PARTS)
    gap = pl.when(_HAS_GAPS).then((-gap).clip(lower_bound=0)).otherwise(gap.abs())
    tolerance = _find_tolerance(frame["count"], is_rounded)
    wrong = sums.filter(pl.col(_SIZE) > 0, gap > tolerance).sort(
        gap / (pl.col("count").abs() + 1), descending=True, maintain_order=True
    )
    differing = {*wrong[column]}
    if agreeing := [label for label in totals if label not in differing]:
        message = (
            f"{name} {listing([*map(repr, agreeing)])} agrees with its parts, and is set aside"
        )
        log.warn(table.source, message)
    if differing:
        row, label, total, sum_of_parts = wrong.select(ROW, wrong[column], "count", _PARTS).row(0)
        fault = f"{name} {label!r} is {total:,.10g}, but its parts add up to {sum_of_parts:,.10g}"
        others = f", in {_format_labels(wrong[column])}" * (len(differing) > 1)
        fault += f" ({wrong.height - 1:,} more differ{others})" if wrong.height > 1 else ""
        if is_lenient or abs(total - sum_of_parts) <= _MAX_UNEXPLAINED_SHARE * abs(total):
            cause = ". Some parts may be totals too: name them by totals, or use filter or exclude"
            is_exceeded = float(sums[_PARTS].sum()) > (1 + _MAX_UNEXPLAINED_SHARE) * float(
                sums["count"].sum()
            )
            log.warn(f"{table.source}, row {row}", f"{fault}. It is set aside{cause * is_exceeded}")
        else:
            remedy = (
                "Add the missing parts, correct it, or leave its rows out by exclude. If it is no "
                f"total, rename it, as in {format_setting('labels', name, {label: 'NAME'})}"
            )
            log.problem(table.source, fault, remedy, [row])


def _report_totals_without_parts(
    table: Table,
    sums: pl.DataFrame,
    column: str,
    totals: Collection[str],
    log: ValidationLog,
    is_lenient: bool,
) -> None:
    """Report the totals above zero for which the table has no row of any part."""
    lacking = sums.filter(pl.col(_SIZE) == 0, pl.col("count") > 0)
    if lacking.is_empty():
        return
    frame, name = table.frame, column.removeprefix(SUMMED)
    # Without a row, the parts would count as zero in a year that has others.
    parts = frame.filter(~frame[column].is_in(list(totals)))
    is_harmless = is_lenient or (
        "year" in frame.columns and not lacking["year"].is_in(parts["year"].implode()).any()
    )
    fault = f"{name} {_format_labels(lacking[column])} has no parts in {lacking.height:,} places"
    if is_harmless:
        log.warn(table.source, f"{fault}, where it is left out")
    else:
        remedy = "Add their rows, blank if unknown; or keep one level by filter or exclude"
        log.problem(table.source, fault, remedy, lacking[ROW].unique().sort())


def _format_labels(labels: pl.Series) -> str:
    return listing([*map(repr, labels.unique(maintain_order=True))])


def _add_parts(
    frame: pl.DataFrame, column: str, totals: Mapping[str, Sequence[str]]
) -> pl.DataFrame:
    """The rows of the totals, with their parts' sum and number, and whether any is not known."""
    keys = keys_of(frame, column)
    links = pl.DataFrame(
        [(total, part) for total, parts in totals.items() for part in parts],
        schema={_TOTAL: pl.String, column: pl.String},
        orient="row",
    )
    has_gaps = pl.col("count").has_nulls()
    if SUPPRESSION_VARIANCE in frame.columns:
        has_gaps |= pl.col(SUPPRESSION_VARIANCE).sum() > 0
    parts = (
        frame.with_columns(frame[column].fill_null(""))
        .join(links, on=column)
        .group_by(_TOTAL, *keys)
        .agg(pl.col("count").sum().alias(_PARTS), pl.len().alias(_SIZE), has_gaps.alias(_HAS_GAPS))
        .rename({_TOTAL: column})
    )
    return (
        frame.filter(frame[column].is_in(list(totals)), pl.col("count").is_not_null())
        .join(parts, on=[column, *keys], how="left", nulls_equal=True, maintain_order="left")
        .with_columns(pl.col(_SIZE).fill_null(0))
    )


def _find_tolerance(counts: pl.Series, is_rounded: bool) -> pl.Expr:
    """How far rounding may put a total from the sum of its parts."""
    values = counts.drop_nulls().unique().to_numpy()
    divisor = int(np.gcd.reduce(values.clip(-1e15, 1e15).astype(np.int64)))
    if (values % 1).any():
        unit = 0.1 if is_rounded else 0.05
    else:
        unit = divisor if is_rounded or (len(values) > 8 and divisor > 1) else 1e-9
    if not is_rounded:
        return unit * (1 + 1.5 * pl.col(_SIZE).sqrt())
    # Early years are often rounded to hundreds or thousands, and later ones not.
    units = (
        power
        * (
            (pl.col("count") % power == 0)
            & (pl.col(_PARTS) % power == 0)
            & (pl.col(_PARTS) > 100 * power)
        )
        for power in (10, 100, 1000)
    )
    return pl.max_horizontal(unit, *units) * (2 + 2 * pl.col(_SIZE).sqrt())
