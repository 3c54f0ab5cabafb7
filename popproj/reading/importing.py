"""An office's export as a tidy table, whatever it counts."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import polars as pl

from popproj.errors import ValidationLog
from popproj.reading.checking import read_tidy
from popproj.reading.options import validated
from popproj.reading.settings import File
from popproj.tables.schemas import ANY_COUNTS
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE

_ORDER = ("region", "origin", "destination", "sex", "age", "year", "quarter", "month")


@dataclass(frozen=True)
class Imported:
    """`notes` say what was understood, and `warnings` what was assumed or left out."""

    table: pl.DataFrame
    notes: list[str]
    warnings: list[str]


def import_table(source: Any, *, keep_totals: bool = False, **settings: Any) -> Imported:
    """A long table with our column names and labels, and its values in `count`.

    `settings` are those of a file in `[data]`. Columns that tell rows apart are all kept.
    """
    file = validated(
        File,
        {"path": source, **settings},
        [own.name for own in fields(File)],
        "the settings",
        Path(),
    )
    log = ValidationLog()
    frame = read_tidy(file, "imported", ANY_COUNTS, log, keep_totals).frame.drop(ROW)
    log.raise_problems()
    if SUPPRESSION_VARIANCE in frame.columns:
        reach, is_range = (
            ((12 * pl.col(SUPPRESSION_VARIANCE) + 1).sqrt() - 1) / 2,
            pl.col(SUPPRESSION_VARIANCE) > 0,
        )
        bounds = {
            name: pl.when(is_range).then((pl.col("count") + sign * reach).round().cast(pl.Int64))
            for name, sign in (("at_least", -1), ("at_most", 1))
        }
        frame = frame.with_columns(**bounds, count=pl.when(~is_range).then("count")).drop(
            SUPPRESSION_VARIANCE
        )
    if ((frame["count"] % 1 == 0) & (frame["count"].abs() < 2**53)).all():
        frame = frame.cast({"count": pl.Int64})
    first = [name for name in _ORDER if name in frame.columns]
    last = [name for name in ("count", "at_least", "at_most") if name in frame.columns]
    table = frame.select(
        *first, *(frame[own] for own in frame.columns if own not in first + last), *last
    )
    return Imported(table, list(dict.fromkeys(log.notes)), log.warnings)
