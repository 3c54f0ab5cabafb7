"""Real exports give their published figures, and tables with known traps give right answers."""

import re
import tomllib

import pytest

import popproj
from helpers import DATA, SHARED, needs_data

pytestmark = needs_data
TABLES = SHARED / "faults" / "tables"

# For each file: the lines that its messages lead to, the rows to add up, and the figure.
EXPORTS = {
    "census_sc-est2024-agesex-civ.csv": ("", {"year": 2024}, 339058370),
    "census_state_to_state_2019.xls": ("", {"origin": "Alabama", "destination": "Georgia"}, 14169),
    "czso_1300722003.xlsx": ("", {}, 10693939),
    "destatis_monthly.csv": ("", {"year": 1964}, 1357304),
    "kosis_population.csv": ("", {"year": 2011, "month": 1}, 50534731),
    "nrs_population.xlsx": ("", {"year": 2013}, 5327700),
    "ons_myeb3.csv": ("", {"year": 2013, "measure": "births"}, 792360),
    "statcan_17100009.csv": ("", {"year": 2024, "month": 7}, 41288599),
    # The states lack Australia's other territories, so only the nation's own row has the figure.
    "abs_310104.xlsx": ('filter.region = "Australia"', {"year": 2023, "month": 12}, 26966789),
    "cbs_85524ENG.csv": (
        'columns."Deaths (x 1,000)" = "count"\nmultiply = 1000',
        {"year": 2010},
        136000,
    ),
    "cdc_wonder_deaths.txt": ('columns.Deaths = "count"', {"year": 1999}, 43500),
    "census_co-est2024-alldata.csv": ('measure = "POPESTIMATE"', {"year": 2024}, 340110988),
    "czso_stav_23.xlsx": ('sheet = "DATA"\ncolumns."Zemřelí" = "count"', {}, 112795),
    "irs_stateinflow2122.csv": (
        'columns.n2 = "count"\ncolumns.y1_statefips = "origin"\n'
        'columns.y2_statefips = "destination"\nexclude.origin = ["96", "97", "98"]\n'
        'labels.count = { -1 = "" }',
        {"origin": "13", "destination": "01"},
        17200,
    ),
    "ons_mye2019.xls": ('sheet = "MYE2 - {sex}"', {"sex": "male"}, 32978229),
    "wpp2019_total.xlsx": (
        'sheet = "ESTIMATES"\nfilter.type = "Country"\nmultiply = 1000',
        {"year": 1950},
        2536431149,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPORTS)
def test_a_hard_export_gives_its_figure_and_so_does_its_printed_recipe(name):
    lines, where, figure = EXPORTS[name]
    found = popproj.import_table(DATA / "hard_exports" / name, **tomllib.loads(lines))
    assert found.table.filter(True, **where)["count"].sum() == pytest.approx(figure, abs=0.01)
    [settings] = tomllib.loads(found.recipe)["data"].values()
    assert popproj.import_table(settings.pop("path"), **settings).table.equals(found.table)


def find_table(prefix):
    [path] = (
        path for path in TABLES.iterdir() if re.match(rf"{re.escape(prefix)}(_|\.|$)", path.name)
    )
    return path


TWO_TOWNS = "region year: Ashby 2021 2500, Ashby 2022 2520, Cole 2021 1500, Cole 2022 1490"


@pytest.mark.parametrize(
    ("prefix", "answer"),
    [
        *((prefix, TWO_TOWNS) for prefix in ("s01", "s09", "s10", "r16")),
        ("s01b", "region year: Ashby 2021 250, Cole 2021 210"),
        ("s02", "region year: Ashby 2022 250, Birchley 2022 350, Cole 2022 150, Dunmere 2022 250"),
        ("s11", "region age year: Ashby 0-4 2021 100, Ashby 5-9 2021 110, Ashby 10-14 2021 120"),
        ("s13", "region age year: Ashby 0-4 2022 100, Ashby 5-9 2022 110, Ashby 10+ 2022 900"),
        ("r13", "region sex: Ashby male 1200, Ashby female 1300, Cole male 700, Cole female 800"),
        ("r18", "region year: Ashby 2021 251, Cole 2021 148, Ashby 2022 253, Cole 2022 149"),
    ],
)
def test_a_small_table_gives_its_rows(prefix, answer):
    found = popproj.import_table(find_table(prefix)).table
    rows = ", ".join(" ".join(map(str, row)) for row in found.rows())
    assert f"{' '.join(found.columns[:-1])}: {rows}" == answer


@pytest.mark.parametrize(
    ("prefixes", "columns", "rows", "total", "warning"),
    [
        ("s02b", "region,year,marital status", 4, 4000, "Total Arland"),
        ("s03", "region,year", 6, 9620, ""),
        ("s03b", "region,year", 6, 962, ""),
        ("s04", "sex,year,month", 12, 579, ""),
        ("s04c", "region,year", 6, 9820, ""),
        ("s07b", "region,year", 8, 1607, ""),
        ("s08 s08b", "region,year", 4, 801, "multiply = 1000"),
        ("s12", "region,age,year", 4, 600, "codes of groups"),
        ("s15", "region,year", 3, 4310, "labels"),
        ("s16", "region,age", 8, 13990, ""),
        ("s17 s18 r05b", "region,sex,year", 8, 8010, ""),
        ("s19", "region,year", 4, -982, "negative"),
        ("r02", "region,sex,year,month", 16, 16018, ""),
        ("r03", "region,age,year", 8, 1058620, ""),
        ("r04", "region,sex,year", 8, 8004, ""),
        ("r05", "region,sex,age", 12, 3408, ""),
        ("r06", "region,age", 6, 1680, ""),
        ("r07", "region,year", 6, 120.6, "multiply = 1000"),
        ("r09", "sex,age,year", 4, 100, ""),
        ("r09b", "region,age,year", 4, 925, ""),
        ("r11", "region,year", 12, 24000, ""),
        ("r12", "region,year,month", 6, 12015, ""),
        ("r14", "origin,destination", 9, 57, "MOE"),
        ("r15", "region,year", 8, 2000, "Central (Southmark)"),
        ("c_elimination c_child c_dup_labels.px c_dup_labels.json", "region,year", 4, 62, ""),
        ("c_big5 c_note_data c_first_kw c_collection", "region,year", 4, 62, ""),
        ("c_estat_nuts", "region,sex,age,year", 4, 62, "'AA' agrees"),
        ("c_contvariable c_unit_multiplier", "region,year", 4, 64_000, "multiplied"),
        ("c_units_1000 c_units_tusen c_title_thousands", "region,year", 4, 62_000, "multiplied"),
        ("c_units_millions", "region,year", 4, 62e6, "multiplied"),
        ("c_scalefactor", "region,year", 4, 62, "SCALEFACTOR"),
        ("c_title_31dec", "region,year", 4, 62, "12-31"),
        ("c_mult6", "region,sex,age,year", 2, 2.9e6, "multiplied"),
        ("c_mult_mixed", "region,sex,age,year", 2, 2900, "multiplied"),
        ("c_both.csv c_name_estat c_name_sub", "region,sex,age,year", 2, 29, ""),
        ("c_both_estat", "region,sex,age,year", 2, 30, ""),
        ("c_sdmx2_both.csv c_sdmx2_both_attrs", "region,sex,age,year", 16, 1720, ""),
        ("c_delete", "region,year", 1, 15, "ACTION"),
    ],
)
def test_a_small_table_gives_its_shape_and_sum(prefixes, columns, rows, total, warning):
    for prefix in prefixes.split():
        found = popproj.import_table(find_table(prefix))
        assert (",".join(found.table.columns[:-1]), found.table.height) == (columns, rows)
        assert found.table["count"].sum() == pytest.approx(total)
        assert warning in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("prefix", "line", "counts"),
    [
        ("s04b", 'columns."Population on 31 December" = "count"', [84, 86, 8800]),
        ("s05", 'columns."Live births" = "count"', [210, 170]),
        ("s05b", 'columns.deaths = "count"', [210, 170]),
        ("s06", 'decimal = ","', [2500, 2520, 1500, 1490, 940, 955]),
        ("s06b", 'decimal = ","', [2500, 2520, 1500, 1490, 940, 955]),
        ("s07", 'range = "7:9"', [210, 215, 170, 175]),
        ("s14", 'labels.count = { "n.d." = "" }', [2500, 2520, 1500, 1490, None, None]),
        ("r01", 'columns.Deaths = "count"', [18, 25, 17, 27, 20, 20]),
        ("r08", 'columns."Born alive (x 1,000)" = "count"', [25, 26]),
        ("r17", 'columns.Births = "count"', [250, 252]),
    ],
)
def test_a_refusal_has_the_line_that_cures_it(prefix, line, counts):
    with pytest.raises(popproj.InputError, match=re.escape(line)):
        popproj.import_table(find_table(prefix))
    found = popproj.import_table(find_table(prefix), **tomllib.loads(line))
    assert found.table["count"].head(6).to_list() == counts


def test_numeric_codes_can_be_mapped_to_totals():
    with pytest.raises(popproj.InputError, match='"total" or "unknown"'):
        popproj.import_table(find_table("r10"))
    labels = {"sex": {"0": "total", "1": "male", "2": "female"}, "age": {"999": "total"}}
    found = popproj.import_table(find_table("r10"), labels=labels)
    assert found.table["count"].to_list() == [10, 12, 11, 13]
