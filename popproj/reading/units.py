"""Applies the multipliers that a file declares, and warns of those that it only mentions."""

import re
from collections.abc import Iterable

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.measures import find_scale
from popproj.reading.raw_tables import SCALE
from popproj.reading.relabelling import list_labels
from popproj.reading.settings import File
from popproj.tables.table import AMOUNTS

_UNIT_COLUMNS = words.build_word_set(
    "unit, units, uom, scalar, measure, einheit, unite, unidad, enhet, 単位, 단위"
)
_SCALE_NAMES = {1000: "thousands", 10_000: "tens of thousands", 1_000_000: "millions"}
_ROUNDING = re.compile(r"(?i)nearest|rounded|gerundet|arrondi|redonde")


def apply_units(
    frame: pl.DataFrame, texts: Iterable[str], file: File, source: str, log: ValidationLog
) -> pl.DataFrame:
    """Multiply amounts, which are still text, as their SCALE says. `multiply` takes its place.

    Without either, `texts` and any column of units are searched for words such as "thousands".
    """
    scales = frame[SCALE].unique().sort().to_list() if SCALE in frame.columns else [1]
    shown = listing([f"{scale:,.12g}" for scale in scales])
    if file.multiply and len(scales) > 1:
        fault = f"multiply is set, but the file declares the multipliers {shown}"
        raise refuse(source, fault, "Remove multiply, so that each row gets its own")
    if file.multiply and scales not in ([1], [file.multiply]):
        log.warn(source, f"multiply is used, and not the multiplier {shown} that the file declares")
    elif not file.multiply and scales not in ([1], []):
        log.warn(source, f"the figures are multiplied by {shown}, as the file declares")
        for name in (column for column in AMOUNTS if column in frame.columns):
            scaled = (frame[name].cast(pl.Float64, strict=False) * frame[SCALE]).round(6)
            frame = frame.with_columns(scaled.cast(pl.String).fill_null(frame[name]))
    elif not file.multiply:
        _warn_of_mentioned_scale(frame, texts, source, log)
    return frame.drop(SCALE, strict=False)


def _warn_of_mentioned_scale(
    frame: pl.DataFrame, texts: Iterable[str], source: str, log: ValidationLog
) -> None:
    units = [
        name for name in frame.columns[1:] if words.contains(words.normalise(name), _UNIT_COLUMNS)
    ]
    labels = (label for name in units for label in list_labels(frame[name])[:20])
    for text in (piece for whole in (*texts, *labels) for piece in whole.split("; ")):
        if not _ROUNDING.search(text) and (scale := find_scale(text)):
            message = f"the counts may be in {_SCALE_NAMES[scale]}, since it says {text[:200]!r}"
            log.warn(source, f"{message}. If so, set multiply = {scale}")
            return
