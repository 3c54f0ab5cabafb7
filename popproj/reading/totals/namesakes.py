"""Tells apart places that share a name, by a column of codes or of larger places."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from popproj.errors import ValidationLog, listing
from popproj.reading.labels import vocabulary as words
from popproj.reading.raw_tables import RawTable
from popproj.reading.roles.evidence import holds_codes, is_called_name, is_nested
from popproj.tables.grid import PLACES


def qualify_namesakes(
    table: RawTable, keys: Sequence[str], further: Sequence[str], log: ValidationLog
) -> tuple[RawTable, list[str]]:
    """Rename places that differ only in `further` columns: `Central (North)`, `Central (South)`.

    Also returns the columns that did so, which are then no longer needed as keys.
    """
    frame, used, renamed = table.frame, list[str](), list[str]()
    for name in sorted(further, key=lambda column: holds_codes(frame[column])):
        is_place = (
            name.startswith("(no name")
            or words.match_column(name, words.DIMENSIONS)
            or is_called_name(name)
            or holds_codes(frame[name])
        )
        places = [
            key for key in PLACES if key in keys and is_place and _describes(frame, name, key)
        ]
        if not places:
            continue
        place, others = places[0], [key for key in keys if key not in further]
        is_shared = frame.select(pl.col(name).n_unique().over(others) > 1).to_series()
        is_renamed = (
            frame[place].is_in(frame[place].filter(is_shared).implode()) & frame[name].is_not_null()
        )
        longer = frame[place] + " (" + frame[name] + ")"
        renamed += longer.filter(is_renamed).unique(maintain_order=True).to_list()
        frame = frame.with_columns(longer.zip_with(is_renamed.fill_null(False), frame[place]))
        used.append(name)
    if renamed:
        log.warn(
            table.source, f"places that share a name are called {listing([*map(repr, renamed)])}"
        )
    return replace(table, frame=frame), used


def _describes(frame: pl.DataFrame, column: str, place: str) -> bool:
    """Whether a column goes with the places, as their codes do, and does not cut across them."""
    return is_nested(frame[place], frame[column]) or (
        is_nested(frame[column], frame[place])
        and holds_codes(frame[column])
        and frame[column].n_unique() < 2 * frame[place].n_unique()
    )
