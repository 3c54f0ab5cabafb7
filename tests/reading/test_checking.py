"""Reading and checking: every fault gets its file, row, value and remedy."""

import gzip

import duckdb
import pytest
from polars.testing import assert_frame_equal

from helpers import configuration, problems_of
from popproj.errors import ValidationLog
from popproj.reading.checking import read_table
from popproj.tables.schemas import INPUTS
from popproj.tables.table import ROW

HEADER = "region,sex,age,year,count\n"
CLEAN = HEADER + "01,female,0-4,2020,3\nNA,male,0-4,2020,\nSuðurnes,male,5+,2020,2.5\n"


def read(data):
    log = ValidationLog()
    with log.catching():
        return read_table(data, "deaths", INPUTS["deaths"], log).frame.drop(ROW), log
    return None, log


@pytest.fixture
def saved(tmp_path):
    def save(content, name="deaths.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def test_codes_stay_text_and_a_blank_stays_unknown(saved):
    frame, log = read(saved(CLEAN))
    assert frame["region"].to_list() == ["01", "NA", "Suðurnes"]
    assert frame["count"].to_list() == [3, None, 2.5]
    assert log == ValidationLog()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", " , ").replace("female", "Female").replace("year", "YEAR"),
        CLEAN.replace("\nNA", "\n\nNA") + ",,,,\n",
        CLEAN.replace("0-4", "0\u20134"),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=["bom", "utf16", "crlf", "semicolons", "spaces", "empty rows", "en dash", "gzip"],
)
def test_ordinary_forms_of_a_file_read_alike(saved, content):
    assert_frame_equal(read(saved(content))[0], read(saved(CLEAN))[0])


def test_parquet_and_frames_read_as_the_csv_does(saved, tmp_path):
    frame = read(saved(CLEAN))[0]
    frame.write_parquet(tmp_path / "deaths.parquet")
    relation = duckdb.connect().from_arrow(frame.to_arrow())
    for data in (
        tmp_path / "deaths.parquet",
        frame,
        frame.lazy(),
        frame.to_pandas(),
        frame.to_arrow(),
        relation,
    ):
        assert_frame_equal(read(data)[0], frame)


@pytest.mark.parametrize(
    ("rows", "places", "words"),
    [
        ("A,female,0,2020,-1", (2,), "count '-1' is not valid"),
        ("A,female,0,2020,inf", (2,), "count 'inf'"),
        ('A,female,0,2020,"1,234"', (2,), "a thousands separator"),
        ("A,female,0,20211,1", (2,), "year '20211'"),
        ("A,female,0,2020.5,1", (2,), "year '2020.5'"),
        ("A,1,0,2020,1", (2,), "sex '1'"),
        ("A,male,0,2020,1\n\n,female,0,2020,1", (4,), "region is blank"),
        ("A,female,05-Sep,2020,1", (2,), "a spreadsheet turns 5-9"),
        ("A,female,9-5,2020,1", (2,), "age '9-5'"),
        ("A,male,0,2020,1\nB,male,0,2020,1\nA,male,00,2020,2", (2, 4), "occurs 2 times"),
        ("A,male,0-4,2020,1\nA,male,10-14,2020,1", (2, 3), "age 5-9 is missing"),
        ("A,male,0-4,2020,1\nA,male,3+,2020,1", (2, 3), "ages 0-4 and 3+ overlap"),
        ("A,male,0,2020,1\nA,male,1,2020,1,234", (3,), "number of cells"),
        ("A,male,0,2020,1\nA,male,1,2020", (3,), "number of cells"),
        ("", (), "no rows"),
    ],
)
def test_a_fault_is_named_with_its_file_and_rows(saved, rows, places, words):
    path = saved(HEADER + rows + "\n")
    [problem] = read(path)[1].problems
    assert (problem.source, problem.rows) == (str(path), places)
    assert words in str(problem)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("Suðurnes", "Москва").encode("cp1251"), "row 4: the text is not UTF-8"),
        (b"", "file is empty"),
        (b"PAR1 and no more", "damaged"),
        (CLEAN.replace("year", "size").replace("2020", "7"), "no column year"),
        (CLEAN.replace("sex", "Region"), "two columns"),
    ],
)
def test_an_unreadable_file_is_refused(saved, content, words):
    assert words in str(read(saved(content))[1].problems[0])


def test_all_problems_of_all_tables_come_at_once(saved, tmp_path):
    data = {
        "deaths": saved(HEADER + "A,female,0+,2019,x\nAa,male,0+,2019,1\n"),
        "emigration": saved(HEADER + "A,1,0+,2019,1\n", "emigration.csv"),
        "immigration": tmp_path / "imigration.csv",
    }
    text = "\n".join(map(str, problems_of(configuration(data=data, fertility={"model": "givn"}))))
    for words in (
        "count 'x'",
        "region 'Aa' is not in",
        "nearest match is 'A'",
        "sex '1'",
        "no such file",
        "nearest match is 'given'",
    ):
        assert words in text
