"""Finds the dimensions in the labels across a wide table, such as `1998 Males`."""

import re
from collections.abc import Callable, Collection, Sequence

from popproj.errors import refuse
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.age_labels import parse_age_labels
from popproj.reading.labels.periods import month_number, parse_periods, parse_quarters
from popproj.tables.table import ROW

LabelsByDimension = dict[str, list[str]]
_YEAR = re.compile(r"(?<![\d/.-])(?:\d\d?\.\d\d?\.)?(?:1[89]|2[01])\d\d(?:/\d\d)?(?!\d)")
_PUNCTUATION = " ,;:_/|()\uff08\uff09"


def dimension_of(labels: Sequence[str]) -> str | None:
    """The dimension (such as year, sex or age) to which nearly all the labels belong, if any."""
    distinct = set(labels)
    for name, parse in (
        ("year", parse_periods),
        ("sex", _parse_evident_sexes),
        ("age", parse_age_labels),
        ("month", _parse_month_names),
        ("quarter", parse_quarters),
    ):
        found = parse(distinct)
        unrecognised = [
            label
            for label in distinct - found.keys()
            if not (words.is_total(label, name) or words.is_unknown(label))
            and not words.SUMMARY.search(words.normalise(label))
        ]
        # One more label may be a total in a language that is not known.
        is_full = len({*found.values()}) >= {"sex": 2, "age": 3, "year": 2}.get(name, len(distinct))
        is_full &= not any(label[:1].isdecimal() for label in unrecognised)
        if found and len(unrecognised) <= max(len(found) // 5, is_full):
            return name
    return None


def _parse_evident_sexes(labels: Collection[str]) -> dict[str, str]:
    """Parse sexes. A letter such as N or W is evidence only beside one for the other sex."""
    found = words.parse_sexes(labels)
    letters = [label for label in found if len(words.strip_code(label)) == 1 and label.isascii()]
    is_pair = sorted(found[letter] for letter in {*letters}) == ["female", "male"]
    return found if len(letters) < len(found) or is_pair or {*letters} in ({"F"}, {"M"}) else {}


def _parse_month_names(labels: Collection[str]) -> dict[str, str]:
    found = {label: str(n) for label in labels if (n := month_number(label, is_exact=True))}
    return found if len(found) > 1 else {}


def name_blank_column(index: int) -> str:
    return f"(no name, column {index + 1})"


def split_header(labels: list[str]) -> LabelsByDimension:
    """Split column headers into one list of labels for each dimension that they hold.

    Labels of no known dimension are under the key "".
    """
    parts: LabelsByDimension = {}
    for name, find in (
        ("year", _find_year),
        ("sex", words.find_sex),
        ("destination", _find_destination),
        ("origin", _find_origin),
    ):
        if dimension_of(labels):
            break
        if extracted := _extract_from_all(labels, find):
            if name == "sex" and not words.parse_sexes(extracted[0]):
                continue
            parts[name], labels = extracted
    if not dimension_of(labels):
        # A comma may be part of a place's name.
        bare = _strip_common_parts(labels, "[;|,]")
        labels = bare if dimension_of(bare) else _strip_common_parts(labels, "[;|]")
    if name_of_rest := dimension_of(labels):
        parts[name_of_rest] = labels
    elif len(set(labels)) > 1 or not parts:
        parts[""] = labels
    return parts


def _strip_common_parts(labels: list[str], separators: str) -> list[str]:
    """Remove the parts that every header repeats, such as a unit."""
    pieces = [[piece.strip() for piece in re.split(separators, label)] for label in labels]
    common = set.intersection(*map(set, pieces))
    if not common or len({*labels}) < 2:
        return labels
    return [
        " ".join(piece for piece in label_pieces if piece not in common) for label_pieces in pieces
    ]


def _extract_from_all(
    labels: list[str], find: Callable[[str], re.Match[str] | None]
) -> tuple[list[str], list[str]] | None:
    """Return what `find` matches in each label and what remains, or None unless all match."""
    matches = [match for label in labels if (match := find(label))]
    if len(matches) < len(labels):
        return None
    remainders = [
        f"{match.string[: match.start()]} {match.string[match.end() :]}".strip(_PUNCTUATION)
        for match in matches
    ]
    return [match[0].strip(_PUNCTUATION) for match in matches], remainders


def _find_year(label: str) -> re.Match[str] | None:
    return _YEAR.search(label)


def _find_destination(label: str) -> re.Match[str] | None:
    return re.search(rf"(?i)(?<!\w){words.DESTINATION_PREFIX.pattern}(?!\d|under).+", label)


def _find_origin(label: str) -> re.Match[str] | None:
    return re.search(rf"(?i)(?<!\w){words.ORIGIN_PREFIX.pattern}(?!\d).+", label)


def check_distinct(names: list[str], source: str) -> None:
    """Refuse column names that are the same when case is ignored."""
    folded = [name.casefold() for name in (ROW, *names)]
    for name in folded:
        if folded.count(name) > 1:
            raise refuse(source, f"two columns are called {name!r}", "Remove or rename one")
