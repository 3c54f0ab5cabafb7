"""Reads PC-Axis and JSON-stat, two formats that list their dimensions and then every value."""

import json
import math
import re
from typing import Any

import numpy as np
import polars as pl

from popproj.errors import refuse
from popproj.reading.settings import MAX_CELLS, SizeLimit
from popproj.reading.sheets import tidy_cells
from popproj.tables.table import ROW

_MAX_DIMENSIONS = 100
_STATEMENT = re.compile(r'((?:[^";=]|"[^"]*+")++)=((?:[^";]|"[^"]*+")*+);')
_KEY = re.compile(r'\s*([A-Z-]+)(\[\w+\])?(?:\(\s*"([^"]*)"\s*\))?\s*')


def is_pc_axis(content: bytes) -> bool:
    # Without a byte-order mark and zeros, the keywords are the same in UTF-16.
    start = content[:1000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    keywords = rb"CHARSET|AXIS-VERSION|CODEPAGE|LANGUAGE|CREATION-DATE|DECIMALS|MATRIX"
    return bool(re.match(rb"\s*(%b)\s*=" % keywords, start))


def pc_axis_encoding(content: bytes) -> str | None:
    """The code page that a file declares, or None if it has no known one or is valid UTF-8."""
    declared = re.search(
        rb'CODEPAGE\s*=\s*"((?:windows-|iso-8859-|cp)\d{1,4})"', content[:2000], re.IGNORECASE
    )
    try:
        content.decode("utf-8")
    except UnicodeError:
        try:
            return (
                declared[1].decode()
                if declared and "".encode(declared[1].decode()) == b""
                else None
            )
        except LookupError:
            return None
    return None


def read_pc_axis(text: str, limit: SizeLimit) -> tuple[pl.DataFrame, str]:
    """Read PC-Axis as a long table in the file's first language, and return it with its units.

    A row's number is the position of its value in the file.
    """
    source = limit.source
    head, *body = re.split(r"(?m)(?:^|(?<=;))\s*DATA\s*=", text, maxsplit=1)
    if not body:
        raise refuse(source, "there is no DATA", "Export the PC-Axis file again")
    entries: dict[tuple[str, str | None], list[str]] = {}
    position = 0
    while statement := _STATEMENT.match(head, position):
        position = statement.end()
        if (key := _KEY.fullmatch(statement[1])) and not key[2]:
            # A long text is broken into quoted pieces with no comma between them.
            entries[key[1], key[3]] = re.findall(
                r'"([^"]*)"', re.sub(r'"\s*\n\s*"', "", statement[2])
            )
    if any(key == "KEYS" for key, _ in entries):
        raise refuse(source, "it is sparse, with KEYS", "Export it without them, or as CSV")
    names = entries.get(("STUB", None), []) + entries.get(("HEADING", None), [])
    labels = [entries.get(("VALUES", name), []) for name in names]
    _count_cells(labels, limit)
    values = [value.strip('"') for value in re.findall(r'"[^"]*"|[^\s,;]+', body[0])]
    return _cube_to_frame(names, labels, values, limit), " ".join(entries.get(("UNITS", None), []))


def read_json_stat(text: str, limit: SizeLimit) -> tuple[pl.DataFrame, str]:
    """Read JSON-stat 1 or 2, with one dataset, as a long table.

    The second result, which for PC-Axis is the units, is always empty.
    """
    try:
        dataset = json.loads(text)
        if "dimension" not in dataset:
            [dataset] = dataset.values()
        dimensions = dataset["dimension"]
        ids = dataset.get("id") or dimensions["id"]
        if len(set(ids)) < len(ids):
            raise refuse(limit.source, "it lists a dimension twice", "Export it again, or as CSV")
        labels = [_category_labels(dimensions[key]["category"]) for key in ids]
        names = [str(dimensions[key].get("label") or key) for key in ids]
        values, size = dataset["value"], _count_cells(labels, limit)
        if isinstance(values, dict):
            sparse, values = values, [None] * size
            for position, value in sparse.items():
                values[range(len(values)).index(int(position))] = value
        texts = [None if value is None else str(value) for value in values]
        pl.Series(
            [*names, *(label for levels in labels for label in levels), *filter(None, texts)],
            dtype=pl.String,
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        if hasattr(error, "problems"):
            raise
        fault = f"it is not JSON-stat with one dataset ({error!r})"
        raise refuse(limit.source, fault, "Export it again, or as CSV") from None
    return _cube_to_frame(names, labels, texts, limit), ""


def _category_labels(category: dict[str, Any]) -> list[str]:
    """The labels of a JSON-stat dimension, in order. A category with no label has its code."""
    index = category.get("index") or list(category["label"])
    codes = sorted(index, key=index.__getitem__) if isinstance(index, dict) else index
    return [str(category.get("label", {}).get(code, code)) for code in codes]


def _count_cells(labels: list[list[str]], limit: SizeLimit) -> int:
    """Count the cells of a cube, and refuse one that is too large as a long table."""
    if len(labels) > _MAX_DIMENSIONS:
        fault = f"it has {len(labels):,} dimensions, and the limit is {_MAX_DIMENSIONS}"
        raise refuse(limit.source, fault, "Export a smaller table")
    size, width = math.prod(map(len, labels)), len(labels) + 1
    what = f"its dimensions make {size:,} rows, and so"
    remedy = "Export a smaller table, or only the rows with values as CSV"
    limit.check_cells(size * width, what, remedy, MAX_CELLS * width)
    limit.check_text(sum(sum(map(len, levels)) * size // len(levels) for levels in labels if size))
    return size


def _cube_to_frame(
    names: list[str], labels: list[list[str]], values: list[Any], limit: SizeLimit
) -> pl.DataFrame:
    """Build a long table from values that are listed with the last dimension changing fastest."""
    source = limit.source
    if not names or len({*names, ROW, "count"}) < len(names) + 2:
        raise refuse(source, f"its dimensions are {names}", "Give each a name of its own")
    if (size := math.prod(map(len, labels))) != len(values) or not size:
        fault = f"it has {len(values):,} values for {size:,} cells"
        raise refuse(source, fault, "It may be cut short: export it again")
    columns, run_length = {ROW: pl.int_range(1, size + 1, dtype=pl.UInt32, eager=True)}, size
    for name, levels in zip(names, labels, strict=True):
        run_length //= len(levels)
        columns[name] = tidy_cells(pl.Series(levels, dtype=pl.String)).gather(
            np.arange(size) // run_length % len(levels)
        )
    return pl.DataFrame(columns | {"count": tidy_cells(pl.Series(values, dtype=pl.String))})
