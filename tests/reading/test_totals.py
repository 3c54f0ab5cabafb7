"""Totals are proven by arithmetic, in any language, and chance agreement proves nothing."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import FIVE_YEAR, SEXES, command, configuration, import_text, project, table
from made_up_exports import LAYOUTS, ORDERS, make_export
from popproj.reading.totals.sums import find_sums

BLURS = {"exact": {}, "rounded": {"rounding": 10}, "suppressed": {"suppression": 0.05}}


def read_back(folder, export):
    """Whether an export reads back equal. None if it is refused."""
    try:
        found = import_text(folder, export.content).table
    except popproj.InputError:
        return None
    return {row[:-1]: row[-1] for row in found.rows()} == export.truth


@pytest.mark.slow
@pytest.mark.parametrize("blur", BLURS)
@pytest.mark.parametrize("order", ORDERS)
def test_a_made_up_export_reads_back_equal_or_is_refused(tmp_path, order, blur):
    exports = (make_export(seed, order, LAYOUTS[seed % 4], **BLURS[blur]) for seed in range(12))
    outcomes = [read_back(tmp_path, export) for export in exports]
    assert False not in outcomes
    assert outcomes.count(True) >= 11


@pytest.mark.slow
@pytest.mark.parametrize("cells", [1, 2, 4, 30])
def test_unrelated_regions_are_never_proven_to_be_totals(cells):
    rng = np.random.default_rng(cells)
    for _ in range(150):
        regions, size = rng.choice([3, 5, 12]), rng.choice([3, 50, 3000])
        growth = np.cumsum(
            rng.normal(rng.normal(0, 0.005, (regions, 1)), 0.002, (regions, cells)), 1
        )
        counts = rng.poisson(size * rng.lognormal(0, 1, (regions, 1)) * np.exp(growth)).astype(
            float
        )
        counts = counts.round(-2 * (size > 100 and rng.random() < 0.5))
        counts[rng.random(counts.shape) < rng.choice([0, 0.05])] = np.nan
        found = find_sums(counts, [range(regions)])
        assert (found.proven, found.overlap) == ([], None)


@pytest.mark.parametrize("rows", ["A,120\nB,135\nC,255", "A,12345\nB,23456\nC,35801"])
def test_one_addition_is_only_a_doubt_until_the_user_settles_it(tmp_path, rows):
    text = f"region,2020\n{rows}\n"
    found = import_text(tmp_path, text)
    assert found.table["region"].to_list() == ["A", "B", "C"]
    assert 'totals.region = ["C"]' in found.warnings[0]
    assert import_text(tmp_path, text, totals={"region": []}).warnings == []
    assert import_text(tmp_path, text, totals={"region": ["C"]}).table.height == 2


def test_regions_in_fixed_proportion_add_up_by_coincidence():
    def people(region, age):
        return int(region) * (1013 - 7 * FIVE_YEAR.index(age))

    found = popproj.import_table(table(people, region="123", age=FIVE_YEAR))
    assert (found.table["region"].n_unique(), found.warnings) == (3, [])


def test_codes_that_only_look_nested_prove_nothing():
    counts = np.random.default_rng(0).poisson(np.random.default_rng(1).lognormal(1, 1, 3000))
    frame = pl.DataFrame({"region": [f"R{number}" for number in range(3000)], "count": counts})
    assert popproj.import_table(frame).table.height == 3000


NESTED = """region,2020,2021,2022
Arland,10012,10131,10254
North,6009,6072,6150
Central,2503,2531,2577
East,3506,3541,3573
South,4003,4059,4104
Central,1501,1537,1549
West,2502,2522,2555
"""


def test_namesakes_stay_apart_and_the_hierarchy_is_found(tmp_path):
    found = import_text(tmp_path, NESTED)
    assert found.table.filter(year=2020).select("region", "count").rows() == [
        ("Central (North)", 2503),
        ("East", 3506),
        ("Central (South)", 1501),
        ("West", 2502),
    ]
    assert dict(found.hierarchy.rows()) == {
        "North": "Arland",
        "South": "Arland",
        "Central (North)": "North",
        "East": "North",
        "Central (South)": "South",
        "West": "South",
    }
    assert import_text(tmp_path, NESTED, keep_totals=True).table["region"].n_unique() == 7


def test_a_code_tells_namesakes_apart(tmp_path):
    found = import_text(tmp_path, "code,name,2020\n11,Ash,5\n12,Ash,7\n13,Cole,9\n")
    assert found.table["region"].to_list() == ["Ash (11)", "Ash (12)", "Cole"]


def test_rows_that_nothing_tells_apart_are_not_to_be_added_up(tmp_path):
    with pytest.raises(popproj.InputError, match="occurs 2 times") as caught:
        import_text(tmp_path, "region,year,count\nA,2020,5\nB,2020,9\nA,2020,7\n")
    assert "add the rows" not in str(caught.value)
    assert "exclude" in str(caught.value)


def test_two_ways_to_split_a_total_are_refused_with_a_line_for_each(tmp_path):
    text = NESTED.replace("Central,1", "Middle,1") + "Town,7341,7433,7561\nLand,2671,2698,2693\n"
    with pytest.raises(popproj.InputError, match="more than once") as caught:
        import_text(tmp_path, text)
    assert 'filter.region = ["Town", "Land"]' in str(caught.value)
    assert 'filter.region = ["Central", "East", "Middle", "West"]' in str(caught.value)


def test_a_city_is_kept_in_the_years_before_it_had_wards(tmp_path):
    text = (
        "region,2018,2019,2020,2021,2022\nCity,5902,5950,6009,6072,6150\nA,,,2503,2531,2577\n"
        "B,,,3506,3541,3573\nTown,801,807,811,803,820\n"
    )
    totals = import_text(tmp_path, text).table.group_by("year").agg(pl.col("count").sum())
    assert dict(totals.rows()) == {2018: 6703, 2019: 6757, 2020: 6820, 2021: 6875, 2022: 6970}


def test_a_nation_with_a_large_remainder_is_pointed_out(tmp_path):
    text = "region,2020,2021\nArland,1030,1041\nA,251,255\nB,352,351\nC,153,159\nD,249,250\n"
    assert 'totals.region = ["Arland"]' in import_text(tmp_path, text).warnings[0]


def test_totals_of_sex_age_and_a_further_column_need_no_known_word():
    rng = np.random.default_rng(0)
    parts = table(
        lambda **_: rng.integers(900), sex=SEXES, age=["0-9", "10+"], kind="ab", year=[2020]
    )
    frame = parts
    for column, label in {"sex": "Zuv", "age": "999", "kind": "Gorb"}.items():
        sums = (
            frame.group_by(pl.exclude(column, "count"))
            .agg(pl.col("count").sum())
            .with_columns(**{column: pl.lit(label)})
        )
        frame = pl.concat([frame, sums.select(frame.columns)])
    assert sorted(popproj.import_table(frame).table[parts.columns].rows()) == sorted(parts.rows())
    report = popproj.check(
        {"projection": {"base_year": 2020, "end_year": 2021}, "data": {"population": frame}}
    )
    assert report.tables["total"].item() == parts["count"].sum()


def test_numbered_age_groups_are_not_taken_for_ages(tmp_path):
    text = "age,2020,2021\n0,3017,3052\n1,903,921\n2,1008,1012\n3,1106,1119\n"
    with pytest.raises(popproj.InputError, match="codes of groups"):
        import_text(tmp_path, text)


def test_a_place_called_sum_is_kept(tmp_path):
    found = import_text(tmp_path, "region,2020\nA,2500\nSum,310\nC,1500\n")
    assert found.table.height == 3
    assert "labels.region" in found.warnings[0]


def with_areas(frame):
    areas = {"North": ["A", "B"], "South": ["C", "D"], "Arland": list("ABCD")}
    sums = (
        frame.filter(pl.col("region").is_in(parts))
        .group_by(pl.exclude("region", "count"))
        .agg(pl.col("count").sum(), region=pl.lit(area))
        for area, parts in areas.items()
    )
    return pl.concat([frame, *sums], how="diagonal")


def make_people():
    rng = np.random.default_rng(0)
    return table(
        lambda **_: rng.integers(500, 900), region="ABCD", sex=SEXES, age=FIVE_YEAR, year=[2020]
    )


def test_areas_that_the_population_proves_leave_every_table():
    deaths = with_areas(table(1, region="ABCD", year=[2019]))
    config = configuration(with_areas(make_people()), data={"deaths": deaths})
    totals = dict(popproj.check(config).tables.select("table", "total").rows())
    assert totals == {"population": make_people()["count"].sum(), "deaths": 4}


@pytest.mark.slow
def test_the_saved_hierarchy_gives_the_areas_of_a_run(tmp_path):
    people = with_areas(make_people())
    people.write_csv(tmp_path / "people.csv")
    done = command("import", tmp_path / "people.csv", "--hierarchy", tmp_path / "areas.csv")
    assert done.returncode == 0
    results = project(
        tmp_path / "out", population=people, results={"hierarchy": tmp_path / "areas.csv"}
    )
    found = results.sql("SELECT DISTINCT area, region FROM areas WHERE area <> region")
    assert {*found.rows()} >= {("North", "A"), ("South", "D"), ("Arland", "B")}
