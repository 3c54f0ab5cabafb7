"""Offices' own files: formats, labels, numbers and totals."""

import datetime
import gzip
import io
import json
import zipfile

import duckdb
import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import popproj
from forms import FORMS, KEYS
from helpers import DATA, SEXES, command, import_text, needs_data, table
from popproj.errors import ValidationLog
from popproj.reading import sources
from popproj.reading.checking import read_table
from popproj.reading.formats import sheets, workbooks
from popproj.reading.labels.age_labels import parse_age_labels
from popproj.reading.settings import Dating, File
from popproj.tables.schemas import INPUTS
from popproj.tables.table import SUPPRESSION_VARIANCE


def as_data(folder, text, dating=None, **settings):
    (folder / "deaths.csv").write_text(text)
    log = ValidationLog()
    with log.catching():
        file = File(folder / "deaths.csv", **settings)
        return read_table(file, "deaths", INPUTS["deaths"], log, dating=dating).frame, log
    return None, log


@pytest.mark.parametrize("form", FORMS)
@given(
    regions=st.lists(
        st.sampled_from(["NA", "Örebro län", "O'Brien", "Isle of Man", "=1+1"]),
        min_size=1,
        max_size=3,
        unique=True,
    ),
    years=st.integers(1, 3),
    seed=st.integers(0, 99),
)
def test_a_table_reads_back_equal_from_any_form(tmp_path_factory, form, regions, years, seed):
    frame = table(
        0, region=regions, sex=SEXES, age=["0-4", "5-9", "10+"], year=range(2019, 2019 + years)
    )
    counts = np.random.default_rng(seed).lognormal(5, 3, frame.height).round(2 * (seed % 2))
    frame = frame.with_columns(count=counts)
    found = import_text(tmp_path_factory.getbasetemp(), FORMS[form](frame), f"form-{form}").table
    assert_frame_equal(found.sort(KEYS), frame.sort(KEYS), check_dtypes=False)


@pytest.mark.slow
@pytest.mark.parametrize("form", sorted(FORMS.keys() - {"gzip"}))
def test_a_damaged_file_gives_a_table_or_our_own_error(tmp_path, form):
    frame = table(1234.5, region="AB", sex=SEXES, age=["0-4", "5-9", "10+"], year=[2019, 2020])
    content, rng, refusals = FORMS[form](frame), np.random.default_rng(0), 0
    content = content.encode() if isinstance(content, str) else content
    pieces = [
        b"",
        b'"',
        b"\n",
        b",",
        b";",
        b"\t",
        b"Total",
        b"2020",
        b"{",
        b"\xff",
        b"9" * 30,
        b"^.*$",
    ]
    for _ in range(60):
        damaged = bytearray(content)
        for _ in range(rng.integers(1, 5)):
            start = int(rng.integers(len(damaged) + 1) * rng.choice([0.2, 1]))
            damaged[start : start + rng.choice([0, 1, 8, 200])] = pieces[rng.integers(len(pieces))]
        try:
            assert "count" in import_text(tmp_path, bytes(damaged)).table.columns
        except popproj.InputError:
            refusals += 1
    assert refusals


@pytest.mark.parametrize(
    "labels",
    [
        ["Under 1 year", "1 to 4 years", "5 years and over"],
        ["Y_LT1", "Y1-4", "Y_GE5"],
        ["Y0", "Y1T4", "Y_OPEN"],
        ["unter 1 Jahr", "1 bis unter 5 Jahre", "5 Jahre und älter"],
        ["Moins de 1 an", "De 1 à 4 ans", "5 ans ou plus"],
        ["Menos de 1 año", "De 1 a 4 años", "5 y más años"],
        ["0 anni", "1\u20134 anni", "5 anni e più"],
        ["0 jaar", "1 tot 5 jaar", "5 jaar of ouder"],
        ["0 år", "1-4 år", "5+ år"],
        ["<1", "01 - 04", ">4"],
        ["0", "1-4", "5 -"],
        ["Age 0", "Aged 1 to 4", "over 5"],
    ],
)
def test_ages_in_many_languages(labels):
    ours = parse_age_labels(labels)
    assert [ours.get(label) for label in labels] == ["0", "1-4", "5+"]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [("M F", "male female"), ("H M", "male female"), ("Kvinnor Män", "female male")],
)
def test_sexes_are_told_by_their_company(tmp_path, labels, expected):
    text = "sex,year,count\n" + "".join(f"{label},2020,1\n" for label in labels.split())
    assert import_text(tmp_path, text).table["sex"].to_list() == expected.split()


@pytest.mark.parametrize(
    ("label", "dating", "year"),
    [
        ("31.12.2000", Dating(True, 0.0), 2001),
        ("31.12.2000", Dating(True, 1.0), 2000),
        ("31.12.2000", Dating(False, 0.0), 2000),
        ("30 June 2020", Dating(False, 0.5), 2019),
        ("mid-2013", Dating(True, 0.5), 2013),
        ("2019/20", Dating(False, 0.5), 2019),
        ("2015-2020", Dating(False, 0.5, 5), 2015),
        ("2019*", Dating(True, 0.0), 2019),
    ],
)
def test_a_date_gives_the_year_that_the_table_means(tmp_path, label, dating, year):
    assert as_data(tmp_path, f"year,count\n{label},1\n", dating)[0]["year"].item() == year


@pytest.mark.parametrize(
    ("cells", "settings", "counts"),
    [
        (["1 234,5", "7", "..", ":"], {}, [1234.5, 7, None, None]),
        (["1.234.567", "1.234", "-"], {}, [1234567, 1234, 0]),
        (["1'234.5", "78115 b", "12(p)"], {}, [1234.5, 78115, 12]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1.234"], {"decimal": ",", "multiply": 10}, [12340]),
        (["<5", "x"], {"suppressed": {"x": (1, 3)}}, [2, 2]),
    ],
)
def test_numbers(tmp_path, cells, settings, counts):
    text = "year;count\n" + "".join(f"{2000 + place};{cell}\n" for place, cell in enumerate(cells))
    assert as_data(tmp_path, text, **settings)[0]["count"].to_list() == counts


PARTS = "region,sex,age,year,count\nA,male,0-4,2020,10\nA,male,5+,2020,30\n"


@pytest.mark.parametrize(
    ("text", "row", "words"),
    [
        ("year;count\n2020;1,234\n", 2, 'decimal = "."'),
        ("year;count\n2020;1.234\n", 2, 'decimal = ","'),
        ("year;count\n2019;1,5\n2020;2,5\n2021;3.5\n", 4, "3.5"),
        (PARTS + "A,male,Total,2020,50\n", 4, "parts add up to 40"),
        (PARTS + "B,male,Total,2020,50\n", 4, "has no parts"),
        ("sex,year,count\nV,2020,1\nM,2020,1\n", 2, "labels.sex"),
        ("year,count\n2019,1\n20211,1\n", 3, "four digits"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(tmp_path, text, row, words):
    problem = as_data(tmp_path, text)[1].problems[0]
    assert words in str(problem)
    assert problem.rows == (row,)


@pytest.mark.parametrize(
    "total",
    [
        "A,male,All ages,2020,40\n",
        "A,male,0+,2020,40\n",
        "A,Both sexes,0-4,2020,10\nA,Both sexes,5+,2020,30\n",
        "Total,male,0-4,2020,10\nTotal,male,5+,2020,30\n",
    ],
)
def test_a_total_is_checked_and_never_counted_twice(tmp_path, total):
    frame, log = as_data(tmp_path, PARTS + total)
    assert frame["count"].to_list() == [10, 30]
    assert "agrees with its parts" in log.warnings[0]


def test_unknown_ages_are_shared_out_and_reported(tmp_path):
    frame, log = as_data(tmp_path, PARTS + "A,male,Not stated,2020,4\nB,male,UNK,2020,8\n")
    assert frame.sort("region", "age")["count"].to_list() == [11, 33, 2, 6]
    assert "12 of unknown age" in log.warnings[0]


def test_an_age_takes_only_its_share_of_the_variance_of_a_suppressed_unknown(tmp_path):
    frame, _ = as_data(tmp_path, "age,year,count\n0-64,2020,1\n65+,2020,9\nUNK,2020,<5\n")
    # A count from 0 to 4 has a mean of 2 and a variance of 2.
    assert frame["count"].to_list() == pytest.approx([1 + 0.1 * 2, 9 + 0.9 * 2])
    assert frame[SUPPRESSION_VARIANCE].to_list() == pytest.approx([0.1**2 * 2, 0.9**2 * 2])


def test_columns_labels_and_rows_can_be_chosen(tmp_path):
    text = "Gebiet,G,Status,Menge\nA,1,single,3\nA,1,married,4\nA,2,single,5\nZ,1,single,9\n"
    frame, _ = as_data(
        tmp_path,
        text,
        columns={"Gebiet": "region", "g": "sex", "Status": "sum", "Menge": "count"},
        labels={"sex": {"1": "male", "2": "female"}},
        filter={"region": "A"},
        constants={"year": 2020},
    )
    assert frame.select("sex", "year", "count").rows() == [("male", 2020, 7), ("female", 2020, 5)]


@pytest.mark.parametrize(
    ("corner", "settings", "flow"),
    [
        ("", {}, 2),
        ("from\\to", {}, 2),
        ("to\\from", {}, 3),
        ("destination", {}, 3),
        ("", {"across": "origin"}, 3),
    ],
)
def test_a_matrix_is_read_the_way_round_that_it_says(tmp_path, corner, settings, flow):
    flows = import_text(tmp_path, f"{corner},A,B,Total\nA,0,2,2\nB,3,0,3\n", **settings).table
    assert flows.filter(origin="A", destination="B")["count"].item() == flow
    assert flows.height == 4


def test_hmd_text(tmp_path):
    text = """Utopia, Deaths (period 1x1), \tLast modified: 01 Jan 2020

      Year     Age     Female     Male      Total
      2000       0      10.50    12.00      22.50
      2000       1+      3.00        .          .
    """
    assert import_text(tmp_path, text).table.rows() == [
        ("female", "0", 2000, 10.5),
        ("male", "0", 2000, 12),
        ("female", "1+", 2000, 3),
        ("male", "1+", 2000, None),
    ]


def test_sections_under_headings(tmp_path):
    text = "Age,2019,2020\nNorth\n0-4,1,2\n5+,3,4\nSouth\n0-4,5,6\n5+,7,8\nSource: an office\n"
    found = import_text(tmp_path, text).table
    assert found.filter(region="South", age="5+")["count"].to_list() == [7, 8]


def test_a_duckdb_table_with_dates(tmp_path):
    frame = pl.DataFrame({"date": [datetime.date(2000, 12, 31)], "value": [5]})
    with duckdb.connect(tmp_path / "own.duckdb") as connection:
        connection.register("frame", frame.to_arrow())
        connection.execute("CREATE TABLE people AS FROM frame; CREATE TABLE other (x INT)")
    assert popproj.import_table(tmp_path / "own.duckdb", table="people").table.rows() == [(2001, 5)]
    with pytest.raises(popproj.InputError, match="table is not named"):
        popproj.import_table(tmp_path / "own.duckdb")


def test_a_large_file_is_read_as_a_small_one_is(tmp_path, monkeypatch):
    text = "Title\n\n" + PARTS + "\nB,male,0-4,2020\nB,male,5+,2020,1\n"
    small = as_data(tmp_path, text)[1].problems
    monkeypatch.setattr(sheets, "_LARGE", 0)
    assert as_data(tmp_path, text)[1].problems == small
    assert small[0].rows == (7,)


def test_files_past_the_limits_are_refused(tmp_path, monkeypatch):
    stray = io.BytesIO()
    with xlsxwriter.Workbook(stray) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, 1)
        sheet.write(1_000_000, 16_000, 1)
    bomb = io.BytesIO()
    with zipfile.ZipFile(bomb, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 200_000)
    many = {"category": {"index": [*map(str, range(1000))]}}
    cube = json.dumps({"id": list("abc"), "dimension": dict.fromkeys("abc", many), "value": {}})
    monkeypatch.setattr(workbooks, "MAX_WORKBOOK_BYTES", 100_000)
    monkeypatch.setattr(sources, "MAX_BYTES", 100_000)
    for content in (
        stray.getvalue(),
        bomb.getvalue(),
        cube,
        gzip.compress(b" " * 200_000),
        " " * 200_000,
    ):
        with pytest.raises(popproj.InputError, match="limit"):
            import_text(tmp_path, content)


@pytest.mark.slow
def test_the_command_says_what_it_understood(tmp_path):
    (tmp_path / "in.csv").write_text("Kommun;2019;2020\nA;1,234;2,000\n")
    done = command("import", tmp_path / "in.csv", "--out", tmp_path / "out.csv", "--decimal", ".")
    assert "'Kommun' is region" in done.stderr
    assert (tmp_path / "out.csv").read_text() == "region,year,count\nA,2019,1234\nA,2020,2000\n"


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("name", "where", "figure"),
    [
        ("scb_births_by_county.csv", {"year": 2015}, 114870),
        ("statice_population.csv", {"year": 2017}, 338349),
        ("statice_internal_migration.csv", {"year": 1998}, 4606),
        (
            "statice_internal_migration.csv",
            {"year": 1998, "origin": "capital area", "destination": "Southwest", "age": "0"},
            7,
        ),
        ("ine_soria_population.px", {}, 95258),
        ("statgl_population.px", {"year": 2024}, 56699),
        ("galicia_population.json", {"year": 2001}, 2695880),
        ("eurostat_tps00001.tsv", {"region": "AD", "year": 2011}, 78115),
        ("eurostat_demo_pjan.csv", {"year": 2003, "sex": "male", "age": "0"}, 103818),
        ("nomis_census_migration.xlsx", {}, 6815401),
        ("nomis_census_migration.xlsx", {"origin": "London", "destination": "South East"}, 90792),
        ("statcan_population_long.csv", {"year": 2000, "sex": "male"}, 15193812),
        ("destatis_12411-0005.csv", {"year": 2001}, 82259540),
        ("statsnz_infoshare_departures.csv", {"year": 2013}, 71497),
        ("hfd_usa_births.txt", {"year": 2000}, 4058814),
    ],
)
def test_real_exports_give_their_figures_with_no_options(name, where, figure):
    found = popproj.import_table(DATA / "exports" / name).table
    assert found.filter(True, **where)["count"].sum() == pytest.approx(figure, abs=0.01)


def test_a_name_that_varies_is_the_region_before_a_country_that_does_not(tmp_path):
    found = import_text(
        tmp_path, "code,laname,country,2020,2021\nE1,Hull,E,1,2\nE2,York,E,3,4\n"
    ).table
    assert found.filter(year=2021).select("region", "count").rows() == [("Hull", 2), ("York", 4)]


def test_a_stock_within_new_borders_is_used(tmp_path):
    found = import_text(tmp_path, "Year Age Female Male\n1914- 0 1 2\n1914+ 0 3 4\n1915 0 5 6\n")
    assert found.table.filter(year=1914)["count"].to_list() == [3, 4]
    assert "territory changed in 1914" in found.warnings[0]


@pytest.mark.parametrize(("fraction", "warnings"), [(0, 1), (1, 0)])
def test_stocks_of_the_end_of_the_year_are_not_taken_silently_for_its_start(
    tmp_path, fraction, warnings
):
    text = "Population 31 December by year\n\nregion,2020,2021\nA,1,2\nB,3,4\n"
    _, log = as_data(tmp_path, text, Dating(True, fraction))
    assert sum("12-31" in warning for warning in log.warnings) == warnings


@pytest.mark.parametrize(
    "text",
    [
        "region,sex,year,count\nA,F,2020,100\nA,M,2020,200\nTotal,,,{}\n",
        "region,sex,2020,2021\nA,F,100,0\nA,M,200,0\nA,Total,300,0\nTotal,,{},0\n",
    ],
)
def test_a_grand_total_with_blank_labels_is_checked_and_set_aside(tmp_path, text):
    frame, log = as_data(tmp_path, text.format(300))
    assert (frame["count"].sum(), log.problems) == (300, [])
    [problem] = as_data(tmp_path, text.format(400))[1].problems
    assert "add up to 300" in problem.fault


@pytest.mark.parametrize(
    "name", ["서울특별시".encode("cp949"), "北京市".encode("gbk"), "Liège".encode() + b"\xeb"]
)
def test_text_that_windows_1252_would_garble_is_refused(tmp_path, name):
    with pytest.raises(popproj.InputError, match="encoding"):
        import_text(tmp_path, b"region,year,count\n" + name + b",2020,1\n")
