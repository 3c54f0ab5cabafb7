"""Quantile tables as CSV, Parquet and Excel."""

import openpyxl
import polars as pl
import pytest

import popproj
from small_runs import AREA_REGIONS, project_areas


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return project_areas(tmp_path_factory.mktemp("areas"))


def test_an_export_by_age_shows_each_ages_own_count(results, tmp_path):
    popproj.export(results.path, tmp_path, form="parquet")
    ages = pl.read_parquet(tmp_path / "population_by_age.parquet").filter(
        area="C", year=2020, sex="male"
    )
    assert ages.select("age_group", "median").rows() == [
        ("babies", 100),
        ("one", 200),
        ("two", 300),
    ]


@pytest.mark.slow
def test_text_stays_text_and_counts_are_rounded(results, tmp_path):
    [path] = popproj.export(results.path, tmp_path, form="xlsx", round_to=10)
    rows = list(openpyxl.load_workbook(path)["population"].iter_rows(min_row=2))
    assert {row[1].data_type for row in rows} == {"s"}
    assert set(AREA_REGIONS) < {row[1].value for row in rows}
    assert {cell.value % 10 for row in rows for cell in row[3:]} == {0}
    popproj.export(results.path, tmp_path)
    assert "'=1+1" in pl.read_csv(tmp_path / "components.csv")["area"]
    with pytest.raises(popproj.InputError, match="exists"):
        popproj.export(results.path, tmp_path)
