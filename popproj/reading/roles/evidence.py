"""What a column's name and labels say about it."""

import re

import polars as pl

from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.measures import FRACTION
from popproj.reading.labels.numbers import VALUE_LIKE

SAMPLE_ROWS = 1000


def holds_codes(column: pl.Series) -> bool:
    """Whether a column seems to hold codes rather than names."""
    return words.names_code(column.name) or bool(column.head(50).str.contains(r"^\w*\d\w*$").all())


def holds_numbers(column: pl.Series) -> bool:
    cells = column.head(SAMPLE_ROWS).drop_nulls()
    has_digits = bool(cells.str.contains(r"\d").any())
    return has_digits and cells.str.contains(VALUE_LIKE).sum() > len(cells) / 2


def holds_fractions(column: pl.Series) -> bool:
    """Whether a column has numbers that are not whole."""
    return holds_numbers(column) and bool(column.head(SAMPLE_ROWS).str.contains(FRACTION).any())


def is_nested(inner: pl.Series, outer: pl.Series) -> bool:
    """Whether most labels of one column go with a single label of another, as districts do."""
    counts = pl.DataFrame({"inner": inner, "outer": outer}).unique()["inner"].unique_counts()
    return int((counts == 1).sum()) > len(counts) / 2


def is_called_name(column: str) -> bool:
    return bool(words.NAME.fullmatch(words.normalise(column)))


def may_be_residence(column: str) -> bool:
    """Whether a column of places may be where people live, as `country of birth` is not."""
    return not re.search(r"\b(birth|citizenship|nationality)\b", words.normalise(column))
