"""Measures a workbook's sheets without loading them: xlsx, xlsb, xls and ods.

The workbook reader fills each sheet's whole rectangle, copies shared text into every cell that
uses it, and reserves memory for the sizes that a file declares. If that fails, the process ends
with no exception. Damage found here raises an exception.
"""

import html
import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from functools import lru_cache
from xml.parsers import expat

from popproj.reading.formats.extents import Extent
from popproj.reading.formats.xls_sizes import measure_xls, read_xls_stream

# An XML parser would refuse damage that the workbook reader accepts, so tags are only matched.
_TAG = re.compile(
    rb"""<(?: !--.*?(?:-->|\Z) | !\[CDATA\[.*?(?:\]\]>|\Z) | \?.*?(?:\?>|\Z)
    | (?: (/)(?:[^\s<>:]*+:)?(row)\b | (?!/)(?:[^\s<>:/]*+:)?([^\s<>/]*+) )
      ((?:[^>"']++|"[^"]*+"?|'[^']*+'?)*+) >? ([^<]*+) )""",
    re.VERBOSE | re.DOTALL,
)
# Nearly every cell is written in this one way, which is matched whole to save time.
_CELL_OR_TAG = re.compile(
    rb"""<c[ ]r="([A-Z]++)(\d++)"(?:[ ]s="\d++")?(?:[ ]t="(\w++)")?(?:/>|><v>([^<]*+)</v></c>)|"""
    + _TAG.pattern,
    _TAG.flags,
)
_ATTRIBUTE = re.compile(rb"""([^\s=]++)\s*+(?:=\s*+("[^"]*+"?|'[^']*+'?))?""")


def measure_workbook(content: bytes, sheet: str | None) -> Iterator[Extent]:
    """Measure what would be loaded in order to read `sheet`, or else every sheet."""
    if not content.startswith(b"PK") and (stream := read_xls_stream(content)):
        yield from measure_xls(stream)
    elif content.startswith(b"PK") or zipfile.is_zipfile(io.BytesIO(content)):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            yield from _measure_xlsx(archive, sheet)
            yield from _measure_xlsb(archive)
            for _, xml in _read_parts(archive, "content.xml"):
                yield from _measure_ods(xml)


def _read_parts(archive: zipfile.ZipFile, ending: str = "") -> Iterator[tuple[str, bytes]]:
    """The name and content of each part whose name has this ending."""
    for member in map(copy, archive.infolist()):
        if member.filename.lower().endswith(ending):
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{member.filename} is not packed as in a workbook")
            # Asking for one byte more shows whether the archive understates the size.
            member.file_size += 1
            with archive.open(member) as file:
                part = file.read(member.file_size)
            if len(part) == member.file_size:
                raise ValueError(f"{member.filename} is longer than the archive says")
            # Without its zeros, markup is the same in UTF-16.
            is_utf16 = part.startswith((b"\xff\xfe", b"\xfe\xff", b"<\0", b"\0<"))
            yield member.filename, part.replace(b"\0", b"") if is_utf16 else part


def _parse_attributes(text: bytes) -> dict[bytes, bytes]:
    pairs = _ATTRIBUTE.findall(text)
    attributes = {name: value[1:-1] for name, value in pairs}
    if len(attributes) < len(pairs):
        raise ValueError("a tag repeats an attribute")
    return attributes


def _find_tags(archive: zipfile.ZipFile, ending: str, name: bytes) -> Iterator[dict[str, str]]:
    """The attributes, without their prefixes, of each tag of this name in some parts."""
    for _, xml in _read_parts(archive, ending):
        for tag in _TAG.finditer(xml):
            if tag[3] == name:
                yield {
                    _as_text(key.rpartition(b":")[2]): _as_text(value)
                    for key, value in _parse_attributes(tag[4]).items()
                }


def _as_text(value: bytes) -> str:
    return html.unescape(value.decode(errors="replace"))


def _base_name(path: str) -> str:
    return re.split(r"[/\\]", path)[-1].lower()


def _measure_xlsx(archive: zipfile.ZipFile, wanted: str | None) -> Iterator[Extent]:
    lengths: list[int] = []
    for name, xml in _read_parts(archive, "sharedstrings.xml"):
        for tag in _TAG.finditer(xml):
            if tag[3] == b"sst":
                count = _parse_attributes(tag[4]).get(b"uniqueCount", b"")
                yield Extent(name, int(count) if count.isdigit() else 0, 1)
            elif tag[3] == b"si":
                lengths.append(0)
            elif lengths:
                lengths[-1] += len(tag[5] if tag[3] else tag[0])
    targets, sheets = defaultdict(set), defaultdict(list)
    for link in _find_tags(archive, "workbook.xml.rels", b"Relationship"):
        targets[link.get("Id")].add(_base_name(link.get("Target", "")))
    for entry in _find_tags(archive, "workbook.xml", b"sheet"):
        for target in targets[entry.get("id")]:
            sheets[target].append(entry.get("name", ""))
    is_listed = any(wanted in names for names in sheets.values())
    for part, xml in _read_parts(archive):
        names = sheets.get(_base_name(part), [part])
        if is_listed and _base_name(part) in sheets:
            names = [name for name in names if name == wanted]
        if names and b"sheetData" in xml:
            size = _measure_xlsx_sheet(xml, lengths)
            yield from (Extent(f"sheet {n!r}", size.rows, size.columns, size.text) for n in names)


def _measure_xlsx_sheet(xml: bytes, lengths: Sequence[int]) -> Extent:
    """Measure the cells that hold a value. A row or cell with no reference follows the last."""
    extent, longest = Extent(""), max(lengths, default=0)
    row, cell_row, column, kind = 1, 1, 0, None
    for tag in _CELL_OR_TAG.finditer(xml):
        letters, number, plain_kind, value, is_end, _, name, attributes, text = tag.groups()
        if letters:
            cell_row, column, kind = int(number), _column_number(letters), plain_kind
        elif name == b"c":
            values = _parse_attributes(attributes)
            reference, kind = values.get(b"r", b""), values.get(b"t")
            letters = reference.rstrip(b"0123456789")
            cell_row = int(reference[len(letters) :] or row)
            column = _column_number(letters) or column + 1
        elif name in (b"v", b"is"):
            value = text
        elif name == b"row" or is_end:
            digits = re.search(rb"\d+", _parse_attributes(attributes).get(b"r", b""))
            row = int(digits[0]) if digits else row
            if is_end or attributes.endswith(b"/"):
                row, column = row + 1, 0
        if value is not None:
            extent.include(cell_row, column)
            if kind == b"s" and lengths:
                extent.text += lengths[int(value)] if value.isdigit() else longest
    return extent


@lru_cache(maxsize=2**14)
def _column_number(letters: bytes) -> int:
    if len(letters) > 10:
        raise ValueError("a cell's reference is not valid")
    return sum((code & 31) * 26**power for power, code in enumerate(letters[::-1]))


def _measure_ods(xml: bytes) -> Iterator[Extent]:
    """Measure each table, whose rows, cells and spaces may each be marked as repeated."""
    try:
        # The workbook reader never returns from a table that is not closed.
        expat.ParserCreate().Parse(xml, True)
    except expat.ExpatError as error:
        raise ValueError(f"content.xml is damaged: {error}") from None
    extent = Extent("")
    row, column, row_repeats, cell_repeats = 0, 0, 1, 1
    for tag in _TAG.finditer(xml):
        name, values = tag[3], _parse_attributes(tag[4] or b"")
        if name == b"table" and extent.rows:
            yield extent
        if name == b"table":
            extent, row = Extent(f"sheet {_as_text(values.get(b'table:name', b''))!r}"), 0
        elif name == b"table-row":
            row_repeats = abs(int(_as_text(values.get(b"table:number-rows-repeated", b"1"))))
            row, column = row + row_repeats, 0
        elif name in (b"table-cell", b"covered-table-cell"):
            cell_repeats = abs(int(values.get(b"table:number-columns-repeated", b"1")))
            column += cell_repeats
            contents = [values[key] for key in values if re.search(b"value|formula", key)]
            if contents:
                extent.include(row, column)
                extent.text += sum(map(len, contents)) * max(row_repeats, 1) * cell_repeats
        else:
            spaces = abs(int(_as_text(values.get(b"text:c", b"0"))))
            length = spaces + len(tag[0] if name is None else tag[5])
            extent.text += length * max(row_repeats, 1) * max(cell_repeats, 1)
    yield extent


def _read_xlsb_records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record's type and content. Type and length are written seven bits to a byte."""
    position = 0
    while position < len(part):
        header = []
        for most in (2, 4):
            number = 0
            for index, byte in enumerate(part[position : position + most]):
                number, position = number | (byte & 127) << 7 * index, position + 1
                if byte < 128:
                    break
            header.append(number)
        kind, length = header
        yield kind, part[position : position + length]
        position += length


def _measure_xlsb(archive: zipfile.ZipFile) -> Iterator[Extent]:
    def find_records(ending: str, wanted: int) -> list[bytes]:
        parts = (part for _, part in _read_parts(archive, ending))
        return [data for part in parts for kind, data in _read_xlsb_records(part) if kind == wanted]

    if not (sheet_count := len(find_records("workbook.bin", 0x9C))):  # BrtBundleSh
        return
    lengths = [*map(len, find_records("sharedstrings.bin", 0x13))]  # BrtSSTItem
    extents = []
    for name, part in _read_parts(archive):
        extent, row, has_dimensions, is_in_cells = Extent(name), 0, False, False
        for kind, data in _read_xlsb_records(part):
            if not is_in_cells:
                has_dimensions |= kind == 0x94  # BrtWsDim
                is_in_cells = has_dimensions and kind == 0x91  # BrtBeginSheetData
            elif kind == 0:  # BrtRowHdr
                row = int.from_bytes(data[:4], "little")
            elif 2 <= kind <= 11:  # A cell with a value; 7 is shared text.
                extent.include(row + 1, int.from_bytes(data[:4], "little") + 1)
                extent.text += lengths[int.from_bytes(data[8:12], "little")] if kind == 7 else 0
            elif kind == 0x92:  # BrtEndSheetData
                break
        extents += [extent] * is_in_cells
    yield from extents
    # Sheets that have no part of their own may each load the largest again.
    for _ in range(len(extents), sheet_count if extents else 0):
        yield max(extents, key=lambda extent: extent.rows * extent.columns + extent.text)
