"""Measures the sheets of an xls, Excel's old binary format, for `workbook_sizes`."""

import struct
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate

from popproj.reading.formats.extents import Extent

_XLS_CELLS = 65_536 * 256
_LAST_SECTOR = 0xFFFFFFFA


def read_xls_stream(content: bytes) -> bytes:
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


def _read_records(stream: bytes, position: int) -> Iterator[tuple[int, bytes]]:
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


def measure_xls(stream: bytes) -> Iterator[Extent]:
    """Measure the shared text and each sheet, from the records that `read_xls_stream` gives."""
    starts, strings, previous = [], [], 0
    for kind, data in _read_records(stream, 0):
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
    lengths = _measure_strings(strings)
    for number, start in enumerate(starts, start=1):
        extent = Extent(f"sheet {number}")
        for kind, data in _read_records(stream, start):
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


def _measure_strings(records: list[bytes]) -> list[int]:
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
