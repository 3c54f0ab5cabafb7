"""Imports a statistical office's export as a tidy table, whatever it counts."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import polars as pl

from popproj.errors import ValidationLog
from popproj.reading.checking import read_tidy
from popproj.reading.options import validate_options
from popproj.reading.settings import File
from popproj.tables.schemas import ANY_COUNTS
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE

_COLUMN_ORDER = ("region", "origin", "destination", "sex", "age", "year", "quarter", "month")


@dataclass(frozen=True)
class ImportedTable:
    """An imported table, with the messages from reading it.

    `notes` say what was understood, and `warnings` what was assumed or left out.
    """

    table: pl.DataFrame
    notes: list[str]
    warnings: list[str]


def import_table(source: Any, *, keep_totals: bool = False, **settings: Any) -> ImportedTable:
    """Import a file or frame as a long table with standard column names and labels.

    The values are in `count`, and every column that tells rows apart is kept. `settings` are those
    of a file in `[data]`. Totals are checked and removed, unless `keep_totals`.
    """
    file = validate_options(
        File,
        {"path": source, **settings},
        [field.name for field in fields(File)],
        "the settings",
        Path(),
    )
    log = ValidationLog()
    frame = read_tidy(file, "imported", ANY_COUNTS, log, keep_totals).frame.drop(ROW)
    log.raise_problems()
    if SUPPRESSION_VARIANCE in frame.columns:
        # Recover each suppressed count's range from its midpoint and variance.
        half_width, is_range = (
            ((12 * pl.col(SUPPRESSION_VARIANCE) + 1).sqrt() - 1) / 2,
            pl.col(SUPPRESSION_VARIANCE) > 0,
        )
        bounds = {
            name: pl.when(is_range).then(
                (pl.col("count") + sign * half_width).round().cast(pl.Int64)
            )
            for name, sign in (("at_least", -1), ("at_most", 1))
        }
        frame = frame.with_columns(**bounds, count=pl.when(~is_range).then("count")).drop(
            SUPPRESSION_VARIANCE
        )
    if ((frame["count"] % 1 == 0) & (frame["count"].abs() < 2**53)).all():
        frame = frame.cast({"count": pl.Int64})
    first = [name for name in _COLUMN_ORDER if name in frame.columns]
    last = [name for name in ("count", "at_least", "at_most") if name in frame.columns]
    table = frame.select(
        *first, *(frame[name] for name in frame.columns if name not in first + last), *last
    )
    return ImportedTable(table, list(dict.fromkeys(log.notes)), log.warnings)
