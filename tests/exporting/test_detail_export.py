"""The quantiles of stored detail."""

import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from detail_runs import LOW_MORTALITY, WEIGHTS, project_detail
from helpers import project
from popproj.exporting import quantiles, workbook
from popproj.tables.result_schemas import QUANTILES

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("detail_export")]
COARSE = {"age_width": 5}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return project_detail(
        tmp_path_factory.mktemp("detail"), results=COARSE, scenarios=LOW_MORTALITY
    )


@pytest.fixture(scope="module")
def tables(results):
    files = popproj.export(results, form="parquet")
    return {path.stem: pl.read_parquet(path) for path in files}


@pytest.fixture(scope="module")
def girls_only(tmp_path_factory):
    """One sex, one year, and no births, so that the mean age of mothers is undefined."""
    return project_detail(
        tmp_path_factory.mktemp("girls"),
        sexes=["female"],
        projection={"end_year": 2021, "max_age": 65},
        results=COARSE | {"detail": ["components", "life_tables", "area_indicators"]},
        fertility={"model": "given", "values": 0},
    )


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return project(tmp_path_factory.mktemp("plain"))


def assert_quantiles(row, values):
    expected = np.quantile(values, list(QUANTILES.values()))
    np.testing.assert_allclose(row.select(*QUANTILES).to_numpy(), [expected])


@pytest.mark.parametrize(
    ("name", "component", "keys"),
    [
        ("births_by_age", "births", {"age_of_mother": 25, "sex": "male"}),
        ("births_by_age", "births", {"age_of_mother": 25}),
        ("events_by_age", "deaths", {"age": 70, "sex": "male"}),
        ("cohort_accounts", "population_end", {"age_at_end": 90, "sex": "female"}),
    ],
)
def test_counts_are_summed_within_trajectories_first(results, tables, name, component, keys):
    rows = results.sql(f"FROM scenario_{name}").filter(scenario="low", year=2021, **keys)
    weight = pl.col("region").replace_strict(WEIGHTS["North"], default=0, return_dtype=pl.Float64)
    sums = rows.group_by("trajectory").agg((weight * pl.col(component)).sum().alias("sum"))
    row = tables[name].filter(
        scenario="low", area="North", year=2021, component=component, **{"sex": "both"} | keys
    )
    assert_quantiles(row, sums["sum"])
    assert row["basis"].item() == (None if component == "population_end" else "given")


@pytest.mark.parametrize(
    ("name", "column", "keys", "figure"),
    [
        ("life_tables", "dx", {"sex": "both", "age": 1}, {"measure": "dx"}),
        ("area_indicators", "value", {"indicator": "e65_both"}, {}),
    ],
)
def test_measures_of_areas_have_their_quantiles(results, tables, name, column, keys, figure):
    keys = {"scenario": "low", "area": "North", "year": 2021, **keys}
    row = tables[name].filter(**keys, **figure)
    assert_quantiles(row, results.sql(f"FROM scenario_{name}").filter(**keys)[column])
    assert set(tables[name]["basis"]) == {"given"}
    assert tables[name].columns[:3] == tables["population"].columns[:3]


def test_a_few_areas_at_a_time_give_the_same_rows_and_only_counts_are_rounded(
    girls_only, monkeypatch
):
    exact = quantiles.compute_quantile_tables(girls_only)
    monkeypatch.setattr(quantiles, "_AREA_TRAJECTORIES_AT_ONCE", 12)
    rounded = quantiles.compute_quantile_tables(girls_only, round_to=10)
    for name in ("life_tables", "area_indicators"):
        assert_frame_equal(rounded[name], exact[name])
    counts, events = (each["events_by_age"].select(*QUANTILES) for each in (rounded, exact))
    assert not (counts.to_numpy() % 10).any()
    np.testing.assert_allclose(counts, events, atol=5)


def test_a_long_table_runs_over_several_sheets(girls_only, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_EXCEL_ROWS", 300)
    [path] = popproj.export(girls_only, tmp_path, form="xlsx")
    sheets = {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(path)}
    first, second = sheets["events_by_age_1_of_2"], sheets["events_by_age_2_of_2"]
    assert first[0] == second[0]
    # Six areas, fourteen ages and six figures.
    assert (len(first[1:]), len({*first[1:], *second[1:]})) == (300, 6 * 14 * 6)
    assert any("events_by_age_2_of_2" in note for (note,) in sheets["notes"])
    assert {row[3] for row in sheets["births_by_age"][1:]} == {"female"}
    medians = [row[7] for row in sheets["area_indicators"] if row[3] == "mean_age_of_mothers"]
    assert medians == [None] * 6


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_an_earlier_exports_detail_goes_and_a_users_file_stays(plain, tables, tmp_path, form):
    earlier, users = tmp_path / f"life_tables.{form}", tmp_path / f"cohort_accounts.{form}"
    getattr(tables["life_tables"], f"write_{form}")(earlier)
    users.write_text("region,count\nA,1\n")
    files = popproj.export(plain, tmp_path, form=form, overwrite=True)
    assert set(tmp_path.iterdir()) == {*files, users}
    assert len(files) == 5
