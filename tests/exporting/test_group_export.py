"""The quantile tables of each group."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import factor
from two_groups import GROUPS, project

SECTION = {
    "detail": ["components", "cohorts", "life_tables", "area_indicators"],
    "headship": factor(0.4, age=["0+"]),
    "rates": {"workers": factor(0.5, age=["0+"])},
}


@pytest.fixture(scope="module")
def results():
    return project({"end_year": 2022}, results=SECTION)


@pytest.fixture(scope="module")
def tables(results, tmp_path_factory):
    files = popproj.export(results, tmp_path_factory.mktemp("export"))
    return {file.stem: pl.read_csv(file, infer_schema_length=None) for file in files}


@pytest.mark.parametrize(
    "name",
    [
        "population",
        "population_by_age",
        "components",
        "births_by_age",
        "events_by_age",
        "cohort_accounts",
        "households",
        "participants",
    ],
)
def test_the_groups_of_one_trajectory_add_up_to_everyone(tables, name):
    everyone, groups = tables[name], tables[f"subgroup_{name}"]
    assert groups.columns == [*everyone.columns[:2], "subgroup", *everyone.columns[2:]]
    keys = everyone.columns[: everyone.columns.index("q025")]
    sums = groups.group_by(keys).agg(pl.sum("median")).join(everyone.select(keys), keys, "semi")
    assert_frame_equal(sums.sort(keys), everyone.select(*keys, "median").sort(keys), abs_tol=1e-3)


def test_each_group_has_its_own_indicators_and_changes(tables):
    for name in ("subgroup_indicators", "subgroup_area_indicators"):
        tfr = tables[name].filter(indicator="tfr", area="All regions", year=2020)
        assert tfr["subgroup"].to_list() == [*GROUPS]
        assert tfr["median"].to_list() == pytest.approx([1.62, 2.34])
    assert tables["subgroup_life_tables"].height == 2 * tables["life_tables"].height
    changes = tables["subgroup_components"].filter(component="subgroup_out", subgroup="foreign")
    assert changes["median"].min() > 0
    assert "subgroup_out" not in tables["components"]["component"]


def test_a_workbook_has_the_groups_sheets(results, tmp_path):
    [workbook] = popproj.export(results, tmp_path / "all.xlsx", form="xlsx")
    sheet = pl.read_excel(workbook, sheet_name="subgroup_population")
    assert {*sheet["subgroup"]} == {*GROUPS}
