"""PC-Axis, JSON-stat and SDMX-CSV are read with all that they declare."""

import json

import pytest

import popproj
from helpers import import_text

TRUTH = [("A", 2020, 10), ("A", 2021, 11), ("B", 2020, 20), ("B", 2021, 21)]


def pc_axis(keywords="", regions='"A","B"', data="10 11 20 21", name="region"):
    head = f'STUB="{name}";HEADING="year";VALUES("{name}")={regions};VALUES("year")="2020","2021";'
    return f"{head}\n{keywords}\nDATA=\n{data};"


def json_stat(values=(10, 11, 20, 21), **category):
    dimensions = {"zorb": {"category": {"index": ["A", "B"], **category}}}
    dimensions["t"] = {"category": {"index": ["2020", "2021"]}}
    return {
        "id": ["zorb", "t"],
        "dimension": dimensions,
        "role": {"geo": ["zorb"]},
        "value": values,
    }


def sdmx(*rows, more=""):
    lines = (f"dataflow,X:P(1.0),{row}" for row in rows)
    return "\n".join(
        [f"STRUCTURE,STRUCTURE_ID,ACTION,REF_AREA,TIME_PERIOD,OBS_VALUE{more}", *lines]
    )


OBSERVATIONS = [f"I,{region},{year},{count}" for region, year, count in TRUTH]


@pytest.mark.parametrize(
    "text",
    [
        pc_axis('NOTE="x; DATA=1";'),
        pc_axis('MAP("zorb")="Districts";', name="zorb"),
        pc_axis('ELIMINATION("region")="Z";', '"Z","A","B"', "30 32 10 11 20 21"),
        pc_axis('KEYS("region")=CODES;CODES("region")="1","2";', data='"2",20 21\n"1",10 11'),
        pc_axis('UNITS="1000 persons";', data="0.01 0.011 0.02 0.021"),
        json.dumps(json_stat()),
        json.dumps({"class": "collection", "link": {"item": [json_stat()]}}),
        json.dumps(json_stat([10, 11, 20, 21, 30, 32], index=list("ABZ"), child={"Z": ["A", "B"]})),
        json.dumps(json_stat([0.01, 0.011, 20, 21], unit={"A": {"multiplier": 3}})),
        sdmx(*OBSERVATIONS, "I,C,2020,5", "I,C,2021,6", "D,C,,"),
        sdmx("I,A,2020,9", "D,A,2020,-", *OBSERVATIONS),
        sdmx("I,A,2020,0.01,3", *(f"{row},0" for row in OBSERVATIONS[1:]), more=",UNIT_MULT"),
        sdmx(*(row.replace("A,", "A: Ash,").replace("B,", "B: Ash,") for row in OBSERVATIONS)),
    ],
)
def test_what_a_file_declares_is_applied(tmp_path, text):
    assert import_text(tmp_path, text).table.rows() == TRUTH


def test_rows_that_a_sparse_file_leaves_out_are_zero(tmp_path):
    found = import_text(tmp_path, pc_axis('KEYS("region")=VALUES;', data='"B",20 21'))
    assert found.table["count"].to_list() == [0, 0, 20, 21]


def test_a_declared_multiplier_is_never_applied_twice(tmp_path):
    text = sdmx(*(f"{row},3" for row in OBSERVATIONS), more=",UNIT_MULT")
    for settings in ({}, {"multiply": 1000}):
        assert import_text(tmp_path, text, **settings).table["count"].sum() == 62_000
    with pytest.raises(popproj.InputError, match="Remove multiply"):
        import_text(tmp_path, text[:-1] + "0", multiply=1000)


@pytest.mark.parametrize(
    ("keywords", "first_year"),
    [
        ('REFPERIOD="31 December each year";', 2021),
        ('TITLE="Population 31.12. by area";', 2021),
        ('REFPERIOD="1 January to 31 December";', 2020),
        ('TITLE="Births by age on 31 December";', 2020),
        ('STOCKFA="F";REFPERIOD="31 December";', 2020),
    ],
)
def test_a_reference_day_dates_stocks_and_not_events(tmp_path, keywords, first_year):
    assert import_text(tmp_path, pc_axis(keywords)).table["year"].min() == first_year


def test_years_that_were_relabelled_are_not_moved_again(tmp_path):
    text, labels = pc_axis('REFPERIOD="31 December";'), {"year": {"2020": 2021, "2021": 2022}}
    assert import_text(tmp_path, text, labels=labels).table["year"].min() == 2021


def test_codes_part_namesakes_and_can_stand_for_the_names(tmp_path):
    text = pc_axis('CODES("region")="15","18";', '"Ash","Ash"')
    assert {*import_text(tmp_path, text).table["region"]} == {"Ash (15)", "Ash (18)"}
    by_code = import_text(tmp_path, text, columns={"region code": "region"})
    assert {*by_code.table["region"]} == {"15", "18"}


def test_codes_are_read_where_the_names_cannot_be(tmp_path):
    text = pc_axis('CODES("sex")="M","F";', '"Zuv","Gorb"', name="sex")
    assert import_text(tmp_path, text).table["sex"].to_list() == ["male"] * 2 + ["female"] * 2


@pytest.mark.parametrize(
    "choice", [{"REF_AREA: Area": "A: Ash"}, {"REF_AREA": "A"}, {"Area": "Ash"}]
)
@pytest.mark.parametrize(
    "text",
    [
        "DATAFLOW,REF_AREA: Area,TIME_PERIOD,OBS_VALUE\nX:P,A: Ash,2020,1\nX:P,B: Birch,2020,2\n",
        "STRUCTURE,STRUCTURE_NAME,REF_AREA,Area,TIME_PERIOD,OBS_VALUE\n"
        "dataflow,P,A,Ash,2020,1\ndataflow,P,B,Birch,2020,2\n",
    ],
)
def test_sdmx_is_filtered_by_code_or_name(tmp_path, text, choice):
    assert import_text(tmp_path, text, filter=choice).table.rows() == [("A", 2020, 1)]
    by_name = import_text(tmp_path, text, filter=choice, columns={"Area": "region"})
    assert by_name.table.rows() == [("Ash", 2020, 1)]


def test_nuts_codes_nest_but_estonia_holds_no_trade_area(tmp_path):
    text = "unit,geo\\time\t2020\nNR,EE\t3\nNR,EEA\t900\nNR,LU\t5\nNR,LU0\t5\nNR,LU00\t5\n"
    assert import_text(tmp_path, text).table["region"].to_list() == ["EE", "EEA", "LU00"]
