"""A column gets a role only on evidence, and a refusal shows each reading."""

import re
import tomllib

import pytest

import popproj
from helpers import FIVE_YEAR, configuration, import_text, table


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("region,2020,2021\n,n,n\nA,11,12\nB,21,23\n", "region year"),
        ("area,year,zone,count\nA,2020,N,1\nB,2020,W,2\n", "region year"),
        (",,male,female\n2020,March,1,2\n2020,April,3,4\n", "sex year month"),
        ("year,Augusta,Marion\n2020,1,2\n2021,3,4\n", "region year"),
        ("zorb,2020,2021\nA,11,12\nB,21,23\n", "year zorb"),
    ],
)
def test_nothing_gets_a_role_for_want_of_a_better_candidate(tmp_path, text, columns):
    assert import_text(tmp_path, text).table.columns == [*columns.split(), "count"]


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("zorb,year,Kul,Dav\nA,2020,1,2\nB,2020,3,5\n", 2),
        ("region,year,Live births,Population\nA,2020,1,200\nB,2020,3,400\n", 2),
        ("region,year,deaths,value\nA,2020,1,0.5\nB,2020,3,0.7\n", 2),
        ("year,Births (x 1000),Deaths (x 1000)\n2020,1,2\n2021,3,4\n", 3),
        ("Births\nregion,2020\nA,1\nB,2\n\nDeaths\nregion,2021\nA,3\nB,4\n", 2),
    ],
)
def test_each_reading_in_a_refusal_can_be_pasted(tmp_path, text, readings):
    with pytest.raises(popproj.InputError) as caught:
        import_text(tmp_path, text)
    lines = re.findall(r'(?:columns\.(?:\w+|"[^"]+")|across|range) = "[^"]+"', str(caught.value))
    tables = {
        import_text(tmp_path, text, **tomllib.loads(line)).table.write_csv() for line in lines
    }
    assert len(tables) == readings


def test_a_place_with_the_name_of_a_statistic_is_kept(tmp_path):
    found = import_text(tmp_path, "year,Sale,Moe,Yarram\n2020,1,7,3\n2021,4,5,2\n").table
    assert {*found["region"]} == {"Sale", "Moe", "Yarram"}


def test_a_note_with_a_number_is_no_region(tmp_path):
    text = "region,2019,2020,2021\nA,1,2,3\nB,4,,\n\nUpdated,2024,,\n"
    assert {*import_text(tmp_path, text).table["region"]} == {"A", "B"}


def test_an_assumption_is_named_until_it_is_confirmed(tmp_path):
    text = "year,A,B\n2020,1,2\n2021,3,4\n"
    assert 'Set across = "region" to confirm' in import_text(tmp_path, text).warnings[0]
    assert import_text(tmp_path, text, across="region").warnings == []


@pytest.mark.parametrize(("name", "total"), [("births", 30), ("deaths", 12)])
@pytest.mark.parametrize(
    "header", ["region,year,Live births,Deaths", "region,births_2019,deaths_2019"]
)
def test_the_name_of_a_table_picks_its_measure(tmp_path, name, total, header):
    year = "2019," * ("year" in header)
    (tmp_path / "in.csv").write_text(f"{header}\nA,{year}10,5\nB,{year}20,7\n")
    report = popproj.check(configuration(data={name: tmp_path / "in.csv"}))
    assert report.tables.filter(table=name)["total"].item() == total


def test_the_finest_places_are_the_regions_unless_they_have_totals(tmp_path):
    text = "country,district,2020\nE,Ash,5\nE,Birch,7\nS,Cole,9\nS,Dun,2\n"
    assert import_text(tmp_path, text).table["region"].n_unique() == 4
    with_totals = import_text(tmp_path, text + "E,Total,12\nS,Total,11\n")
    assert {*with_totals.table["region"]} == {"E", "S"}


@pytest.mark.parametrize("male", ["1", "2"])
def test_sex_ratios_tell_which_code_is_which(male):
    def people(sex, age, size=100_000):
        return size * (1.05 - 0.025 * FIVE_YEAR.index(age) if sex == male else 1)

    found = popproj.import_table(table(people, sex="12", age=FIVE_YEAR)).table
    assert found.filter(sex="male", age="0-4")["count"].item() == 105_000
    with pytest.raises(popproj.InputError, match='"total" or "unknown"'):
        popproj.import_table(table(lambda **key: people(**key, size=200), sex="12", age=FIVE_YEAR))


@pytest.mark.parametrize(
    ("caption", "factor"),
    [
        *(
            (unit, 1000)
            for unit in ("('000)", "(000s)", "(1 000)", "in Tausend", "migliaia", "千人")
        ),
        ("millions", 1000000),
        ("Births per thousand", None),
        ("rounded to the nearest thousand", None),
    ],
)
@pytest.mark.parametrize("layout", ["{}\nregion,2020\nA,1\nB,2\n", "region,2020\nA,1\nB,2\n{}\n"])
def test_a_unit_in_a_title_or_footnote_is_pointed_out(tmp_path, layout, caption, factor):
    warnings = import_text(tmp_path, layout.format(f"People {caption}")).warnings
    assert re.findall(r"multiply = (\d+)", " ".join(warnings)) == [str(factor)] * bool(factor)


@pytest.mark.parametrize(
    ("word", "encoding"), [("지역", "cp949"), ("地域", "cp932"), ("Регион", "cp1251")]
)
def test_known_words_in_a_header_show_its_encoding(tmp_path, word, encoding):
    found = import_text(tmp_path, f"{word},2020\nA,1\nB,2\n".encode(encoding))
    assert found.table.columns[0] == "region"
    assert f'encoding = "{encoding}"' in found.recipe
