"""Reads JSON-stat 1 and 2."""

import json
from collections.abc import Mapping
from typing import Any

import polars as pl

from popproj.errors import InputError, listing, refuse
from popproj.reading.formats.cubes import CubeDimension, build_cube, count_cells, find_stock_day
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.measures import find_scale
from popproj.reading.labels.periods import find_day
from popproj.reading.raw_tables import RawTable
from popproj.reading.recipes import format_setting
from popproj.reading.settings import File
from popproj.reading.size_limits import SizeLimit

_ROLES = {"geo": "region", "time": "year"}
_MAX_POWER = 15


def read_json_stat(text: str, file: File, limit: SizeLimit) -> RawTable:
    """Read a dataset with its codes, roles, totals and units. `table` chooses among several."""
    try:
        dataset = _choose_dataset(json.loads(text), file.table, limit.source)
        entries, title = dataset["dimension"], str(dataset.get("label") or "")
        ids = dataset.get("id") or entries["id"]
        if len(set(ids)) < len(ids):
            raise refuse(limit.source, "it lists a dimension twice", "Export it again, or as CSV")
        roles = dataset.get("role") or entries.get("role") or {}
        # Of two places, such as those of birth and of residence, either could be the region.
        role_of = {roles[key][0]: _ROLES[key] for key in _ROLES if len(roles.get(key, ())) == 1}
        dimensions = [_describe_dimension(key, entries[key], role_of.get(key)) for key in ids]
        values, size = dataset["value"], count_cells(dimensions, limit)
        if isinstance(values, dict):
            sparse, values = values, [None] * size
            for position, value in sparse.items():
                values[range(size).index(int(position))] = value
        texts = [None if value is None else str(value) for value in values]
        # Text that is not valid Unicode fails here, and not in the middle of the table.
        for dimension in dimensions:
            pl.Series([dimension.name, *dimension.labels, *dimension.codes], dtype=pl.String)
        pl.Series([title, *filter(None, texts)], dtype=pl.String)
        periods = [
            str(period)
            for key in ids
            for period in (entries[key].get("extension") or {}).get("refperiod", {}).values()
        ]
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        fault = f"it is not a JSON-stat dataset ({error!r})"
        raise refuse(limit.source, fault, "Export it again, or as CSV") from None
    scale, day = find_scale(title, is_whole=True) or 1, find_stock_day(title)
    if all(map(find_day, periods)):
        day = find_day("; ".join(periods)) or day
    return build_cube(dimensions, texts, file, limit.source, scale, caption=title, day=day)


def _choose_dataset(document: Any, name: str | None, source: str) -> Any:
    """The dataset of a file, which may also be a collection, or a bundle of version 1."""
    if "dimension" in document:
        return document
    datasets = document
    if document.get("class") == "collection":
        items = [item for item in document["link"]["item"] if "dimension" in item]
        labels = [str(item.get("label")) for item in items]
        datasets = {
            label if labels.count(label) == 1 else str(number): item
            for number, (label, item) in enumerate(zip(labels, items, strict=True), start=1)
        }
    names = [key for key in datasets if "dimension" in datasets[key]]
    if len(names) > 1 and name not in names:
        fault = f"it holds the datasets {listing([*map(repr, names)])}"
        raise refuse(source, fault, f"Choose one, as by {format_setting('table', names[0])}")
    return datasets[name if len(names) > 1 else names[0]]


def _describe_dimension(key: str, entry: Mapping[str, Any], role: str | None) -> CubeDimension:
    category = entry["category"]
    index = category.get("index") or list(category["label"])
    codes = sorted(index, key=index.__getitem__) if isinstance(index, dict) else index
    position = {code: number for number, code in enumerate(codes)}
    children = category.get("child") or {}
    totals = {
        position[code]: parts
        for code in children
        if code in position and (parts := [position[c] for c in children[code] if c in position])
    }
    if (eliminated := (entry.get("extension") or {}).get("eliminationValueCode")) in position:
        totals.setdefault(position[eliminated], [])
    units = category.get("unit") or {}
    scales = [_scale_of(units.get(code) or {}) for code in codes]
    named = words.match_column(str(key), words.DIMENSIONS)
    return CubeDimension(
        str(entry.get("label") or key),
        [str(category.get("label", {}).get(code, code)) for code in codes],
        [*map(str, codes)],
        role or (named[0] if named and named[1] else None),
        totals,
        scales if {*scales} - {1} else (),
    )


def _scale_of(unit: Mapping[str, Any]) -> float:
    """The multiplier of a unit, which is given as a power of ten or in words."""
    if power := int(unit.get("multiplier") or 0):
        if abs(power) > _MAX_POWER:
            raise ValueError(f"the multiplier {power} is no power of ten")
        return 10.0**power
    return find_scale(f"{unit.get('label', '')}; {unit.get('base', '')}", is_whole=True) or 1
