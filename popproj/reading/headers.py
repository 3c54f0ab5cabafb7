"""Finds the dimensions in the labels across a wide table, such as `1998 Males`."""

import re
from collections.abc import Callable, Sequence

from popproj.errors import refuse
from popproj.reading import vocabulary as words
from popproj.reading.age_labels import parse_age_labels
from popproj.reading.periods import parse_periods
from popproj.tables.table import ROW

LabelsByDimension = dict[str, list[str]]
_YEAR = re.compile(r"(?<![\d/.-])(?:\d\d?\.\d\d?\.)?(?:1[89]|2[01])\d\d(?:/\d\d)?(?!\d)")
_WORD = re.compile(r"[^\W\d_]+\+?")
_PUNCTUATION = " ,;:_/|()"


def dimension_of(labels: Sequence[str]) -> str | None:
    """The dimension (year, sex or age) to which nearly all the labels belong, if there is one."""
    distinct = set(labels)
    for name, parse in (
        ("year", parse_periods),
        ("sex", words.parse_sexes),
        ("age", parse_age_labels),
    ):
        found = parse(distinct).keys()
        unrecognised = [
            label
            for label in distinct - found
            if not (words.is_total(label, name) or words.is_unknown(label))
            and not words.SUMMARY.search(words.normalise(label))
        ]
        if found and len(unrecognised) <= len(found) // 5:
            return name
    return None


def split_header(labels: list[str]) -> LabelsByDimension:
    """Split column headers into one list of labels for each dimension that they hold.

    Labels of no known dimension are under the key "".
    """
    parts: LabelsByDimension = {}
    for name, find in (
        ("year", _find_year),
        ("sex", _find_sex),
        ("destination", _find_destination),
        ("origin", _find_origin),
    ):
        if dimension_of(labels):
            break
        if extracted := _extract_from_all(labels, find):
            if name == "sex" and not words.parse_sexes(extracted[0]):
                continue
            parts[name], labels = extracted
    if not dimension_of(labels) and dimension_of(bare := _strip_common_parts(labels)):
        labels = bare
    if name_of_rest := dimension_of(labels):
        parts[name_of_rest] = labels
    elif len(set(labels)) > 1 or not parts:
        parts[""] = labels
    return parts


def _strip_common_parts(labels: list[str]) -> list[str]:
    """Remove the parts that every header repeats, such as a unit."""
    pieces = [[piece.strip() for piece in re.split(r"[;|,]", label)] for label in labels]
    common = set.intersection(*map(set, pieces))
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


def _find_sex(label: str) -> re.Match[str] | None:
    """Find the word for a sex in a label or, failing that, the words for both sexes."""
    label = words.split_camel_case(label)
    found = list(_WORD.finditer(label))
    sexes = [
        word
        for word in found
        if words.parse_sexes([word[0]]) and (len(word[0]) > 1 or word[0] in "MFmf")
    ]
    both = re.search(r"(?i)both sexes|all persons|ambos sexos", label)
    totals = [word for word in found if words.is_total(word[0], "sex")]
    return sexes[0] if sexes else both or next(iter(totals), None)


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
