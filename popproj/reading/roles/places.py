"""Chooses the column of regions, where several columns or none are named as places."""

from collections.abc import Sequence
from itertools import combinations

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading.labels import vocabulary as words
from popproj.reading.raw_tables import ACROSS, RawTable
from popproj.reading.recipes import format_setting
from popproj.reading.relabelling import list_labels
from popproj.reading.roles.evidence import holds_codes, holds_numbers, is_nested


def choose_finest_places(frame: pl.DataFrame, region: str, others: Sequence[str]) -> str:
    """Prefer to `region` a column whose places lie within its own, as districts in a country.

    A finer column with rows called "Total" is not preferred, since those rows give the figures of
    the coarser places.
    """
    finer = [
        name
        for name in others
        if frame[name].n_unique() > frame[region].n_unique()
        and is_nested(frame[name], frame[region])
        and not any(words.is_total(label, name) for label in list_labels(frame[name]))
    ]
    return _find_finest(frame, [region, *finer])


def _find_finest(frame: pl.DataFrame, columns: Sequence[str]) -> str:
    """The column with the most labels. Names beat codes, even if some names repeat."""
    sizes = {name: frame[name].n_unique() for name in columns}
    close = [name for name in columns if sizes[name] >= 0.55 * max(sizes.values())]
    return max(close, key=lambda name: (not holds_codes(frame[name]), sizes[name]))


def check_no_second_place(cells: RawTable, columns: Sequence[str]) -> None:
    """Refuse two columns of the same places, since nothing says which way people moved."""
    labels = {name: {*list_labels(cells.frame[name])} for name in columns}
    for pair in combinations(columns, 2):
        first, second = (labels[name] for name in pair)
        is_same = len(first & second) > max(len(first), len(second), 2) / 2
        if is_same and not is_nested(*(cells.frame[name] for name in pair)):
            readings = (
                f"{format_setting('columns', origin, 'origin')} and "
                f"{format_setting('columns', destination, 'destination')}"
                for origin, destination in (pair, pair[::-1])
            )
            fault = "{!r} and {!r} hold the same places, and either may be the origin".format(*pair)
            raise refuse(cells.source, fault, "Set {}; or else {}".format(*readings))


def warn_of_crossing_places(
    cells: RawTable, region: str, others: Sequence[str], log: ValidationLog
) -> None:
    """Warn of a second column that is named as places, and cuts across the region."""
    for name in others:
        pair = cells.frame[region], cells.frame[name]
        if not (is_nested(*pair) or is_nested(*pair[::-1])):
            message = f"{region!r} is assumed to be the region, and not {name!r}"
            line = format_setting("columns", name, "region")
            log.warn(cells.source, f"{message}. To take the other, set {line}")


def assume_places(
    cells: RawTable, columns: Sequence[str], keys: Sequence[str], role: str, log: ValidationLog
) -> str | None:
    """Take labels without a heading for places, with a warning, if no others could be.

    `columns` have no role yet, and `keys` have one.
    """
    frame = cells.frame
    texts = [
        name
        for name in columns
        if frame[name].count() > frame.height / 2
        and (name == ACROSS or not holds_numbers(frame[name]))
    ]
    if not (unnamed := [name for name in texts if name.startswith("(")]):
        return None
    column = _find_finest(frame, unnamed)
    known = frame.select(*map(frame.get_column, keys), frame[column])
    what, line = _describe(frame[column], role)
    for rival in texts if column == ACROSS else unnamed:
        is_needed = known.n_unique() < known.with_columns(frame[rival]).n_unique()
        if is_needed and not is_nested(frame[column], frame[rival]):
            other, other_line = _describe(frame[rival], role)
            fault = f"no {role} is known: it could be {what} or {other}"
            remedy = f"Set {line} for the first, or {other_line} for the second"
            raise refuse(cells.source, fault, f'{remedy}. Either may also be set to "sex" or "age"')
    remedy = f"Set {line} to confirm it, or put another name in its place"
    if column == ACROSS:
        choice = format_setting("measure", frame[column][0])
        remedy += f". If they are measures, choose one, as by {choice}"
    log.warn(cells.source, f"{what} are assumed to be {role}s. {remedy}")
    return column


def _describe(column: pl.Series, role: str) -> tuple[str, str]:
    """A column's labels in words, and the setting that gives it a role."""
    examples = listing([*map(repr, list_labels(column)[:3])])
    if column.name == ACROSS:
        return f"the headings ({examples})", format_setting("across", role)
    line = format_setting("columns", column.name, role)
    return f"the labels of column {column.name!r} ({examples})", line
