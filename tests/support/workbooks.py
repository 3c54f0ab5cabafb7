"""Writes the smallest workbooks that a reader accepts, with cells that no program would write."""

import io
import struct
import zipfile

_END = 0xFFFFFFFE


def zipped(parts):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return content.getvalue()


def _links(targets, kind="worksheet"):
    kind = f"http://schemas.openxmlformats.org/officeDocument/2006/relationships/{kind}"
    links = (f'<Relationship Id="{key}" Type="{kind}" Target="{key}"/>' for key in targets)
    return f"<Relationships>{''.join(links)}</Relationships>"


def xlsx(*sheets, strings="<sst/>", part="worksheets/sheet{}.xml", encoding="utf-8", copies=1):
    """Each sheet is the XML of its rows. Sheets are named S0, S1 and so on."""
    names = [part.format(index) for index in range(len(sheets))]
    entries = (f'<sheet name="S{n}" r:id="{name}"/>' for n, name in enumerate(names * copies))
    return zipped(
        {
            "_rels/.rels": _links(["xl/workbook.xml"], "officeDocument"),
            "xl/workbook.xml": f"<workbook><sheets>{''.join(entries)}</sheets></workbook>",
            "xl/_rels/workbook.xml.rels": _links(names),
            "xl/sharedStrings.xml": strings,
        }
        | {
            f"xl/{name}": f"<worksheet><sheetData>{rows}</sheetData></worksheet>".encode(encoding)
            for name, rows in zip(names, sheets, strict=True)
        }
    )


def ods(*rows):
    """Each row is its repeats, and then the repeats and the XML of each cell's text."""
    xml = ""
    for row_repeats, *cells in rows:
        xml += f'<table:table-row table:number-rows-repeated="{row_repeats}">'
        for repeats, text in cells:
            xml += f'<table:table-cell table:number-columns-repeated="{repeats}"'
            value = f' office:value-type="string"><text:p>{text}</text:p></table:table-cell>'
            xml += value if text else "/>"
        xml += "</table:table-row>"
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f'<table:table table:name="S0">{xml}</table:table>',
        }
    )


def _xlsb_record(kind, data=b""):
    def number(value):
        return bytes([value & 127 | 128]) + number(value >> 7) if value > 127 else bytes([value])

    return number(kind) + number(len(data)) + data


def xlsb(cells, strings):
    """Each cell is its row and column, from 0, and the position of its text in `strings`."""
    record, part = _xlsb_record, "worksheets/sheet1.bin"

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    sheet = b"".join(
        record(0, struct.pack("<I", row)) + record(7, struct.pack("<III", column, 0, index))
        for row, column, index in cells
    )
    entry = record(0x9C, bytes(8) + wide(part) + wide("S0"))
    return zipped(
        {
            "xl/workbook.bin": entry + record(0x90) + record(0x9D) + record(0x84),
            "xl/_rels/workbook.bin.rels": _links([part]),
            "xl/sharedStrings.bin": record(0x9F, struct.pack("<II", 0, len(strings)))
            + b"".join(record(0x13, b"\0" + wide(text)) for text in strings),
            f"xl/{part}": record(0x94, bytes(16)) + record(0x91) + sheet + record(0x92),
        }
    )


def _xls_record(kind, data=b""):
    return struct.pack("<HH", kind, len(data)) + data


def xls(cells, strings, declared=(1, 1), directory_link=_END):
    """As `xlsb`. The sheet declares that it has `declared` rows and columns."""
    record = _xls_record
    start, end = record(0x809, struct.pack("<HH12x", 0x600, 5)), record(0xA)
    shared = record(0xFC, struct.pack("<II", len(cells), len(strings)))
    for text in strings:
        # Each string is cut in two, and changes width at the cut.
        shared += record(0x3C, struct.pack("<HB", len(text), 1) + text[:1].encode("utf-16-le"))
        shared += record(0x3C, b"\0" + text[1:].encode()) if text[1:] else b""
    entry = record(0x85, struct.pack("<IHBB2s", len(start + shared + end) + 14, 0, 2, 0, b"S0"))
    sheet = record(0x200, struct.pack("<IIHH2x", 0, declared[0], 0, declared[1])) + b"".join(
        record(0xFD, struct.pack("<HHHI", row, column, 0, index)) for row, column, index in cells
    )
    stream = start + entry + shared + end + start + sheet + end
    count = len(stream) // 4096 + 1
    header = struct.pack(
        "<8s16xHHHHH10xII4xIIIIII",
        *(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", 0x3E, 4, 0xFFFE, 12, 6, 1, 1, 4096, _END, 0, _END),
        *(0, 0),
    )
    links = struct.pack(f"<{count + 2}I", _END - 1, directory_link, *range(3, count + 2), _END)
    directory = b"".join(
        struct.pack("<116sIQ", name.encode("utf-16-le"), first, size)
        for name, first, size in (("Root Entry", 2, 0), ("Workbook", 2, count * 4096))
    )
    return b"".join(
        (
            header.ljust(512, b"\xff").ljust(4096, b"\0"),
            links.ljust(4096, b"\xff"),
            directory.ljust(4096, b"\0"),
            stream.ljust(count * 4096, b"\0"),
        )
    )
