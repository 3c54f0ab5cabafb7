"""Joins tables that are stacked in a sheet, or spread over several sheets or files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.headers import (
    check_distinct,
    dimension_of,
    name_blank_column,
    split_header,
)
from popproj.reading.labels.measures import kind_of_measure
from popproj.reading.recipes import format_setting
from popproj.reading.settings import File
from popproj.tables.table import ROW

_CONTINUED = re.compile(r"\b(?:cont|continued|continuation|fortsetzung|suite|continuacion|forts)\b")


@dataclass(frozen=True)
class TablePart:
    """One table of a sheet in long form, with the titles above it and its first and last `rows`.

    `hints` are headings that span all its figures, such as a unit.
    """

    frame: pl.DataFrame
    titles: Sequence[str]
    rows: tuple[int, int]
    hints: Sequence[str] = field(default_factory=list)


def stack_parts(
    parts: Sequence[TablePart], file: File, source: str, log: ValidationLog
) -> pl.DataFrame:
    """Join a sheet's tables, with the sex, year or other dimension that their titles give."""
    parts = _move_corners_to_titles(parts, file)
    if len(parts) > 1 or file.blocks:
        log.note(source, f"{len(parts)} tables are stacked")
        parts = _label_by_titles(parts, file, source, log)
    names = [f"the table in rows {part.rows[0]} to {part.rows[1]}" for part in parts]
    remedy = f"Read one at a time, as by {_format_ranges(parts)}"
    return join_frames([part.frame for part in parts], names, source, remedy)


def join_frames(
    frames: Sequence[pl.DataFrame], names: Sequence[str], source: str, remedy: str
) -> pl.DataFrame:
    """Join tables that have the same columns, whatever their order and case."""
    first = {name.casefold(): name for name in frames[0].columns}
    alike = []
    for frame, name in zip(frames, names, strict=True):
        if sorted(column.casefold() for column in frame.columns) != sorted(first):
            fault = (
                f"it holds tables of different kinds: {names[0]} has "
                f"{listing(frames[0].columns[1:])}, but {name} has {listing(frame.columns[1:])}"
            )
            raise refuse(source, fault, remedy)
        renamed = frame.rename({column: first[column.casefold()] for column in frame.columns})
        alike.append(renamed[frames[0].columns])
    return pl.concat(alike)


def _format_ranges(parts: Sequence[TablePart]) -> str:
    return " or ".join(format_setting("range", "{}:{}".format(*part.rows)) for part in parts[:3])


def _move_corners_to_titles(parts: Sequence[TablePart], file: File) -> Sequence[TablePart]:
    """Take the corner cell as a title, if it says "Males" or differs from table to table."""
    corners = [part.frame.columns[1] for part in parts]
    is_sex = dimension_of(corners) == "sex"
    differ = len({corner.casefold() for corner in corners}) > 1
    if not (is_sex or (differ and (file.blocks or dimension_of(corners)))):
        return parts
    moved = [
        replace(part, frame=part.frame.rename({corner: name_blank_column(0)}), titles=[corner])
        for part, corner in zip(parts, corners, strict=True)
    ]
    if len(parts) == 1 and not file.blocks:
        return [_add_labels(moved[0], {"sex": corners[0]})]
    return moved


def _label_by_titles(
    parts: Sequence[TablePart], file: File, source: str, log: ValidationLog
) -> Sequence[TablePart]:
    """Label each table by its title. Titles that differ in no known dimension are reported."""
    depth = min(len(part.titles) for part in parts)
    lines = [[part.titles[-line] for part in parts] for line in range(1, depth + 1)]
    if file.blocks and not lines:
        untitled = next(part for part in parts if not part.titles)
        fault = f"this table has no title to give its {file.blocks}"
        raise refuse(source, fault, "Give it one, or remove the setting blocks", untitled.rows[:1])
    varying = [titles for titles in lines if len({*map(_subject_of, titles)}) > 1]
    for titles in lines if file.blocks else (titles for titles in lines if len({*titles}) > 1):
        found = {
            name: labels
            for name, labels in split_header(titles).items()
            if name in ("year", "sex", "age")
            and (name == file.blocks or len({*labels}) > 1)
            and not any(words.match_column(column, [name]) for column in parts[0].frame.columns)
        }
        if found and file.blocks in (None, *found):
            return [
                _add_labels(part, {name: labels[index] for name, labels in found.items()})
                for index, part in enumerate(parts)
            ]
    if file.blocks:
        check_distinct([*parts[0].frame.columns[1:], file.blocks], source)
        titles = (varying or lines)[0]
        return [
            _add_labels(part, {file.blocks: title})
            for part, title in zip(parts, titles, strict=True)
        ]
    titles = [title for title in dict.fromkeys(varying[0] if varying else ()) if _subject_of(title)]
    if len({*map(_subject_of, titles)}) > 1:
        _report_different_titles(parts, titles, source, log)
    return parts


def _report_different_titles(
    parts: Sequence[TablePart], titles: list[str], source: str, log: ValidationLog
) -> None:
    """Refuse tables that count different things or repeat each other's labels, and else warn."""
    shown, ranges = listing([*map(repr, titles)]), _format_ranges(parts)
    kinds = {kind_of_measure(title) for title in titles} - {None}
    keys = [part.frame.drop(ROW, "count", strict=False).unique() for part in parts[:2]]
    is_repeated = keys[0].columns == keys[1].columns and pl.concat(keys).is_duplicated().any()
    if len(kinds) > 1 or is_repeated:
        remedy = (
            f"Read one at a time, as by {ranges}. If the titles are labels of one dimension, "
            'name it, as by blocks = "sex" or blocks = "region"'
        )
        fault = f"it holds {len(parts)} tables, with the titles {shown}"
        raise refuse(source, fault, remedy, [part.rows[0] for part in parts])
    log.warn(source, f"the tables {shown} are read as one. To read only one, set {ranges}")


def _subject_of(title: str) -> str:
    """A title without its numbers, and without words such as "continued"."""
    return " ".join(_CONTINUED.sub("", re.sub(r"\d", "", words.normalise(title))).split())


def _add_labels(part: TablePart, labels: dict[str, str]) -> TablePart:
    columns = {name: pl.lit(label) for name, label in labels.items()}
    return replace(part, frame=part.frame.with_columns(**columns))
