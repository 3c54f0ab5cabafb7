"""Parses counts as statistical offices write them: `1 234,5`, `78115 b`, `..`, `<5`."""

import re
from collections import Counter

import polars as pl

from popproj.errors import ValidationLog, listing
from popproj.reading.settings import File
from popproj.tables.table import ROW

MISSING = (
    ".",
    "..",
    "...",
    "....",
    ".....",
    "......",
    "…",
    ":",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "#n/a",
    "/",
)
NIL = ("-", "\u2013", "\u2014")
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
        for mark in (*MISSING, *NIL, *_CONFIDENTIAL)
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
    bare = values.str.replace(rf"^([^<]*[\d:]){_FLAG}", "$1")
    if flagged := int(text.is_in(values.filter(bare != values).to_list()).sum()):
        log.note(source, f"{flagged:,} values have a status flag, which is not used")
    bare = bare.str.replace("\u2212", "-").str.replace_all(rf"(\d){_SPACES}(\d{{3}})\b", "$1$2")
    bare = bare.str.replace_all(rf"(\d){_SPACES}(\d{{3}})\b", "$1$2")
    decimal = file.decimal or _decimal_mark(bare, trusts_point)
    if decimal is None:
        first = values.filter(bare.str.contains(r"^-?[\d.,]*[.,]\d+$"))[0]
        mark, other = (",", ".") if "," in first else (".", ",")
        fault = f"{first!r} could have a decimal mark or a thousands separator"
        remedy = f'Set decimal = "{other}" if it is thousands, or decimal = "{mark}" if not'
        log.problem(source, fault, remedy, cells.filter(text == first)[ROW])
        log.raise_problems()
    thousands = "," if decimal == "." else "."
    is_grouped = bare.str.replace(rf"\{decimal}\d*$", "").str.contains(_GROUPED.format(thousands))
    clean = bare.str.replace_all(thousands, "", literal=True).str.replace(",", ".", literal=True)
    is_number = (is_grouped | ~bare.str.contains(thousands, literal=True)) & clean.cast(
        pl.Float64, strict=False
    ).is_not_nan()
    if decimal == "," or is_grouped.any():
        log.note(source, f"the decimal mark is {decimal!r}, and {thousands!r} separates thousands")
    # A stray point among decimal commas must be refused, and not pass for a number.
    refused = values.str.replace(r"^([-\d]*\.\d+)$", "$1 (with a point)")
    replacements = dict(
        zip(values, clean.zip_with(is_number.fill_null(False), refused), strict=True)
    )
    ranges = {}
    for value, bare_value in zip(
        values.filter(~is_number.fill_null(False)),
        bare.filter(~is_number.fill_null(False)),
        strict=True,
    ):
        if below := _BELOW.fullmatch(bare_value):
            ranges[value], replacements[value] = (0, max(int(below[2]) - (not below[1]), 0)), None
        elif bare_value.lower() in (*MISSING, *NIL):
            replacements[value] = "0" if bare_value in NIL else None
    ranges |= {mark: limits for mark, limits in file.suppressed.items() if mark in replacements}
    replacements |= dict.fromkeys(ranges)
    if nil := int(text.is_in([mark for mark in NIL if mark not in ranges]).sum()):
        remedy = f'If they are unknown, set labels.{column} = {{ "-" = "" }}'
        log.warn(source, f"{nil:,} dashes are taken as zero. {remedy}")
    if marks := Counter(
        mark for mark in replacements if replacements[mark] is None and mark not in ranges
    ):
        log.note(source, f"{listing([repr(mark) for mark in marks])} is taken as unknown")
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


def _decimal_mark(values: pl.Series, trusts_point: bool) -> str | None:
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
