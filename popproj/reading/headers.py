"""Finds the dimensions in the labels across a wide table, such as `1998 Males`."""

import re
from collections.abc import Callable, Sequence

from popproj.errors import refuse
from popproj.reading import vocabulary as words
from popproj.reading.age_labels import age_labels
from popproj.reading.periods import periods
from popproj.tables.table import ROW

Parts = dict[str, list[str]]
_YEAR = re.compile(r"(?<![\d/.-])(?:\d\d?\.\d\d?\.)?(?:1[89]|2[01])\d\d(?:/\d\d)?(?!\d)")
_WORD = re.compile(r"[^\W\d_]+\+?")
_EDGES = " ,;:_/|()"


def dimension_of(labels: Sequence[str]) -> str | None:
    """year, sex or age, if nearly all the labels are of one."""
    own = set(labels)
    for name, known in (("year", periods), ("sex", words.sexes), ("age", age_labels)):
        found = known(own).keys()
        rest = [
            label
            for label in own - found
            if not (words.is_total(label, name) or words.is_unknown(label))
            and not words.SUMMARY.search(words.plain(label))
        ]
        if found and len(rest) <= len(found) // 5:
            return name
    return None


def split_header(labels: list[str]) -> Parts:
    """Each dimension's label for every column. What is of no known kind is under ""."""
    parts: Parts = {}
    for name, take in (
        ("year", _take_year),
        ("sex", _take_sex),
        ("destination", _take_destination),
        ("origin", _take_origin),
    ):
        if dimension_of(labels):
            break
        if taken := _taken_from_all(labels, take):
            if name == "sex" and not words.sexes(taken[0]):
                continue
            parts[name], labels = taken
    if not dimension_of(labels) and dimension_of(bare := _without_common_parts(labels)):
        labels = bare
    if name_of_rest := dimension_of(labels):
        parts[name_of_rest] = labels
    elif len(set(labels)) > 1 or not parts:
        parts[""] = labels
    return parts


def _without_common_parts(labels: list[str]) -> list[str]:
    """Such as a unit that every header repeats."""
    pieces = [[own.strip() for own in re.split(r"[;|,]", label)] for label in labels]
    common = set.intersection(*map(set, pieces))
    return [" ".join(piece for piece in own if piece not in common) for own in pieces]


def _taken_from_all(
    labels: list[str], take: Callable[[str], re.Match[str] | None]
) -> tuple[list[str], list[str]] | None:
    matches = [match for label in labels if (match := take(label))]
    if len(matches) < len(labels):
        return None
    rests = [
        f"{own.string[: own.start()]} {own.string[own.end() :]}".strip(_EDGES) for own in matches
    ]
    return [own[0].strip(_EDGES) for own in matches], rests


def _take_year(label: str) -> re.Match[str] | None:
    return _YEAR.search(label)


def _take_sex(label: str) -> re.Match[str] | None:
    label = words.parted(label)
    found = list(_WORD.finditer(label))
    sexes = [
        own for own in found if words.sexes([own[0]]) and (len(own[0]) > 1 or own[0] in "MFmf")
    ]
    both = re.search(r"(?i)both sexes|all persons|ambos sexos", label)
    totals = [own for own in found if words.is_total(own[0], "sex")]
    return sexes[0] if sexes else both or next(iter(totals), None)


def _take_destination(label: str) -> re.Match[str] | None:
    return re.search(rf"(?i)(?<!\w){words.DESTINATION_PREFIX.pattern}(?!\d|under).+", label)


def _take_origin(label: str) -> re.Match[str] | None:
    return re.search(rf"(?i)(?<!\w){words.ORIGIN_PREFIX.pattern}(?!\d).+", label)


def check_distinct(names: list[str], source: str) -> None:
    folded = [name.casefold() for name in (ROW, *names)]
    for name in folded:
        if folded.count(name) > 1:
            raise refuse(source, f"two columns are called {name!r}", "Remove or rename one")
