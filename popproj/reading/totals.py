"""Checks totals against their parts and removes them, and shares out unknown ages and sexes."""

from dataclasses import replace

import numpy as np
import polars as pl

from popproj.errors import ValidationLog, listing
from popproj.reading import vocabulary as words
from popproj.reading.translating import UNKNOWN
from popproj.tables.ages import any_overlap, gaps_and_overlaps, parse_age
from popproj.tables.schemas import RANGE
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE, Table, keys_of, sum_counts

# A total may hold a few people whom no part does. More than this share means a fault.
_MAX_UNEXPLAINED_SHARE = 0.02
_COUNT = pl.col("count")


def remove_totals(
    table: Table, log: ValidationLog, *, is_lenient: bool = False, ages_by_year: bool = False
) -> Table:
    """Check the totals of each dimension against their parts, and remove them.

    If `is_lenient`, a total that differs from the sum of its parts is only a warning. With
    `ages_by_year`, each year keeps its own age groups.
    """
    for column in keys_of(table.frame, "year", "trajectory", "month", "quarter"):
        labels = table.frame[column].unique().drop_nulls().sort().to_list()
        totals = [label for label in labels if words.is_total(label, column)]
        if totals and len(totals) == len(labels):
            if column in ("sex", "age"):
                log.note(table.source, f"the table is not split by {column}")
                table = replace(table, frame=table.frame.drop(column))
            continue
        if column == "age":
            alike = _split_by_age_groups(table) if ages_by_year and any_overlap(labels) else [table]
            frames = [_remove_age_totals(years, log, is_lenient).frame for years in alike]
            table = replace(table, frame=pl.concat(frames, how="diagonal"))
            continue
        for label in totals:
            parts = [label for label in labels if label not in totals]
            table = check_and_remove_total(table, column, label, parts, log, is_lenient=is_lenient)
    return table


def _split_by_age_groups(table: Table) -> list[Table]:
    """Split a table into the sets of years that have the same age groups.

    A year whose ages do not adjoin goes with one that has its groups and more, if there is one.
    """
    by_year = table.frame.group_by("year").agg(pl.col("age").unique()).sort("year")
    groups = {year: frozenset(filter(parse_age, ages)) for year, ages in by_year.iter_rows()}
    distinct = list(dict.fromkeys(groups.values()))
    years: dict[frozenset[str], list[int]] = {}
    for ages in distinct:
        finest = list(filter(None, map(parse_age, _finest_age_groups(sorted(ages)))))
        is_whole = finest and not gaps_and_overlaps(finest)
        home = ages if is_whole else max((other for other in distinct if other >= ages), key=len)
        years.setdefault(home, []).extend(year for year in groups if groups[year] == ages)
    return [
        replace(table, frame=table.frame.filter(pl.col("year").is_in(alike)))
        for alike in years.values()
    ]


def _remove_age_totals(table: Table, log: ValidationLog, is_lenient: bool) -> Table:
    """Check and remove the totals of all ages, and then the subtotals."""
    labels = table.frame["age"].unique().drop_nulls().sort().to_list()
    ages = [label for label in labels if not words.is_total(label, "age")]
    for total in (label for label in labels if label not in ages):
        parts = _finest_age_groups(ages)
        table = check_and_remove_total(table, "age", total, parts, log, is_lenient=is_lenient)
    return _remove_age_subtotals(table, ages, log, is_lenient)


def split_off_grand_totals(table: Table) -> tuple[Table, pl.DataFrame]:
    """Separate the rows of grand totals from a table that is still text.

    Such a row says "Total" once, and leaves its other labels blank.
    """
    frame = table.frame
    keys = [key for key in frame.columns if key not in (ROW, "count", *RANGE)]
    if "count" not in frame.columns or not any(frame[key].has_nulls() for key in keys):
        return table, pl.DataFrame()
    labels = [key for key in keys if key != "year"] or keys
    text = pl.concat_str(labels, ignore_nulls=True)
    is_alone = pl.sum_horizontal(pl.col(labels).is_not_null()) == 1
    lone_labels = frame.filter(is_alone).select(text.unique()).to_series()
    is_grand = is_alone & text.is_in([label for label in lone_labels if words.is_total(label, "")])
    is_grand &= pl.any_horizontal(pl.col(keys).is_null())
    return replace(table, frame=frame.filter(~is_grand)), frame.filter(is_grand)


def check_grand_totals(
    table: Table, totals: pl.DataFrame, log: ValidationLog, *, is_lenient: bool = False
) -> None:
    """Check grand totals against a table from which all other totals have been removed."""
    if totals.is_empty():
        return
    years = ["year"] if "year" in totals.columns and not totals["year"].has_nulls() else []
    numbers = totals.select(ROW, *years, "count").cast(
        {name: table.frame[name].dtype for name in (*years, "count")}, strict=False
    )
    parts = table.frame.select(numbers.columns).with_columns(row=pl.lit("part"))
    both = pl.concat([parts, numbers.with_columns(row=pl.lit("Total"))])
    check_and_remove_total(
        replace(table, frame=both), "row", "Total", ["part"], log, is_lenient=is_lenient
    )


def check_and_remove_total(
    table: Table,
    column: str,
    label: str,
    parts: list[str],
    log: ValidationLog,
    *,
    is_lenient: bool = False,
) -> Table:
    """Compare the rows whose `column` is `label` with the sum of `parts`, and remove them.

    Differences within rounding error are allowed. A small difference beyond that is a warning. A
    large one is a problem, unless `is_lenient`.
    """
    frame, keys = table.frame, keys_of(table.frame, column)
    is_total = pl.col(column).eq_missing(label)
    sums = (
        frame.filter(is_total | pl.col(column).is_in(parts))
        .group_by(keys or pl.lit(0))
        .agg(
            pl.col(ROW).filter(is_total).first(),
            total=_COUNT.filter(is_total).first(),
            parts=_COUNT.filter(~is_total).sum(),
            size=(~is_total).sum(),
            has_gaps=_COUNT.filter(~is_total).has_nulls()
            | (
                pl.col(SUPPRESSION_VARIANCE).sum() > 0
                if SUPPRESSION_VARIANCE in frame.columns
                else False
            ),
        )
        .drop_nulls("total")
        .sort(ROW)
    )
    kept = frame.filter(~is_total)
    lacking_parts = sums.filter(pl.col("size") == 0, pl.col("total") > 0)
    if not lacking_parts.is_empty():
        # Without a row, the parts would count as zero in a year that has others.
        is_harmless = is_lenient or (
            "year" in keys
            and not lacking_parts["year"].is_in(kept["year"].unique().to_list()).any()
        )
        fault = f"{column} {label!r} has no parts in {lacking_parts.height:,} places"
        if is_harmless:
            log.warn(table.source, f"{fault}, where it is left out")
        else:
            log.problem(
                table.source,
                fault,
                "Add their rows, blank if unknown",
                lacking_parts[ROW].unique().sort(),
            )
    gap = pl.col("total") - pl.col("parts")
    gap = pl.when("has_gaps").then((-gap).clip(lower_bound=0)).otherwise(gap.abs())
    tolerance = _rounding_unit(frame["count"]) * (1 + 1.5 * pl.col("size").sqrt())
    wrong = sums.filter(pl.col("size") > 0, gap > tolerance).sort(
        gap / (pl.col("total") + 1), descending=True, maintain_order=True
    )
    if wrong.is_empty():
        log.warn(table.source, f"{column} {label!r} agrees with its parts, and is set aside")
    else:
        row, total, sum_of_parts = wrong.select(ROW, "total", "parts").row(0)
        fault = f"{column} {label!r} is {total:,.10g}, but its parts add up to {sum_of_parts:,.10g}"
        fault += f" ({wrong.height - 1:,} more differ)" if wrong.height > 1 else ""
        if is_lenient or abs(total - sum_of_parts) <= _MAX_UNEXPLAINED_SHARE * total:
            log.warn(f"{table.source}, row {row}", f"{fault}. It is set aside")
        else:
            remedy = "Add the missing parts, correct it, or leave its rows out by exclude"
            log.problem(table.source, fault, remedy, [row])
    return replace(table, frame=kept)


def _rounding_unit(counts: pl.Series) -> float:
    """The unit to which the counts seem to be rounded, or almost zero if they are exact."""
    values = counts.drop_nulls().unique().to_numpy()
    if (values % 1).any():
        return 0.05
    unit = int(np.gcd.reduce(values.clip(-1e15, 1e15).astype(np.int64)))
    return float(unit) if len(values) > 8 and unit > 1 else 1e-9


def _finest_age_groups(labels: list[str]) -> list[str]:
    """The age groups that are not made up of other groups in the list."""
    return [label for label in labels if not _subgroups(label, labels)]


def _subgroups(label: str, labels: list[str]) -> list[str]:
    """The narrowest other groups that make up an age group exactly, if any do."""
    bounds = {other: ages for other in labels if other != label and (ages := parse_age(other))}
    whole, parts = parse_age(label), []
    if whole is None:
        return []
    covered_to = whole[0]
    while covered_to < whole[1]:
        starting = [
            other for other, ages in bounds.items() if ages[0] == covered_to and ages[1] <= whole[1]
        ]
        if not starting:
            return []
        parts.append(min(starting, key=lambda other: bounds[other]))
        covered_to = bounds[parts[-1]][1]
    return parts


def _remove_age_subtotals(
    table: Table, labels: list[str], log: ValidationLog, is_lenient: bool
) -> Table:
    """Remove the overlap between wide age groups and the narrower groups that make them up.

    A wide group that appears beside its parts is a subtotal, and is checked and removed. If it only
    appears without them, the parts in other rows are added up to it, unless `is_lenient`.
    """
    wide = [group for group in labels if _subgroups(group, labels)]
    for label in sorted(wide, key=lambda group: np.diff(parse_age(group) or (0, 0))[0]):
        present = table.frame["age"].unique().drop_nulls().to_list()
        parts, keys = _subgroups(label, present), keys_of(table.frame, "age")
        is_part, is_whole = pl.col("age").is_in(parts), pl.col("age") == label
        has_parts, has_whole = (
            mask.any().over(keys) if keys else mask.any() for mask in (is_part, is_whole)
        )
        if parts and table.frame.select((is_whole & has_parts).any()).item():
            table = check_and_remove_total(table, "age", label, parts, log, is_lenient=is_lenient)
        elif parts and not is_lenient:
            merged = table.frame.with_columns(
                age=pl.when(is_part & ~has_whole).then(pl.lit(label)).otherwise("age")
            )
            table = replace(table, frame=sum_counts(merged, keys_of(merged)))
            log.warn(
                table.source,
                f"ages {listing(parts)} are added up, since some rows have only {label}",
            )
    return table


def share_out_unknowns(table: Table, log: ValidationLog) -> Table:
    """Share out the counts of unknown age or sex in proportion to the known counts.

    The proportions are those of rows with the same other labels or, failing that, the same year.
    """
    frame = table.frame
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
            parts.append(allocated.with_columns(_COUNT * pl.col("weight")).select(frame.columns))
        if not unknown.is_empty():
            fault = f"no count of known {column} shows how to share these out"
            log.problem(table.source, fault, f"Give their {column}", unknown[ROW])
        frame = sum_counts(pl.concat(parts), keys_of(frame))
    return replace(table, frame=frame)
