"""Measures a workbook's sheets without loading them: xlsx, xlsb, xls and ods.

The workbook reader fills each sheet's whole rectangle, copies shared text into every cell that
uses it, and reserves memory for the sizes that a file declares. If that fails, the process ends
with no exception. Damage found here raises an exception.
"""

import html
import io
import re
import struct
import zipfile
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from xml.parsers import expat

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
_XLS_CELLS = 65_536 * 256
_LAST_SECTOR = 0xFFFFFFFA


@dataclass
class Extent:
    """The rows, columns and bytes of repeated text that a part of a workbook would fill."""

    name: str
    rows: int = 0
    columns: int = 0
    text: int = 0

    def include(self, row: int, column: int) -> None:
        if row > self.rows:
            self.rows = row
        if column > self.columns:
            self.columns = column


def measure_workbook(content: bytes, sheet: str | None) -> Iterator[Extent]:
    """Measure what would be loaded in order to read `sheet`, or else every sheet."""
    if not content.startswith(b"PK") and (stream := _read_xls_stream(content)):
        yield from _measure_xls(stream)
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


def _attributes(text: bytes) -> dict[bytes, bytes]:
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
                    for key, value in _attributes(tag[4]).items()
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
                count = _attributes(tag[4]).get(b"uniqueCount", b"")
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
            values = _attributes(attributes)
            reference, kind = values.get(b"r", b""), values.get(b"t")
            letters = reference.rstrip(b"0123456789")
            cell_row = int(reference[len(letters) :] or row)
            column = _column_number(letters) or column + 1
        elif name in (b"v", b"is"):
            value = text
        elif name == b"row" or is_end:
            digits = re.search(rb"\d+", _attributes(attributes).get(b"r", b""))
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
        name, values = tag[3], _attributes(tag[4] or b"")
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


def _xlsb_records(part: bytes) -> Iterator[tuple[int, bytes]]:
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
        return [data for part in parts for kind, data in _xlsb_records(part) if kind == wanted]

    if not (sheet_count := len(find_records("workbook.bin", 0x9C))):  # BrtBundleSh
        return
    lengths = [*map(len, find_records("sharedstrings.bin", 0x13))]  # BrtSSTItem
    extents = []
    for name, part in _read_parts(archive):
        extent, row, has_dimensions, is_in_cells = Extent(name), 0, False, False
        for kind, data in _xlsb_records(part):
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


def _read_xls_stream(content: bytes) -> bytes:
    """The records of an xls, which is a compound file: sectors, linked by allocation tables."""
    shift, fat_count, directory, mini_start, mini_count, more = struct.unpack_from(
        "<H12xII8xIII", content, 30
    )
    if shift not in (9, 12) or max(fat_count, mini_count) << shift > len(content):
        raise ValueError("its header is damaged")
    sectors = _split(content, 1 << shift)[1:]
    fat_sectors = _as_numbers(content[76:512])
    while more < _LAST_SECTOR and len(fat_sectors) < len(content):
        *listed, more = _as_numbers(sectors[more])
        fat_sectors += listed
    fat_sectors = [number for number in fat_sectors if number < _LAST_SECTOR]
    if more < _LAST_SECTOR or len(fat_sectors) > len(sectors) + 109:
        raise ValueError("its sectors form a loop")
    fat = _as_numbers(b"".join(sectors[number] for number in fat_sectors))
    entries = [
        struct.unpack("<64s52xII4x", entry)
        for entry in _split(_follow_chain(sectors, fat, directory, len(content)), 128)
        if len(entry) == 128
    ]
    mini_stream = _follow_chain(sectors, fat, *entries[0][1:]) if mini_count else b""
    mini_fat = _as_numbers(_follow_chain(sectors, fat, mini_start, mini_count << shift))
    for wanted in ("Workbook", "Book", "WORKBOOK", "BOOK"):
        for label, start, size in entries:
            name = label.decode("utf-16-le", "replace").partition("\0")[0]
            if name == wanted and size < 4096:
                return _follow_chain(_split(mini_stream, 64), mini_fat, start, size)
            if name == wanted:
                return _follow_chain(sectors, fat, start, size)
    return b""


def _split(content: bytes, size: int) -> list[bytes]:
    return [content[start : start + size] for start in range(0, len(content), size)]


def _as_numbers(content: bytes) -> list[int]:
    return list(struct.unpack_from(f"<{len(content) // 4}I", content))


def _follow_chain(sectors: list[bytes], links: list[int], number: int, size: int) -> bytes:
    """Join linked sectors, up to `size` bytes."""
    chain: dict[int, bytes] = {}
    while number < _LAST_SECTOR and len(chain) * len(sectors[0]) < size:
        if number in chain:
            raise ValueError("its sectors form a loop")
        chain[number], number = sectors[number], links[number]
    return b"".join(chain.values())[:size]


def _xls_records(stream: bytes, position: int) -> Iterator[tuple[int, bytes]]:
    """Each record's type and content, to the end of the sheet, without any charts inside it."""
    depth = 0
    while position + 4 <= len(stream):
        kind, length = struct.unpack_from("<HH", stream, position)
        depth += (kind == 0x809) - (kind == 0xA)  # BOF and EOF
        if kind == 0xA and depth <= 0:
            return
        if depth <= 1:
            yield kind, stream[position + 4 : position + 4 + length]
        position += 4 + length


def _measure_xls(stream: bytes) -> Iterator[Extent]:
    starts, strings, previous = [], [], 0
    for kind, data in _xls_records(stream, 0):
        if kind == 0x2F and any(data[:2]):  # FilePass
            raise ValueError("it has a password")
        if kind == 0x85:  # BoundSheet
            starts.append(int.from_bytes(data[:4], "little"))
        elif kind == 0xFC or (kind, previous) == (0x3C, 0xFC):  # SST, and Continue after it
            strings.append(data)
        previous = previous if kind == 0x3C else kind
    if len(set(starts)) < len(starts):
        raise ValueError("its sheets overlap")
    yield Extent("its shared text", int.from_bytes(b"".join(strings)[4:8], "little"), 1)
    lengths = _xls_string_lengths(strings)
    for number, start in enumerate(starts, start=1):
        extent = Extent(f"sheet {number}")
        for kind, data in _xls_records(stream, start):
            if kind == 0x200 and len(data) in (10, 14):  # Dimensions
                first, end, _, columns = struct.unpack_from("<IIHH" if data[10:] else "<4H", data)
                # Some programs declare the largest sheet that the format allows.
                if end and (rows := (end - first) % 2**32) * columns > _XLS_CELLS:
                    extent.include(rows, columns)
            elif kind in (0x6, 0xBD, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E):  # Cells with values
                row, column = struct.unpack_from("<HH", data)
                extent.include(row + 1, column + (len(data) // 6 - 1 if kind == 0xBD else 1))
                index = int.from_bytes(data[6:10], "little")
                extent.text += lengths[index] if kind == 0xFD and index < len(lengths) else 0
        yield extent


def _xls_string_lengths(records: list[bytes]) -> list[int]:
    """The length of each shared string. One may run on into the next record, in another width."""
    content, ends = b"".join(records), list(accumulate(map(len, records)))
    lengths, position = [], 8
    while position + 3 <= len(content):
        length, flags = struct.unpack_from("<HB", content, position)
        lengths.append(length)
        layout = "<" + "H" * bool(flags & 8) + "I" * bool(flags & 4)
        extras = struct.unpack_from(layout, content, position + 3)
        formatting = sum(extras) + (3 * extras[0] if flags & 8 else 0)
        position += 3 + struct.calcsize(layout)
        while True:
            width, end = 1 + (flags & 1), ends[bisect_left(ends, position)]
            taken = min(length, (end - position) // width)
            length, position = length - taken, position + taken * width
            if not length or end == len(content):
                break
            flags, position = content[end], end + 1
        position += formatting
    return lengths
