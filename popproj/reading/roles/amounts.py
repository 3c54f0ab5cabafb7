"""Finds the column that holds a long table's figures."""

from collections.abc import Sequence

import polars as pl

from popproj.errors import ValidationLog, listing
from popproj.reading.labels import measures
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.headers import dimension_of
from popproj.reading.raw_tables import RawTable
from popproj.reading.recipes import format_setting
from popproj.reading.relabelling import list_labels
from popproj.reading.roles.evidence import SAMPLE_ROWS, holds_fractions, holds_numbers


def find_amount(
    cells: RawTable, columns: Sequence[str], table: str, wants_counts: bool, log: ValidationLog
) -> str | None:
    """The one of `columns` whose name says that it holds the figures.

    Of several measures, only the name of the `table` picks one. Otherwise the user is asked.
    """
    frame, source = cells.frame, cells.source
    if declared := [name for name in columns if cells.roles.get(name) == "count"]:
        return declared[0]
    named = [name for name in columns if words.normalise(name) in words.AMOUNTS]
    named = [name for name in named if "value" in words.normalise(name)] or named
    numeric = [name for name in columns if wants_counts and _may_hold_counts(frame[name])]
    found = [
        name
        for name in columns
        if name in named or (name in numeric and measures.kind_of_measure(name))
    ]
    if len(found) < 2:
        rivals = [
            name for name in numeric if name not in found and _varies_like(frame, name, found)
        ]
        chosen = found[0] if found else None
    else:
        chosen = measures.choose_measure(found, table)
        # A column called "value" holds the counts, unless its fractions make it look like a rate.
        if chosen is None and len(named) == 1 and not measures.kind_of_measure(named[0]):
            chosen = None if holds_fractions(frame[named[0]]) else named[0]
        if chosen is None:
            raise measures.ask_for_measure(source, found, are_columns=True)
        rivals = [name for name in found if name != chosen]
    if chosen and rivals:
        message = f"{chosen!r} is taken as the counts, and not {listing([*map(repr, rivals)])}"
        line = format_setting("columns", rivals[0], "count")
        log.warn(source, f"{message}. To choose another, set {line}")
    return chosen


def _may_hold_counts(column: pl.Series) -> bool:
    """Whether a column has numbers, and nothing says that they are codes, years or rates."""
    name = column.name
    return (
        holds_numbers(column)
        and not (words.match_column(name, words.DIMENSIONS) or words.names_code(name))
        and not measures.is_statistic(name)
        and (measures.is_measure(name) or dimension_of(list_labels(column.head(50))) != "year")
    )


def _varies_like(frame: pl.DataFrame, name: str, found: Sequence[str]) -> bool:
    """Whether a column of unknown name has about as many values as the one that was found."""
    if not found or "value" in words.normalise(found[0]):
        return False
    rival, known = (frame[column].head(SAMPLE_ROWS).n_unique() for column in (name, found[0]))
    return rival > known / 2 >= 1
