"""Settings can describe any layout, and an import writes out those that it used."""

import tomllib

import pytest

import popproj
from helpers import command, import_text
from made_up_exports import write_workbook
from popproj.store.digests import digest

TRUTH = [("A", 2020, 11), ("A", 2021, 12), ("B", 2020, 21), ("B", 2021, 23)]
WIDE = "region,2020,2021\nA,11,12\nB,21,23\n"


def read_recipe(found):
    [settings] = tomllib.loads(found.recipe)["data"].values()
    return popproj.import_table(settings.pop("path"), **settings)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("Old,5,6\nOlder,7,8\n" + WIDE, {"header": 3}),
        ("x,1,2\n,Year,\nregion,2020,2021\nA,11,12\nB,21,23\n", {"header": [2, 3]}),
        ("1,region,2020,2021,7\n2,A,11,12,8\n3,B,21,23,9\n4,5,6,7,8\n", {"range": "B1:D3"}),
        (WIDE + "Last year,7,8\n\nChange,1,2\n", {"footer": 2}),
        ("A\nyear,n\n2020,11\n2021,12\nB\nyear,n\n2020,21\n2021,23\n", {"blocks": "region"}),
        (
            "region,born_2020,died_2020,born_2021,died_2021\nA,11,1,12,2\nB,21,3,23,4\n",
            {"measure": "born"},
        ),
        ("region,year,X,Y\nA,2020,11,1\nA,2021,12,2\nB,2020,21,3\nB,2021,23,4\n", {"measure": "X"}),
        (
            "region,item,2020,2021\nA,in,11,12\nA,out,1,2\nB,in,21,23\nB,out,3,4\n",
            {"measure": "in"},
        ),
        ("kod,zorb,2020,2021\n1,A,11,12\n2,B,21,23\n", {"columns": {"zorb": "region"}}),
        (
            "region,year,Jan,Feb\nA,2020,5,6\nA,2021,5,7\nB,2020,9,12\nB,2021,9,14\n",
            {"columns": {"(across)": "sum"}},
        ),
        ("region,2020,2021,,region,2020,2021\nA,11,12,,B,21,23\n", {}),
        ("Sex,,Total\n\nTIME,2020,,2021,\nGEO (Labels)\nA,11,,12,p\nB,21,b,23,\n", {}),
        ("region,2020,2021,Total\nA,11,12,23\nB,21,23,44\n", {}),
        (
            "region,year,count\n,,-\nA,2020,11\nA,2021,12\nB,2020,21\nB,2021,23\n",
            {"exclude": {"region": ""}},
        ),
        ("region,2020,2021\nA,11,12\n,21,23\n", {"labels": {"region": {"": "B"}}}),
        ("Title\n\n,2020,2021\nA,11,12\nB,21,23\n", {}),
        ("Jahr,A,B\n2020,11,21\n2021,12,23\n", {}),
    ],
)
def test_a_recipe_gives_the_table_and_so_does_the_one_printed(tmp_path, text, settings):
    found = import_text(tmp_path, text, **settings)
    again = read_recipe(found)
    assert sorted(found.table.rows()) == sorted(again.table.rows()) == TRUTH
    assert not any("assumed" in warning for warning in again.warnings)


def test_files_give_a_dimension_by_their_names(tmp_path):
    for year, counts in ((2020, (11, 21)), (2021, (12, 23))):
        (tmp_path / f"in_{year}.csv").write_text("region,count\nA,{}\nB,{}\n".format(*counts))
    (tmp_path / "in_notes.csv").write_text("Not a table")
    found = popproj.import_table(tmp_path / "in_{year}.csv")
    assert sorted(found.table.rows()) == sorted(read_recipe(found).table.rows()) == TRUTH
    config = {"projection": {"base_year": 2022, "end_year": 2023}}
    report = popproj.check(config | {"data": {"deaths": tmp_path / "in_{year}.csv"}})
    assert report.tables["total"].item() == 67
    before = digest(tmp_path / "in_{year}.csv")
    (tmp_path / "in_2021.csv").write_text("region,count\nA,12\nB,x?\n")
    assert digest(tmp_path / "in_{year}.csv") != before
    with pytest.raises(popproj.InputError, match=r"\(year 2021\), row 3"):
        popproj.import_table(tmp_path / "in_{year}.csv")


@pytest.mark.parametrize(
    ("names", "settings"),
    [
        (("2020", "2021"), {}),
        (("Year 2020", "Year 2021"), {"sheet": "Year {year}"}),
        (("2020", "2021"), {"sheet": ["2020", "2021"]}),
    ],
)
def test_sheets_give_a_dimension_by_their_names(tmp_path, names, settings):
    sheets = ([["region", "count"], ["A", a], ["B", b]] for a, b in ((11, 21), (12, 23)))
    found = import_text(tmp_path, write_workbook(*sheets, names=names), **settings)
    assert sorted(found.table.rows()) == sorted(read_recipe(found).table.rows()) == TRUTH


def test_columns_can_be_joined(tmp_path):
    text = "state,county,low,high,count\nN,Ash,0,5,1\nS,Ash,5,,2\n"
    columns = {"state": "region", "county": "region", "low": "age", "high": "age"}
    found = import_text(tmp_path, text, columns=columns).table
    assert found.rows() == [("N, Ash", "0-4", 1), ("S, Ash", "5+", 2)]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"header": 9}, "row 9"),
        ({"header": [3, 2]}, "first row"),
        ({"header": 0}, "header"),
        ({"range": "A1"}, "A5:K40"),
        ({"range": "X1:Z9"}, "is empty"),
        ({"footer": 3}, "leaves none"),
        ({"blocks": "sex"}, "no title"),
        ({"measure": "deaths"}, "measure names 'deaths'"),
        ({"totals": {"region": ["Z"]}}, "totals names 'Z'"),
    ],
)
def test_a_setting_that_does_not_fit_is_refused(tmp_path, settings, words):
    with pytest.raises(popproj.InputError, match=words):
        import_text(tmp_path, WIDE, **settings)


@pytest.mark.slow
def test_the_command_takes_a_pasted_line_and_shows_the_recipe_and_totals(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("region,year,Live births,No. of deaths\nA,2020,11,5\nB,2020,21,6\n")
    line = 'columns."No. of deaths" = "count"'
    assert line in command("import", path).stderr
    done = command("import", path, "--set", line)
    assert done.stdout == "region,year,count\nA,2020,5\nB,2020,6\n"
    assert '[data.deaths]\npath = "' in done.stderr
    assert ["2020", "11", "0"] in map(str.split, done.stderr.splitlines())
