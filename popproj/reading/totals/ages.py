"""Checks and removes the totals and subtotals among age groups."""

from dataclasses import replace

import numpy as np
import polars as pl

from popproj.errors import ValidationLog, listing
from popproj.reading.labels import vocabulary as words
from popproj.reading.totals.removing import check_and_remove_totals
from popproj.tables.ages import any_overlap, gaps_and_overlaps, parse_age
from popproj.tables.table import Table, keys_of, sum_counts


def remove_age_totals(table: Table, log: ValidationLog, is_lenient: bool, by_year: bool) -> Table:
    """Leave only age groups that do not overlap. With `by_year`, each year keeps its own groups."""
    labels = table.frame["age"].unique().drop_nulls().to_list()
    alike = _split_by_age_groups(table) if by_year and any_overlap(labels) else [table]
    frames = [_remove_age_totals(years, log, is_lenient).frame for years in alike]
    table = replace(table, frame=pl.concat(frames, how="diagonal"))
    return _set_aside_overlapping_ages(table, log) if is_lenient else table


def _set_aside_overlapping_ages(table: Table, log: ValidationLog) -> Table:
    """Set aside groups such as "18+" or "of which 0", where others cover every age once."""
    frame = table.frame
    bounds = {
        label: ages for label in frame["age"].unique().drop_nulls() if (ages := parse_age(label))
    }
    if not any_overlap(bounds):
        return table
    # The longest chain of adjoining groups that reaches each age.
    chains: dict[int, list[str]] = {min(lower for lower, _ in bounds.values()): []}
    for label, (lower, upper) in sorted(bounds.items(), key=lambda item: item[1]):
        if lower in chains and len(chains[lower]) + 1 > len(chains.get(upper, [])):
            chains[upper] = [*chains[lower], label]
    chain = chains.get(max(upper for _, upper in bounds.values()), [])
    has_chain = pl.col("age").is_in(chain).sum()
    keys = keys_of(frame, "age")
    is_covered = (has_chain.over(keys) if keys else has_chain) == max(len(chain), 1)
    is_extra = is_covered & pl.col("age").is_in([label for label in bounds if label not in chain])
    for label in frame.filter(is_extra)["age"].unique(maintain_order=True):
        lower, upper = bounds[label]
        shared = [other for other in chain if bounds[other][0] < upper and bounds[other][1] > lower]
        relation = "lies inside" if len(shared) == 1 else "overlaps"
        log.warn(table.source, f"age {label} {relation} {listing(shared)}, and is set aside")
    if not chain:
        message = "some age groups overlap, and may count people twice"
        log.warn(table.source, f"{message}. Leave the extra ones out by exclude.age")
    return replace(table, frame=frame.filter(~is_extra.fill_null(False)))


def _split_by_age_groups(table: Table) -> list[Table]:
    """Split a table into the sets of years that have the same age groups.

    A year whose ages do not adjoin goes with one that has its groups and more, if there is one.
    """
    by_year = table.frame.group_by("year").agg(pl.col("age").unique()).sort("year")
    groups = {year: frozenset(filter(parse_age, ages)) for year, ages in by_year.iter_rows()}
    distinct = list(dict.fromkeys(groups.values()))
    years: dict[frozenset[str], list[int]] = {}
    for ages in distinct:
        finest = list(filter(None, map(parse_age, _find_finest_groups(sorted(ages)))))
        is_whole = finest and not gaps_and_overlaps(finest)
        fullest = ages if is_whole else max((other for other in distinct if other >= ages), key=len)
        years.setdefault(fullest, []).extend(year for year in groups if groups[year] == ages)
    return [
        replace(table, frame=table.frame.filter(pl.col("year").is_in(alike)))
        for alike in years.values()
    ]


def _remove_age_totals(table: Table, log: ValidationLog, is_lenient: bool) -> Table:
    """Check and remove the totals of all ages, and then the subtotals."""
    labels = table.frame["age"].unique().drop_nulls().sort().to_list()
    ages = [label for label in labels if not words.is_total(label, "age")]
    for total in (label for label in labels if label not in ages):
        parts = _find_finest_groups(ages)
        table = check_and_remove_totals(table, "age", {total: parts}, log, is_lenient=is_lenient)
    return _remove_age_subtotals(table, ages, log, is_lenient)


def _find_finest_groups(labels: list[str]) -> list[str]:
    """The age groups that are not made up of other groups in the list."""
    return [label for label in labels if not _find_parts(label, labels)]


def _find_parts(label: str, labels: list[str]) -> list[str]:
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
    wide = [group for group in labels if _find_parts(group, labels)]
    for label in sorted(wide, key=lambda group: np.diff(parse_age(group) or (0, 0))[0]):
        present = table.frame["age"].unique().drop_nulls().to_list()
        parts, keys = _find_parts(label, present), keys_of(table.frame, "age")
        is_part, is_whole = pl.col("age").is_in(parts), pl.col("age") == label
        has_parts, has_whole = (
            mask.any().over(keys) if keys else mask.any() for mask in (is_part, is_whole)
        )
        if parts and table.frame.select((is_whole & has_parts).any()).item():
            table = check_and_remove_totals(
                table, "age", {label: parts}, log, is_lenient=is_lenient
            )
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
