"""Lists, matches and replaces the labels of a column."""

from collections.abc import Collection, Mapping
from typing import Any

import polars as pl

from popproj.errors import ValidationLog
from popproj.reading.formats.sdmx import split_code
from popproj.reading.labels import vocabulary as words


def match_labels(choice: str, labels: Collection[str]) -> list[str]:
    """The labels that a setting means: those like it or, failing that, with it as code or name."""
    alike = [label for label in labels if words.is_same(label, choice)]
    return alike or [
        label for label in labels if any(words.is_same(part, choice) for part in split_code(label))
    ]


def replace_labels(frame: pl.DataFrame, column: str, labels: Mapping[str, Any]) -> pl.DataFrame:
    changes = {old: new for old, new in labels.items() if old != new}
    return frame.with_columns(frame[column].replace(changes)) if changes else frame


def list_labels(column: pl.Series) -> list[str]:
    return column.unique(maintain_order=True).drop_nulls().to_list()


def note_changes(what: str, standard: Mapping[str, str], source: str, log: ValidationLog) -> None:
    """Record how the first and last labels of a column were read."""
    if changed := [f"{old!r} is {new}" for old, new in standard.items() if old.lower() != new]:
        shown = changed if len(changed) < 4 else [*changed[:2], "...", changed[-1]]
        log.note(source, f"of the {what}, {', '.join(shown)}")
