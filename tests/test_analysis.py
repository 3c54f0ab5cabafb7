"""The stored views and macros, exports, and files of the first format."""

import gzip
import shutil

import duckdb
import numpy as np
import openpyxl
import polars as pl
import pytest

import popproj
from helpers import ROOT, SEXES, SINGLE, factor, given, project, scalar, table

REGIONS = ["=1+1", "{=A1}", "C"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    people = table(
        lambda age, **_: {"0": 100, "1": 200, "2": 300}.get(age, 0),
        region=REGIONS,
        sex=SEXES,
        age=SINGLE,
        year=[2020],
    )
    # The first two regions' fortunes are opposite, so their sum is certain.
    arrivals = factor(
        lambda trajectory, region, **_: {"=1+1": trajectory, "{=A1}": 12 - trajectory, "C": 0}[
            region
        ],
        trajectory=range(1, 12),
        region=REGIONS,
        sex=SEXES,
        age=["30"],
    )
    hierarchy = pl.DataFrame(
        {"region": [*REGIONS, "West", "=1+1"], "parent": ["West", "West", "C", "Land", "Land"]}
    )
    detail = {
        "hierarchy": hierarchy,
        "age_groups": {"babies": "0", "one": "1", "two": "2"},
        "headship": factor(0.5, age=["2+"]),
    }
    return project(
        tmp_path_factory.mktemp("analysis"),
        population=people,
        projection={"trajectories": 11},
        immigration=given(arrivals, kind="count"),
        results=detail,
    )


def test_an_interval_for_an_area_sums_within_trajectories_first(results, tmp_path):
    shutil.copy(results.path, tmp_path / "moved.duckdb")
    with duckdb.connect(tmp_path / "moved.duckdb", read_only=True) as connection:
        query = "SELECT q10, q90 FROM population_fan(in_area := ?) WHERE year = 2021"
        assert connection.execute(query, ["West"]).fetchall() == [pytest.approx((2424, 2424))]
        assert connection.execute(query, ["=1+1"]).fetchall() == [pytest.approx((1204, 1220))]


def test_an_area_that_is_its_own_parent_or_reached_twice_is_counted_once(results):
    query = "SELECT max(people) FROM people(in_area := ?) WHERE year = 2020"
    assert [results.sql(query, [area]).item() for area in ("C", "Land", "All regions")] == [
        1200,
        2400,
        3600,
    ]


def test_the_probability_of_passing_a_threshold(results):
    query = (
        "SELECT probability FROM probability_above(8.5, in_area := '=1+1', of_sex := 'male', "
        "from_age := 20) WHERE year = 2021"
    )
    assert scalar(results, query) == pytest.approx(3 / 11)


@pytest.mark.parametrize(
    "argument", ["in_area := 'Wset'", "of_sex := 'men'", "in_scenario := 'x'", "to_age := 100"]
)
def test_a_slip_in_an_argument_is_an_error(results, argument):
    with pytest.raises(popproj.InputError):
        results.sql(f"FROM population_fan({argument})")


def test_households_are_people_times_headship(results):
    assert (
        scalar(
            results, "SELECT sum(households) FROM households WHERE year = 2020 AND trajectory = 1"
        )
        == 900
    )


def test_a_pooled_rate_is_events_over_person_years(tmp_path):
    people = table(
        lambda region, age, **_: (age == "50") * {"A": 500, "B": 50}[region],
        region="AB",
        sex=SEXES,
        age=SINGLE,
        year=[2020],
    )
    rates = factor(lambda region: {"A": 1e-8, "B": 1e-7}[region], region="AB")
    results = project(tmp_path, population=people, mortality=given(rates))
    assert 1e6 * scalar(
        results, "SELECT death_rate FROM pooled_rates WHERE area = 'All regions'"
    ) == pytest.approx(20 / 1100)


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


def test_text_stays_text_and_counts_are_rounded(results, tmp_path):
    [path] = popproj.export(results.path, tmp_path, form="xlsx", round_to=10)
    rows = list(openpyxl.load_workbook(path)["population"].iter_rows(min_row=2))
    assert {row[1].data_type for row in rows} == {"s"}
    assert set(REGIONS) < {row[1].value for row in rows}
    assert {cell.value % 10 for row in rows for cell in row[3:]} == {0}
    popproj.export(results.path, tmp_path)
    assert "'=1+1" in pl.read_csv(tmp_path / "components.csv")["area"]
    with pytest.raises(popproj.InputError, match="exists"):
        popproj.export(results.path, tmp_path)


def test_results_of_the_first_format_open_whole(tmp_path):
    packed = (ROOT / "tests" / "formats" / "results-1.duckdb.gz").read_bytes()
    (tmp_path / "results.duckdb").write_bytes(gzip.decompress(packed))
    results = popproj.Results(tmp_path)
    expected = [72000, 71996.426881, 71985.796449]
    np.testing.assert_allclose(results.summary()["median"][:3], expected)
    np.testing.assert_allclose(
        results.sql("SELECT median FROM population_fan()").to_series(), expected
    )
    assert scalar(results, "SELECT max(death_rate) FROM pooled_rates") == pytest.approx(
        0.01, rel=1e-3
    )
    assert len(popproj.export(tmp_path)) == 5
    assert (tmp_path / "results.duckdb").read_bytes() == gzip.decompress(packed)
