"""Parses counts as statistical offices write them: `1 234,5`, `78115 b`, `..`, `<5`."""

import re
from collections import Counter
from collections.abc import Mapping

import polars as pl

from popproj.errors import ValidationLog, listing
from popproj.reading.settings import File
from popproj.tables.table import ROW

_DOTS = tuple("." * length for length in range(1, 7))
_MISSING = (*_DOTS, "…", ":", "na", "n/a", "n.a.", "nan", "null", "#n/a", "/")
_NIL = ("-", "\u2013", "\u2014")
_CONFIDENTIAL = ("x", "c", "s", "*", "..c", "[c]", "[x]")
_SPACES = r"[\s'\u2019]"
_FLAG = r"\s*(?:\*+|\([a-zA-Z]{1,3}\)|\[[a-z]\]|\s[a-zA-Z]{1,3}|[bepruBEPRU])$"
_GROUPED = r"^-?[1-9]\d{{0,2}}(?:\{0}\d{{3}})+$"
_BELOW = re.compile(r"<(=?)\s*(\d{1,4})")
_MIN_EXAMPLES = 10
# A cell that may hold a count, for finding where a table's body is.
VALUE_LIKE = (
    r"(?i)^(?:[-+\u2212<]?=? ?\d[\d\s.,'\u2019]*(?:e[-+]?\d+)?|"
    + "|".join(
        mark.replace(".", r"\.").replace("*", r"\*").replace("[", r"\[").replace("]", r"\]")
        for mark in (*_MISSING, *_NIL, *_CONFIDENTIAL)
    )
    + rf")(?:{_FLAG[:-1]})?$"
)


def normalise_numbers(
    cells: pl.DataFrame,
    column: str,
    file: File,
    trusts_point: bool,
    source: str,
    log: ValidationLog,
) -> pl.DataFrame:
    """Rewrite a column of text so that its numbers are as Python would write them.

    Text that is not a number stays, for the schema to refuse. A count that is only known to lie in
    a range becomes blank, and the range goes in `at_least` and `at_most`. If `trusts_point`, a
    point that could be read either way is a decimal mark.
    """
    text = cells[column]
    is_plain = text.cast(pl.Float64, strict=False).is_not_nan().sum() == text.count()
    has_point = (
        not (trusts_point and file.decimal != ",") and text.str.contains(".", literal=True).any()
    )
    if trusts_point and not file.decimal and column == "count":
        trusts_point = _check_point_is_decimal(text, source, log)
        has_point = not trusts_point
    if is_plain and not has_point and not file.suppressed:
        return cells
    values = text.drop_nulls().unique().sort()
    bare = _strip_flags_and_spaces(values, text, source, log)
    decimal = file.decimal or _infer_decimal_mark(bare, trusts_point)
    if decimal is None:
        first = values.filter(bare.str.contains(r"^-?[\d.,]*[.,]\d+$"))[0]
        mark, other = (",", ".") if "," in first else (".", ",")
        fault = f"{first!r} could have a decimal mark or a thousands separator"
        remedy = f'Set decimal = "{other}" if it is thousands, or decimal = "{mark}" if not'
        log.problem(source, fault, remedy, cells.filter(text == first)[ROW])
        log.raise_problems()
    clean, is_number = _remove_separators(bare, str(decimal), source, log)
    # A stray point among decimal commas must be refused, and not pass for a number.
    refused = values.str.replace(r"^([-\d]*\.\d+)$", "$1 (with a point)")
    replacements = dict(zip(values, clean.zip_with(is_number, refused), strict=True))
    marks = dict(zip(values.filter(~is_number), bare.filter(~is_number), strict=True))
    meanings, ranges = _read_marks(marks)
    ranges |= {mark: limits for mark, limits in file.suppressed.items() if mark in replacements}
    replacements |= meanings | dict.fromkeys(ranges)
    if nil := int(text.is_in([mark for mark in _NIL if mark not in ranges]).sum()):
        remedy = f'If they are unknown, set labels.{column} = {{ "-" = "" }}'
        log.warn(source, f"{nil:,} dashes are taken as zero. {remedy}")
    if unknown := [
        mark for mark, new in replacements.items() if new is None and mark not in ranges
    ]:
        log.note(source, f"{listing([*map(repr, unknown)])} is taken as unknown")
    bounds = {
        name: text.replace_strict(
            {mark: str(limits[side]) for mark, limits in ranges.items()}, default=None
        )
        for side, name in enumerate(("at_least", "at_most"))
        if ranges
    }
    return cells.with_columns(
        text.replace_strict(replacements, default=None, return_dtype=pl.String), **bounds
    )


def _strip_flags_and_spaces(
    values: pl.Series, text: pl.Series, source: str, log: ValidationLog
) -> pl.Series:
    """Turn `78 115 b` into `78115`. `values` are the distinct cells of the column `text`."""
    bare = values.str.replace(rf"^([^<]*[\d:]){_FLAG}", "$1")
    if flagged := int(text.is_in(values.filter(bare != values).to_list()).sum()):
        log.note(source, f"{flagged:,} values have a status flag, which is not used")
    bare = bare.str.replace("\u2212", "-")
    # Matches cannot overlap, so one pass takes out only every other space.
    for _ in range(2):
        bare = bare.str.replace_all(rf"(\d){_SPACES}(\d{{3}})\b", "$1$2")
    return bare


def _remove_separators(
    values: pl.Series, decimal: str, source: str, log: ValidationLog
) -> tuple[pl.Series, pl.Series]:
    """Turn `1.234,5` into `1234.5`. Also returns whether each value is a number."""
    thousands = "," if decimal == "." else "."
    is_grouped = values.str.replace(rf"\{decimal}\d*$", "").str.contains(_GROUPED.format(thousands))
    clean = values.str.replace_all(thousands, "", literal=True).str.replace(",", ".", literal=True)
    has_valid_groups = is_grouped | ~values.str.contains(thousands, literal=True)
    is_number = has_valid_groups & clean.cast(pl.Float64, strict=False).is_not_nan()
    if decimal == "," or is_grouped.any():
        log.note(source, f"the decimal mark is {decimal!r}, and {thousands!r} separates thousands")
    return clean, is_number.fill_null(False)


def _read_marks(
    marks: Mapping[str, str],
) -> tuple[dict[str, str | None], dict[str, tuple[int, int]]]:
    """Find the cells that stand for zero or unknown, and those that give a range, as `<5` does.

    `marks` maps each cell that is no number to its text without flags.
    """
    meanings: dict[str, str | None] = {}
    ranges = {}
    for cell, mark in marks.items():
        if below := _BELOW.fullmatch(mark):
            ranges[cell] = 0, max(int(below[2]) - (not below[1]), 0)
        elif mark.lower() in (*_MISSING, *_NIL):
            meanings[cell] = "0" if mark in _NIL else None
    return meanings, ranges


def _check_point_is_decimal(text: pl.Series, source: str, log: ValidationLog) -> bool:
    """Whether a point can be trusted to be a decimal mark. It warns if the point might not be.

    Nobody writes the decimals 2.500 and 940 side by side, and so they could be thousands.
    """
    has_point = text.str.contains(r"\d\.\d")
    marked = text.filter(has_point)
    if marked.is_empty() or not marked.str.contains(_GROUPED.format(".")).all():
        return True
    whole = text.filter(~has_point).cast(pl.Float64, strict=False).abs()
    if (whole >= 1000).any():
        return True
    if marked.str.ends_with("0").any() and (whole > 0).any():
        return False
    if marked.cast(pl.Float64, strict=False).null_count() == 0:
        message = f"the point in {marked[0]!r} is taken as a decimal mark"
        log.warn(source, f'{message}. If it separates thousands, set decimal = ","')
    return True


def _infer_decimal_mark(values: pl.Series, trusts_point: bool) -> str | None:
    """Infer whether the decimal mark is a point or a comma. None if the values do not show it."""
    numbers = values.filter(values.str.contains(r"^-?[\d.,]*\d$"))
    votes = Counter[str]()
    for mark, other in (".,", ",."):
        with_mark = numbers.filter(numbers.str.contains(mark, literal=True))
        is_last = with_mark.str.contains(rf"^[^\{mark}]*\{mark}\d+$")
        is_grouped = with_mark.str.contains(_GROUPED.format(mark))
        votes[mark] += int((is_last & ~is_grouped).sum())
        votes[other] += int((is_grouped & ~is_last).sum())
    if votes.total():
        return votes.most_common(1)[0][0]
    marked = numbers.filter(numbers.str.contains("[.,]"))
    marks = {mark for mark in ".," if marked.str.contains(mark, literal=True).any()}
    if not marks or (marks == {"."} and trusts_point):
        return "."
    # Decimals are written to a fixed length in every value, or with their last zeros left off.
    # So a mark that always has three digits after it, and that only numbers below 1,000 lack,
    # separates thousands.
    whole = numbers.filter(~numbers.str.contains("[.,]")).cast(pl.Float64).abs()
    is_fixed = len(marked) >= 3 * _MIN_EXAMPLES or (
        len(marked) >= _MIN_EXAMPLES and marked.str.ends_with("0").any()
    )
    if len(marks) == 1 and is_fixed and (whole > 0).any() and (whole < 1000).all():
        return "," if marks == {"."} else "."
    return None
