"""Applies the rules of SDMX-CSV 1 and 2, and of Eurostat's codes, to a long table."""

import re
from dataclasses import replace

import polars as pl

from popproj.errors import ValidationLog, refuse
from popproj.reading.raw_tables import SCALE, RawTable
from popproj.tables.table import ROW

_FIRST_COLUMN = re.compile(r"DATAFLOW|STRUCTURE(\[.\])?")
_IDENTIFIER = re.compile(r"[A-Z0-9_]+|[a-z0-9_]+")
_STRUCTURAL = ("DATAFLOW", "STRUCTURE", "STRUCTURE_ID", "STRUCTURE_NAME", "LAST UPDATE", "ACTION")
# Statistics Canada and the OECD's older files give the same power of ten under other names.
_POWER_COLUMNS = ("UNIT_MULT", "SCALAR_ID", "POWERCODE CODE")
_NUTS = re.compile(r"(?!EU|EA|EEA|EFTA)[A-Z]{2}[0-9A-Z]{0,3}")
_CODED = re.compile(r"([\w.+@$-]+):\s?(\S.*)", re.DOTALL)


def split_code(text: str) -> tuple[str, str]:
    """The code and the name in `F: Females`. Text without a code is both."""
    match = _CODED.fullmatch(text)
    return (match[1], match[2]) if match and not re.search(r"T\d\d$", match[1]) else (text, text)


def is_sdmx(first_column: str) -> bool:
    return bool(_FIRST_COLUMN.fullmatch(first_column))


def join_name_columns(names: list[str], columns: list[pl.Series]) -> list[pl.Series]:
    """Name the columns of SDMX-CSV, and join each column of names to the codes before it.

    So a file with `labels=name` becomes one with `labels=both`.
    """
    joined: list[pl.Series] = []
    for name, column in zip(names, columns, strict=True):
        code = joined[-1].name if joined else ""
        is_name = name.casefold() == code.casefold() or (
            "STRUCTURE_NAME" in names and not _IDENTIFIER.fullmatch(name)
        )
        if is_name and _IDENTIFIER.fullmatch(code) and code not in _STRUCTURAL:
            codes = joined.pop()
            both = codes if code == "OBS_VALUE" else (codes + ": " + column).fill_null(codes)
            joined.append(both.alias(f"{code}: {name}"))
        else:
            joined.append(column.alias(name))
    return joined


def apply_sdmx(table: RawTable, log: ValidationLog) -> RawTable:
    """Take up the deletions, multipliers and nested regions that a long table declares."""
    frame = table.frame
    by_code = {split_code(name)[0].upper(): name for name in frame.columns[1:]}
    is_coded = is_sdmx(frame.columns[1])
    if is_coded and "ACTION" in by_code and "OBS_VALUE" in by_code:
        frame = _apply_deletions(frame, by_code["OBS_VALUE"], table.source, log)
    for name in (by_code[code] for code in _POWER_COLUMNS if code in by_code):
        scales = {
            label: _scale_of(label, name, frame, table.source)
            for label in frame[name].unique().drop_nulls()
        }
        if {*scales.values()} - {1}:
            frame = frame.with_columns(frame[name].replace_strict(scales, default=1.0).alias(SCALE))
    declared = {
        name: _nest_codes(frame[name]) for name in frame.columns if split_code(name)[0] == "geo"
    }
    roles = {by_code["OBS_VALUE"]: "count"} if "OBS_VALUE" in by_code else {}
    return replace(table, frame=frame, declared=declared, roles=roles, is_coded=is_coded)


def _scale_of(label: str, column: str, frame: pl.DataFrame, source: str) -> float:
    names = {"units": 0, "tens": 1, "hundreds": 2, "thousands": 3, "millions": 6}
    power = str(names.get(label.lower(), split_code(label)[0])).removesuffix(".0")
    if not re.fullmatch(r"-?1?\d", power):
        rows = frame.filter(frame[column] == label)[ROW]
        raise refuse(
            source, f"{column} {label!r} is no power of ten", "Write 3 for thousands", rows
        )
    return 10.0 ** int(power)


def _apply_deletions(
    frame: pl.DataFrame, value: str, source: str, log: ValidationLog
) -> pl.DataFrame:
    """Remove the rows whose ACTION is D, and the earlier observations that they delete.

    A blank dimension in such a row stands for every label. A row that marks only attributes deletes
    no observation.
    """
    names, is_deletion = frame.columns, frame["ACTION"].eq_missing("D")
    dimensions = names[names.index("ACTION") + 1 : names.index(value)]
    attributes = pl.all_horizontal(True, pl.col(names[names.index(value) + 1 :]).is_null())
    deletions = frame.filter(is_deletion, frame[value].is_not_null() | attributes)
    kept = frame.filter(~is_deletion)
    blanks = deletions.select(pl.concat_list(False, pl.col(dimensions).is_null())).to_series()
    for _, alike in deletions.group_by(blanks.cast(pl.List(pl.String)).list.join(",")):
        keys = [name for name in dimensions if alike[name].count()]
        latest = alike.select(*keys, deleted=pl.col(ROW))
        matched = kept.select(ROW, *keys).join(
            latest, on=keys or None, how="inner" if keys else "cross"
        )
        kept = kept.filter(
            ~kept[ROW].is_in(matched.filter(pl.col(ROW) < pl.col("deleted"))[ROW].implode())
        )
    if is_deletion.any():
        count = frame.height - kept.height
        log.warn(
            source, f"{count:,} rows have ACTION D, or are deleted by such a row, and are left out"
        )
    return kept


def _nest_codes(regions: pl.Series) -> dict[str, tuple[str, ...]]:
    """The parts of each NUTS region, whose codes begin with its own."""
    labels = {
        split_code(label)[0]: label for label in regions.unique(maintain_order=True).drop_nulls()
    }
    codes = {code for code in labels if _NUTS.fullmatch(code)}
    parts: dict[str, tuple[str, ...]] = {}
    for code in (code for code in labels if code in codes):
        holders = [code[:length] for length in range(2, len(code)) if code[:length] in codes]
        if holders:
            parts[labels[holders[-1]]] = (*parts.get(labels[holders[-1]], ()), labels[code])
    return parts
