"""Builds a long table from a cube: a list of dimensions, and then every value in order."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from popproj.errors import refuse
from popproj.reading.formats.sheets import tidy_cells
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.headers import dimension_of
from popproj.reading.labels.measures import kind_of_measure
from popproj.reading.labels.periods import find_day
from popproj.reading.raw_tables import SCALE, RawTable
from popproj.reading.settings import File
from popproj.reading.size_limits import MAX_CELLS, SizeLimit
from popproj.tables.table import ROW

_MAX_DIMENSIONS = 100


@dataclass(frozen=True)
class CubeDimension:
    """One dimension of a cube, with what its file declares.

    `totals` has the positions of each total's parts, where none means all other labels. `scales`
    has the multiplier of each label's figures.
    """

    name: str
    labels: Sequence[str]
    codes: Sequence[str] = ()
    role: str | None = None
    totals: Mapping[int, Sequence[int]] = field(default_factory=dict)
    scales: Sequence[float] = ()

    def distinct_labels(self) -> list[str]:
        """The labels, with their codes where two share a name."""
        labels = [label.strip() for label in self.labels]
        if len(self.codes) != len(labels):
            return labels
        counts = Counter(labels)
        return [
            f"{label} ({code})" if counts[label] > 1 else label
            for label, code in zip(labels, self.codes, strict=True)
        ]


def count_cells(dimensions: Sequence[CubeDimension], limit: SizeLimit) -> int:
    """Count the cells of a cube, and refuse one that is too large as a long table."""
    if len(dimensions) > _MAX_DIMENSIONS:
        fault = f"it has {len(dimensions):,} dimensions, and the limit is {_MAX_DIMENSIONS}"
        raise refuse(limit.source, fault, "Export a smaller table")
    labels = [dimension.distinct_labels() for dimension in dimensions]
    size, width = math.prod(map(len, labels)), len(labels) + 1
    what = f"its dimensions make {size:,} rows, and so"
    remedy = "Export a smaller table, or only the rows with values as CSV"
    limit.check_cells(size * width, what, remedy, MAX_CELLS * width)
    limit.check_text(sum(sum(map(len, levels)) * size // len(levels) for levels in labels if size))
    return size


def find_stock_day(title: str) -> tuple[int, int] | None:
    """The day in a title such as "Population 31 December by region"."""
    subject = re.split(r"(?i)\b(?:by|efter|etter|nach|por|par)\b", title)[0]
    return find_day(subject) if kind_of_measure(subject) == "population" else None


def build_cube(
    dimensions: Sequence[CubeDimension],
    values: list[Any],
    file: File,
    source: str,
    scale: float,
    **declared: Any,
) -> RawTable:
    """Build a long table from values that are listed with the last dimension changing fastest.

    A row's number is the position of its value. `declared` are further fields of the table.
    """
    names = [dimension.name for dimension in dimensions]
    if not names or len({*names, ROW, SCALE, "count"}) < len(names) + 3:
        raise refuse(source, f"its dimensions are {names}", "Give each a name of its own")
    size = math.prod(len(dimension.labels) for dimension in dimensions)
    if size != len(values) or not size:
        fault = f"it has {len(values):,} values for {size:,} cells"
        raise refuse(source, fault, "It may be cut short: export it again")
    columns, run_length = {ROW: pl.int_range(1, size + 1, dtype=pl.UInt32, eager=True)}, size
    scales, totals = np.full(size, float(scale)), {}
    for dimension in dimensions:
        run_length //= len(dimension.labels)
        positions = np.arange(size) // run_length % len(dimension.labels)
        labels = _choose_labels(dimension, file)
        columns[dimension.name] = tidy_cells(pl.Series(labels, dtype=pl.String)).gather(positions)
        code_column = f"{dimension.name} code"
        if code_column.casefold() in file.named_columns and len(dimension.codes) == len(labels):
            columns[code_column] = pl.Series(dimension.codes, dtype=pl.String).gather(positions)
        for name, texts in ((dimension.name, labels), (code_column, dimension.codes)):
            if name in columns:
                totals[name] = {
                    texts[total]: tuple(texts[part] for part in parts)
                    for total, parts in dimension.totals.items()
                }
        if dimension.scales:
            scales = np.asarray(dimension.scales, dtype=float)[positions]
    columns["count"] = tidy_cells(pl.Series(values, dtype=pl.String))
    frame = pl.DataFrame(columns | ({SCALE: pl.Series(scales)} if (scales != 1).any() else {}))
    roles = {dimension.name: dimension.role for dimension in dimensions if dimension.role}
    return RawTable(source, frame, "", roles=roles, declared=totals, **declared)


def _choose_labels(dimension: CubeDimension, file: File) -> list[str]:
    """The labels of a dimension, or its codes if only they can be read as years, sexes or ages.

    Codes that are bare numbers say nothing: 1, 2, 3 may be any age groups.
    """
    labels, codes = dimension.distinct_labels(), list(dimension.codes)
    named = words.match_column(dimension.name, words.DIMENSIONS)
    role = named[0] if named else dimension.role
    is_set = bool({dimension.name.casefold(), role} & file.named_columns)
    is_bare = role != "year" and all(code.isdecimal() for code in codes)
    if role in ("year", "sex", "age") and len(codes) == len(labels) and not (is_set or is_bare):
        return codes if dimension_of(codes) == role != dimension_of(labels) else labels
    return labels
