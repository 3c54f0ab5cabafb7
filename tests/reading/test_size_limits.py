"""A small file that stands for a huge table is refused before the table is built."""

import gzip
import io
import json
import struct
import zipfile

import duckdb
import fastexcel
import numpy as np
import polars as pl
import pyarrow.parquet
import pytest

import popproj
from popproj.errors import ValidationLog
from popproj.reading.settings import File
from popproj.reading.sources import read_cells
from workbooks import ods, xls, xlsb, xlsx, zipped

TEXTS = ["year", "count", "2020", "5"]
CELLS = [(0, 0, 0), (0, 1, 1), (1, 0, 2), (1, 1, 3)]
ROWS = "<row><c t='str'><v>year</v></c><c t='str'><v>count</v></c></row>"
ROWS += "<row><c><v>2020</v></c><c><v>5</v></c></row>"
ODS_ROWS = [(1, (1, "year"), (1, "count"), (16_000, "")), (1, (1, "2020"), (1, "5"))]
FAR = '<row><c r="XFD1048576"><v>1</v></c></row>'
LONG = "x" * 30_000
COLUMN = [(row, 0, 0) for row in range(12_000)]


def with_row(cells, **settings):
    return xlsx(f"{ROWS}<row>{cells}</row>", **settings)


def cube(*sizes, label="", value=None):
    dimensions = {
        f"d{index}": {"category": {"index": [f"{label}{code}" for code in range(size)]}}
        for index, size in enumerate(sizes)
    }
    return json.dumps({"id": [*dimensions], "dimension": dimensions, "value": value or {}}).encode()


def pc_axis(size):
    values = ",".join(f'"{code}"' for code in range(size))
    labels = "".join(f'VALUES("{name}")={values};' for name in "abc")
    return f'CHARSET="ANSI";STUB="a","b";HEADING="c";{labels}DATA=1;'.encode()


def parquet(frame):
    frame.write_parquet(content := io.BytesIO(), statistics=False, row_group_size=10**7)
    return content.getvalue()


def parquet_of_labels():
    labels = pyarrow.DictionaryArray.from_arrays(np.zeros(21_000, np.int32), [LONG])
    table, content = pyarrow.table({"region": labels}), io.BytesIO()
    pyarrow.parquet.write_table(table, content, write_statistics=False)
    return content.getvalue()


def understated():
    content = bytearray(xlsx(ROWS + " " * 100_000))
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, 50)
    return bytes(content)


def read(folder, content, **settings):
    (folder / "table").write_bytes(content)
    return read_cells(File(folder / "table", **settings), "table", ["count"], ValidationLog()).frame


WORKBOOKS = {
    "prefix": lambda: with_row('<x:c r="XFD1048576"><x:v>1</x:v></x:c>'),
    "quotes and order": lambda: with_row("<c x='/>' s='0'\n r = 'xfd1048576' ><v>1</v></c>"),
    "inline text": lambda: with_row('<c t="inlineStr" r="ZZ900000"><is><t>a</t></is></c>'),
    "comments": lambda: xlsx(f'{ROWS}<!-- " --><a b="<!--"/>{FAR}<!-- -->'),
    "cells without references": lambda: xlsx(
        f"<row r='999999'>{'<c/>' * 999}<c><v>1</v></c></row>"
    ),
    "rows without references": lambda: xlsx(
        f"<row>{'<c><v>1</v></c>' * 3000}</row>{'<row/>' * 3000}{ROWS}"
    ),
    "part's name": lambda: xlsx(ROWS + FAR, part="data/{}.dat"),
    "UTF-16": lambda: xlsx(ROWS + FAR, encoding="utf-16"),
    "many sheets": lambda: xlsx(*[ROWS + FAR.replace("XFD", "B")] * 20),
    "one part many times": lambda: xlsx(ROWS + FAR.replace("XFD", "B"), copies=20),
    "declared strings": lambda: xlsx(ROWS, strings='<sst uniqueCount="99999999999"/>'),
    "shared text": lambda: with_row(
        '<c t="s"><v>0</v></c>' * 12_000, strings=f"<sst><si><t>{LONG}</t></si></sst>"
    ),
    "padding": lambda: xlsx(ROWS + " " * 21_000_000),
    "gzipped": lambda: gzip.compress(xlsx(ROWS + FAR)),
    "xls far cell": lambda: xls([*CELLS, (65_535, 255, 3)], TEXTS),
    "xls declared": lambda: xls(CELLS, TEXTS, declared=(2**31, 60_000)),
    "xls shared text": lambda: xls([(row, 0, 1) for row in range(12_000)], ["ab", LONG * 2]),
    "xlsb far cell": lambda: xlsb([*CELLS, (1_048_575, 16_383, 3)], TEXTS),
    "xlsb shared text": lambda: xlsb(COLUMN, [LONG]),
    "ods repeats": lambda: ods((9000, (9000, "1"))),
    "ods far cell": lambda: ods(*ODS_ROWS, (10**6, (1, "")), (1, (90, ""), (1, "1"))),
    "ods spaces": lambda: ods((1, (1, '<text:s text:c="2000000000"/>'))),
    "ods text": lambda: ods((1000, (1000, LONG))),
}
OTHERS = {
    "sparse cube": lambda: cube(464, 464, 464),
    "smaller sparse cube": lambda: cube(*[10] * 7),
    "cube of many dimensions": lambda: cube(1000, 1000, *[1] * 90),
    "cube of long labels": lambda: cube(1, *[10] * 5, label="x" * 2000),
    "PC-Axis": lambda: pc_axis(400),
    "gzip": lambda: gzip.compress(b"A,2020,1\n" * 2_500_000, 6),
    "gzipped empty lines": lambda: gzip.compress(b"a,b\n" + b"\n" * 5_000_000, 6),
    "one long row": lambda: b"a,b\n" * 5000 + b"," * 5000,
    "one long row in a larger file": lambda: b"," * 15_000 + b"\n" + b"a,b\n" * 130_000,
    "columns": lambda: b"a," * 100_000,
}
PARQUET = {
    "rows": lambda: parquet(pl.select(count=pl.repeat(True, 40_000_000))),
    "labels": parquet_of_labels,
}


@pytest.fixture
def no_workbook_reader(monkeypatch):
    """Without this, a workbook that slipped through would end the whole test run."""
    monkeypatch.setattr(fastexcel, "read_excel", lambda _: pytest.fail("It was not refused"))


@pytest.mark.usefixtures("no_workbook_reader")
@pytest.mark.parametrize("case", WORKBOOKS | OTHERS)
def test_a_small_file_of_a_huge_table_is_refused(tmp_path, case):
    with pytest.raises(popproj.InputError, match="limit"):
        read(tmp_path, (WORKBOOKS | OTHERS)[case]())


@pytest.mark.usefixtures("no_workbook_reader")
@pytest.mark.parametrize(
    "build",
    [
        understated,
        lambda: zipped({"content.xml": "<table:table>"}),
        lambda: xls(CELLS, TEXTS, directory_link=1),
        lambda: xls(CELLS, TEXTS)[:5000],
    ],
)
def test_a_damaged_workbook_is_refused(tmp_path, build):
    with pytest.raises(popproj.InputError, match="cannot be read as a workbook"):
        read(tmp_path, build())


def test_damage_that_makes_the_reader_panic_is_refused(tmp_path):
    content = xlsb(CELLS, TEXTS)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["xl/sharedStrings.bin"] = b"\x9f\x01\x00" + parts["xl/sharedStrings.bin"][11:]
    with pytest.raises(popproj.InputError, match="cannot be read as a workbook"):
        read(tmp_path, zipped(parts))


@pytest.mark.slow
@pytest.mark.parametrize("case", PARQUET)
def test_a_small_parquet_file_of_a_huge_table_is_refused(tmp_path, case):
    with pytest.raises(popproj.InputError, match="limit"):
        read(tmp_path, PARQUET[case]())


@pytest.mark.slow
def test_an_endless_view_is_refused(tmp_path):
    with duckdb.connect(tmp_path / "own.duckdb") as connection:
        connection.execute("CREATE VIEW t AS SELECT 'a' AS a, 'b' AS b FROM range(1e15::BIGINT)")
    with pytest.raises(popproj.InputError, match="limit"):
        popproj.import_table(tmp_path / "own.duckdb")


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (with_row('<c r="XFD1048576" s="0"/><c r="XFC1048576"></c>'), {}),
        (xlsx(FAR, ROWS), {"sheet": "S1"}),
        (xls(CELLS, TEXTS, declared=(65_536, 256)), {}),
        (xlsb(CELLS, TEXTS), {}),
        (ods(*ODS_ROWS, (1_048_000, (16_384, ""))), {}),
    ],
    ids=["formatted far cells", "far cell on another sheet", "xls", "xlsb", "ods"],
)
def test_what_takes_no_memory_does_not_count(tmp_path, content, settings):
    assert read(tmp_path, content, **settings).select("year", "count").rows() == [("2020", "5")]


def test_a_sparse_cube_keeps_its_unknown_cells(tmp_path):
    counts = read(tmp_path, cube(40, 40, 40, value={"7": 5}))["count"]
    assert (len(counts), counts.count(), counts[7]) == (64_000, 1, "5")


@pytest.mark.slow
def test_a_large_table_that_packs_well_is_read(tmp_path):
    rows = np.arange(1_500_000)
    frame = pl.DataFrame({"region": rows // 2000, "age": rows // 20 % 100, "year": rows % 20})
    frame = frame.with_columns(count=1)
    for content in (parquet(frame), gzip.compress(frame.write_csv().encode(), 1)):
        assert read(tmp_path, content).height == len(rows)
