"""Tells the columns of a wide table that hold labels from those that hold figures."""

from collections.abc import Sequence
from itertools import pairwise, takewhile

import polars as pl

from popproj.reading.formats.sheets import WIDTH, Row
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.headers import dimension_of, split_header
from popproj.reading.labels.numbers import VALUE_LIKE
from popproj.reading.labels.periods import parse_periods
from popproj.reading.settings import File
from popproj.tables.table import ROW


def classify_columns(
    body: pl.DataFrame, header: Sequence[Row], file: File
) -> tuple[list[int], list[int]]:
    """Return the positions of the columns of labels, and of the columns of figures.

    `body` has the rows with figures. Columns in neither list are notes, flags or repeated labels.
    """
    bottom = next((row for row in reversed(header) if any(row[1:])), header[-1])
    columns = [body[str(index)] for index in range(len(bottom))]
    is_text = [
        is_words or any(words.is_same(name or "", key) for key in file.columns)
        for name, is_words in zip(bottom, _find_text(body, file), strict=True)
    ]
    numeric = [
        index
        for index, column in enumerate(columns)
        if not is_text[index] and (bottom[index] or column.count() > len(column) / 2)
    ]
    # A note beside the header looks like the heading of an empty column.
    while numeric and not columns[numeric[-1]].count() and _is_phrase(bottom[numeric[-1]]):
        numeric.pop()
    if not numeric:
        return [], []
    # Once the figures have begun, a column of text does not make labels of those before it.
    begun = next((index for index in numeric if _heads_figures(bottom[index])), numeric[-1])
    width = 0
    for index, column in enumerate(columns[: numeric[-1]]):
        if is_text[index] and any(column.equals(other) for other in columns[:width]):
            if index > width and width:
                break
        elif index <= begun and (
            is_text[index]
            or _names_labels(bottom[index])
            or (index == width and not bottom[index] and not _spans_figures(header, index))
            or _holds_years(column, bottom[index], body.select(body.columns[2 : 2 + width]))
        ):
            width = index + 1
        if index == width and is_text[index]:
            width = index + 1
    width += _count_code_columns(bottom[width:])
    later = [
        index
        for index in range(width, len(bottom))
        if is_text[index]
        and bottom[index]
        and not any(columns[index].equals(other) for other in columns[:width])
    ]
    sparse = [
        index
        for index in range(width, numeric[-1])
        if not is_text[index] and index not in numeric and columns[index].count()
    ]
    return [*range(width), *later], sorted(index for index in numeric + sparse if index >= width)


def _find_text(body: pl.DataFrame, file: File) -> list[bool]:
    """For each column, whether fewer than half of its filled cells look like counts."""
    cells = pl.concat(body.drop(ROW, WIDTH).get_columns())
    is_count = (cells.str.contains(VALUE_LIKE) | cells.is_in(list(file.suppressed))).fill_null(
        False
    )
    counts, filled = (
        marks.to_numpy().reshape(body.width - 2, body.height).sum(axis=1)
        for marks in (is_count, cells.is_not_null())
    )
    return list(counts < filled / 2)


def _is_phrase(name: str | None) -> bool:
    return bool(name and " " in name and "" in split_header([name]))


def _heads_figures(name: str | None) -> bool:
    """Whether a heading is itself a year, a sex or an age."""
    return bool(name and len(name) > 1 and dimension_of([name]))


def _names_labels(name: str | None) -> bool:
    if name is None:
        return False
    found = words.match_column(name, words.DIMENSIONS)
    return bool(found and found[1]) or words.normalise(name) in ("code", "id", "trajectory")


def _spans_figures(header: Sequence[Row], index: int) -> bool:
    """Whether an upper row calls a column a total or a year, though the last row says nothing."""
    return any(
        name and (words.is_total(name, "") or _heads_figures(name))
        for name in (row[index] for row in header)
    )


def _holds_years(cells: pl.Series, name: str | None, earlier: pl.DataFrame) -> bool:
    """Whether a column holds years, and not counts near 2,000."""
    years = cells.drop_nulls()
    if _heads_figures(name) or years.is_empty() or not years.str.contains(r"^(?:19|20)\d\d$").all():
        return False
    distinct = years.unique(maintain_order=True).cast(pl.Int32).to_list()
    if len(distinct) == 1:
        return len(years) > 1
    is_regular = len({abs(later - year) for year, later in pairwise(distinct)}) == 1
    is_needed = not earlier.width or earlier.is_duplicated().any()
    return is_needed and (len(distinct) <= len(years) / 2 or is_regular)


def _count_code_columns(names: Row) -> int:
    """Count the columns of numbers, such as a code or an age group's width, before the counts."""
    given = [name for name in names if name]
    years = list(parse_periods(given))
    if len(years) > len(given) / 2:
        return 0 if words.is_total(given[0], "year") else names.index(years[0])
    described = takewhile(
        lambda name: (
            name and (words.match_column(name, words.DIMENSIONS) or words.names_code(name))
        ),
        names,
    )
    lead = len(list(described))
    rest = [name for name in names[lead:] if name]
    header_splits_without_them = rest and "" not in split_header(rest) and "" in split_header(given)
    codes = len(list(takewhile(lambda name: name and words.names_code(name), names[:-1])))
    return lead if header_splits_without_them else codes
