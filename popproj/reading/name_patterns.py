"""Matches the names of files and sheets to patterns such as `deaths_{year}.csv`."""

import re
from collections.abc import Iterable
from pathlib import Path

from popproj.reading.labels import vocabulary as words

_FIELD = re.compile(r"\{(\w+)\}|\*")
_YEAR = r"(?<!\d)(?:1[89]|2[01])\d\d(?!\d)"


def is_pattern(name: str) -> bool:
    return bool(_FIELD.search(name))


def match_names(pattern: str, names: Iterable[str]) -> dict[str, dict[str, str]]:
    """For each name that fits the pattern, the text that stands in place of each `{dimension}`.

    `{year}` fits text with a year in it, and `*` fits anything and gives no dimension.
    """
    literals, fields = _FIELD.split(pattern)[::2], _FIELD.split(pattern)[1::2]
    groups = ["(.*)" if name is None else "(.+?)" for name in fields]
    expression = re.compile(
        "".join(
            re.escape(text) + group for text, group in zip(literals, [*groups, ""], strict=True)
        )
    )
    found = {
        name: {field: text for field, text in zip(fields, match.groups(), strict=True) if field}
        for name in names
        if (match := expression.fullmatch(name))
    }
    return {
        name: labels
        for name, labels in found.items()
        if "year" not in labels or re.search(_YEAR, labels["year"])
    }


def match_files(path: Path) -> list[Path]:
    """The files whose names fit a pattern, or none if the path is not one."""
    if not is_pattern(path.name) or path.exists():
        return []
    names = sorted(other.name for other in path.parent.glob("*") if other.is_file())
    return [path.with_name(name) for name in match_names(path.name, names)]


def find_patterns(names: Iterable[str]) -> dict[str, list[str]]:
    """Group names that differ only in a year or a sex, under the pattern that they fit."""
    groups: dict[str, list[str]] = {}
    for name in names:
        pattern = (
            name if (sex := words.find_sex(name)) is None else name.replace(sex[0], "{sex}", 1)
        )
        groups.setdefault(re.sub(_YEAR, "{year}", pattern, count=1), []).append(name)
    return {pattern: group for pattern, group in groups.items() if len(group) > 1}
