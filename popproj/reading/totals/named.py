"""Checks and removes the totals that are labelled as such, as by "Total" or "All ages"."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from popproj.errors import ValidationLog, listing
from popproj.reading.labels import vocabulary as words
from popproj.reading.raw_tables import RawTable
from popproj.reading.recipes import format_setting
from popproj.reading.relabelling import list_labels
from popproj.reading.totals.ages import remove_age_totals
from popproj.reading.totals.doubts import MAX_LABELS_IN_REMEDY
from popproj.reading.totals.removing import check_and_remove_totals
from popproj.tables.grid import PLACES
from popproj.tables.schemas import RANGE
from popproj.tables.table import ROW, Table, keys_of


def remove_totals(
    table: Table,
    log: ValidationLog,
    *,
    is_lenient: bool = False,
    ages_by_year: bool = False,
    levels: Sequence[str] = (),
) -> Table:
    """Check the totals of each dimension against their parts, and remove them.

    If `is_lenient`, a total that differs from the sum of its parts is only a warning. With
    `ages_by_year`, each year keeps its own age groups. The columns in `levels` keep their totals.
    """
    totals = {
        column: _find_named_totals(table, column, log)
        for column in keys_of(table.frame, "year", "trajectory", "month", "quarter", *levels)
    }
    for column in ("sex", "age"):
        if (
            totals.get(column)
            and len(totals[column]) == table.frame[column].drop_nulls().n_unique()
        ):
            log.note(table.source, f"the table is not split by {column}")
            table = replace(table, frame=table.frame.drop(column))
            del totals[column]
    table, joint = _split_off_joint_totals(table, totals)
    for column in totals:
        labels = table.frame[column].unique().drop_nulls().sort().to_list()
        parts = [label for label in labels if label not in totals[column]]
        if column == "age":
            table = remove_age_totals(table, log, is_lenient, ages_by_year)
        elif parts and (present := [label for label in labels if label in totals[column]]):
            sums = dict.fromkeys(present, parts)
            table = check_and_remove_totals(table, column, sums, log, is_lenient=is_lenient)
    if not joint.is_empty():
        _check_against_all(table, joint.drop("sex", "age"), log, is_lenient)
    return table


def _find_named_totals(table: Table, column: str, log: ValidationLog) -> list[str]:
    """The labels that are words for a total, but for places too small to be one, such as Sum."""
    frame = table.frame
    labels = frame[column].unique().drop_nulls().sort().to_list()
    totals = [label for label in labels if words.is_total(label, column)]
    if column not in PLACES or not totals or (frame["count"] < 0).any():
        return totals
    sizes = dict(frame.group_by(column).agg(pl.col("count").mean().fill_null(0)).iter_rows())
    largest = max((sizes[label] for label in labels if label not in totals), default=0)
    small = [
        label
        for label in totals
        if 0 < sizes[label] < largest and not label.lower().startswith(("total", "subtotal"))
    ]
    for label in small:
        message = (
            f"{column} {label!r} is a word for a total, but is smaller than another, and is kept"
        )
        remedy = f"{format_setting('labels', column, {label: 'total'})}, or leave it out by exclude"
        log.warn(table.source, f"{message}. If it is no place, set {remedy}")
    return [label for label in totals if label not in small]


def _split_off_joint_totals(
    table: Table, totals: dict[str, list[str]]
) -> tuple[Table, pl.DataFrame]:
    """Separate the totals of both sex and age, in a table that has no totals of one alone."""
    if not (totals.get("sex") and totals.get("age")):
        return table, pl.DataFrame()
    by_sex, by_age = (table.frame[name].is_in(totals[name]) for name in ("sex", "age"))
    if (by_sex != by_age).any():
        return table, pl.DataFrame()
    return replace(table, frame=table.frame.filter(~by_sex)), table.frame.filter(by_sex)


def warn_of_described_totals(table: Table, further: Sequence[str], log: ValidationLog) -> None:
    """Warn of rows that a further column describes as totals, where arithmetic found none."""
    frame = table.frame
    for name in further:
        labels = list_labels(frame[name])
        called = [label for label in labels if words.mentions_total(label)]
        if not 0 < len(called) < len(labels) or any(
            words.is_total(label, name) for label in called
        ):
            continue
        is_called, key, excluded = frame[name].is_in(called), name, called
        for place in (place for place in PLACES if place in frame.columns):
            places = frame[place].filter(is_called).unique(maintain_order=True)
            if (frame[place].is_in(places.implode()) == is_called).all():
                key, excluded = place, places.to_list()
        remedy = format_setting("exclude", key, excluded[:MAX_LABELS_IN_REMEDY])
        message = f"{name} {listing([*map(repr, called)])} sounds like a total, and is kept"
        log.warn(table.source, f"{message}. To leave it out, set {remedy}")


def split_off_grand_totals(table: RawTable) -> tuple[RawTable, pl.DataFrame]:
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
    _check_against_all(table, numbers, log, is_lenient)


def _check_against_all(
    table: Table, totals: pl.DataFrame, log: ValidationLog, is_lenient: bool
) -> None:
    """Check totals against the table's sums over the columns that they lack."""
    for key in (name for name in keys_of(totals) if totals[name].dtype == pl.String):
        # A total of another column, such as the nation's, is gone from the table by now.
        labels = [label for label in list_labels(totals[key]) if words.is_total(label, key)]
        totals = totals.filter(~totals[key].is_in(labels).fill_null(False))
    parts = table.frame.select(totals.columns).with_columns(row=pl.lit("part"))
    both = replace(table, frame=pl.concat([parts, totals.with_columns(row=pl.lit("Total"))]))
    check_and_remove_totals(both, "row", {"Total": ["part"]}, log, is_lenient=is_lenient)
