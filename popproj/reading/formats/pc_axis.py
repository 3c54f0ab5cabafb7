"""Reads PC-Axis, in the file's first language."""

import math
import re
from collections.abc import Sequence

from popproj.errors import ValidationLog, refuse
from popproj.reading.formats.cubes import CubeDimension, build_cube, count_cells, find_stock_day
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.measures import find_scale
from popproj.reading.labels.periods import find_day
from popproj.reading.raw_tables import RawTable
from popproj.reading.settings import File
from popproj.reading.size_limits import SizeLimit

_STATEMENT = re.compile(r'((?:[^";=]|"[^"]*+")++)=((?:[^";]|"[^"]*+")*+);')
_KEY = re.compile(r'\s*([A-Z-]+)(\[[\w-]+\])?(?:\(\s*"([^"]*)"\s*\))?\s*')
_DATA = re.compile(r"\s*DATA\s*=")
_VALUE = re.compile(r'"[^"]*"|[^\s,;]+')

_Keywords = dict[tuple[str, str | None], list[str]]


def is_pc_axis(content: bytes) -> bool:
    # Without a byte-order mark and zeros, the keywords are the same in UTF-16.
    start = content[:1000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return bool(re.match(rb'\s*[A-Z][A-Z-]{2,}(\[[\w-]+\])?\s*=\s*("|\w+\s*;)', start))


def find_encoding(content: bytes) -> str | None:
    """The code page that a file declares, or None if it has no known one or is valid UTF-8."""
    declared = re.search(rb'CODEPAGE\s*=\s*"([\w-]{1,20})"', content[:5000], re.IGNORECASE)
    try:
        content.decode("utf-8")
    except UnicodeError:
        try:
            name = declared[1].decode() if declared else ""
            return name if "A".encode(name) == b"A" and not name.lower().startswith("utf") else None
        except (LookupError, UnicodeError):
            return None
    return None


def read_pc_axis(text: str, file: File, limit: SizeLimit, log: ValidationLog) -> RawTable:
    """Read the table with its codes, totals, units and reference day."""
    source = limit.source
    keywords, data = _split_keywords(text, source)

    def join(keyword: str) -> str:
        """A keyword's text, for the table and for each of its contents."""
        return "; ".join(" ".join(keywords[key]) for key in keywords if key[0] == keyword)

    stub, heading = (keywords.get((key, None), []) for key in ("STUB", "HEADING"))
    title = join("TITLE") or join("CONTENTS")
    scale = find_scale(" ".join(keywords.get(("UNITS", None), [])), is_whole=True)
    scale = scale or find_scale(title, is_whole=True) or 1
    dimensions = [_describe_dimension(name, keywords, scale) for name in stub + heading]
    count_cells(dimensions, limit)
    values = [value.strip('"') for value in _VALUE.findall(data)]
    if any(key == "KEYS" for key, _ in keywords):
        values = _fill_sparse_rows(values, dimensions, len(stub), keywords, source)
    if (factor := join("SCALEFACTOR")) not in ("", "0", "1") and not file.multiply:
        message = f"it declares SCALEFACTOR={factor}, which is not applied"
        log.warn(source, f"{message}. If the figures are in such units, set multiply")
    is_flow = bool({*join("STOCKFA").split("; ")} & {"F", "A"})
    day = None if is_flow else find_day(join("REFPERIOD")) or find_stock_day(title)
    caption = "; ".join([title, " ".join(keywords.get(("UNITS", None), [])), join("REFPERIOD")])
    if not any(dimension.scales for dimension in dimensions):
        caption += f"; {join('UNITS')}"
    return build_cube(dimensions, values, file, source, scale, caption=caption, day=day)


def _split_keywords(text: str, source: str) -> tuple[_Keywords, str]:
    """Return each keyword's values, by the keyword and its variable, and the text of the data."""
    keywords: _Keywords = {}
    position = 0
    while not (data := _DATA.match(text, position)):
        if not (statement := _STATEMENT.match(text, position)):
            raise refuse(source, "there is no DATA", "Export the PC-Axis file again")
        position = statement.end()
        if (key := _KEY.fullmatch(statement[1])) and not key[2]:
            # A long text is broken into quoted pieces with no comma between them.
            joined = re.sub(r'"\s*\n\s*"', "", statement[2])
            keywords[key[1], key[3]] = re.findall(r'"([^"]*)"', joined) or [joined.strip()]
    return keywords, text[data.end() :]


def _describe_dimension(name: str, keywords: _Keywords, scale: float) -> CubeDimension:
    labels = keywords.get(("VALUES", name), [])
    total = keywords.get(("ELIMINATION", name), [""])[0]
    coded = words.match_column(keywords.get(("VARIABLECODE", name), [""])[0], words.DIMENSIONS)
    role = "year" if ("TIMEVAL", name) in keywords else "region" * (("MAP", name) in keywords)
    scales = []
    if keywords.get(("CONTVARIABLE", None)) == [name]:
        units = [keywords.get(("UNITS", label)) for label in labels]
        scales = [(find_scale(unit[0], is_whole=True) or 1) if unit else scale for unit in units]
    return CubeDimension(
        name,
        labels,
        keywords.get(("CODES", name), []),
        role or (coded[0] if coded else None),
        {labels.index(total): ()} if total in labels else {},
        scales if {*scales} - {1} else (),
    )


def _fill_sparse_rows(
    items: list[str],
    dimensions: Sequence[CubeDimension],
    stub: int,
    keywords: _Keywords,
    source: str,
) -> list[str]:
    """List every value of a file with KEYS, whose rows start with their labels or codes.

    The rows that it leaves out are all zeros.
    """
    width = math.prod(len(dimension.labels) for dimension in dimensions[stub:])
    positions = [
        {
            key: position
            for position, key in enumerate(
                dimension.codes
                if keywords.get(("KEYS", dimension.name)) == ["CODES"]
                else dimension.labels
            )
        }
        for dimension in dimensions[:stub]
    ]
    values = ["0"] * math.prod(len(dimension.labels) for dimension in dimensions)
    seen = set()
    for start in range(0, len(items), stub + width):
        keys, cells, row = (
            items[start : start + stub],
            items[start + stub : start + stub + width],
            0,
        )
        for key, known, dimension in zip(keys, positions, dimensions, strict=False):
            if key not in known:
                fault = f"a row of DATA starts with {key!r}, which is no {dimension.name}"
                raise refuse(source, fault, "Export it again")
            row = row * len(dimension.labels) + known[key]
        if len(cells) < width or row in seen:
            raise refuse(source, f"the row {keys} is cut short or repeated", "Export it again")
        seen.add(row)
        values[row * width : (row + 1) * width] = cells
    return values
