"""PC-Axis and JSON-stat: formats that list their dimensions and then every value."""

import json
import math
import re
from typing import Any

import numpy as np
import polars as pl

from popproj.errors import refuse
from popproj.reading.settings import MOST_CELLS
from popproj.reading.sheets import tidied
from popproj.tables.table import ROW

_STATEMENT = re.compile(r'((?:[^";=]|"[^"]*+")++)=((?:[^";]|"[^"]*+")*+);')
_KEY = re.compile(r'\s*([A-Z-]+)(\[\w+\])?(?:\(\s*"([^"]*)"\s*\))?\s*')


def is_pc_axis(content: bytes) -> bool:
    # Without a byte-order mark and zeros, the keywords are the same in UTF-16.
    start = content[:1000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    keywords = rb"CHARSET|AXIS-VERSION|CODEPAGE|LANGUAGE|CREATION-DATE|DECIMALS|MATRIX"
    return bool(re.match(rb"\s*(%b)\s*=" % keywords, start))


def pc_axis_encoding(content: bytes) -> str | None:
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


def read_pc_axis(text: str, source: str) -> tuple[pl.DataFrame, str]:
    """The long table in the file's first language, and its title. A row is a value's place."""
    head, *body = re.split(r"(?m)(?:^|(?<=;))\s*DATA\s*=", text, maxsplit=1)
    if not body:
        raise refuse(source, "there is no DATA", "Export the PC-Axis file again")
    entries: dict[tuple[str, str | None], list[str]] = {}
    place = 0
    while statement := _STATEMENT.match(head, place):
        place = statement.end()
        if (key := _KEY.fullmatch(statement[1])) and not key[2]:
            # A long text is broken into quoted pieces with no comma between them.
            entries[key[1], key[3]] = re.findall(
                r'"([^"]*)"', re.sub(r'"\s*\n\s*"', "", statement[2])
            )
    if any(key == "KEYS" for key, _ in entries):
        raise refuse(source, "it is sparse, with KEYS", "Export it without them, or as CSV")
    names = entries.get(("STUB", None), []) + entries.get(("HEADING", None), [])
    values = [own.strip('"') for own in re.findall(r'"[^"]*"|[^\s,;]+', body[0])]
    labels = [entries.get(("VALUES", name), []) for name in names]
    return _cube(names, labels, values, source), " ".join(entries.get(("UNITS", None), []))


def read_json_stat(text: str, source: str) -> tuple[pl.DataFrame, str]:
    """Versions 1 and 2, with one dataset."""
    try:
        dataset = json.loads(text)
        if "dimension" not in dataset:
            [dataset] = dataset.values()
        dimensions = dataset["dimension"]
        ids = dataset.get("id") or dimensions["id"]
        labels = [_categories(dimensions[own]["category"]) for own in ids]
        names = [str(dimensions[own].get("label") or own) for own in ids]
        values = dataset["value"]
        if isinstance(values, dict):
            sparse, values = values, [None] * _size(labels, source)
            for place, value in sparse.items():
                values[range(len(values)).index(int(place))] = value
        texts = [None if own is None else str(own) for own in values]
        pl.Series(
            [*names, *(label for own in labels for label in own), *filter(None, texts)],
            dtype=pl.String,
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        if hasattr(error, "problems"):
            raise
        fault = f"it is not JSON-stat with one dataset ({error!r})"
        raise refuse(source, fault, "Export it again, or as CSV") from None
    return _cube(names, labels, texts, source), ""


def _categories(category: dict[str, Any]) -> list[str]:
    index = category.get("index") or list(category["label"])
    codes = sorted(index, key=index.__getitem__) if isinstance(index, dict) else index
    return [str(category.get("label", {}).get(code, code)) for code in codes]


def _size(labels: list[list[str]], source: str) -> int:
    if (size := math.prod(map(len, labels))) > MOST_CELLS:
        fault = f"its dimensions make {size:,} cells, and the limit is {MOST_CELLS:,}"
        raise refuse(source, fault, "Export a smaller table")
    return size


def _cube(
    names: list[str], labels: list[list[str]], values: list[Any], source: str
) -> pl.DataFrame:
    if not names or len({*names, ROW, "count"}) < len(names) + 2:
        raise refuse(source, f"its dimensions are {names}", "Give each a name of its own")
    if (size := _size(labels, source)) != len(values) or not size:
        fault = f"it has {len(values):,} values for {size:,} cells"
        raise refuse(source, fault, "It may be cut short: export it again")
    columns, run = {ROW: pl.int_range(1, size + 1, dtype=pl.UInt32, eager=True)}, size
    for name, own in zip(names, labels, strict=True):
        run //= len(own)
        columns[name] = tidied(pl.Series(own, dtype=pl.String)).gather(
            np.arange(size) // run % len(own)
        )
    return pl.DataFrame(columns | {"count": tidied(pl.Series(values, dtype=pl.String))})
