"""Areas that hold parts of regions."""

import polars as pl
import pytest

import popproj
from helpers import configuration, given, problems_of, project, scalar

REGION = 202_000
BOARDS = pl.DataFrame(
    [
        ("A", "North", 0.3),
        ("A", "South", 0.7),
        ("B", "South", None),
        ("North", "Land", 1),
        ("South", "Land", 1),
    ],
    schema={"region": pl.String, "area": pl.String, "weight": pl.Float64},
    orient="row",
)
SHARES = {"North": 0.3, "South": 1.7, "Land": 2, "A": 1, "All regions": 2}


@pytest.mark.slow
def test_every_sum_by_area_takes_each_regions_share(tmp_path):
    results = project(tmp_path, mortality=given(0.01), results={"hierarchy": BOARDS})
    popproj.export(tmp_path)
    exported = pl.read_csv(tmp_path / "export" / "population.csv").filter(year=2020)
    growth = scalar(results, "SELECT growth FROM growth WHERE area = 'A'")
    for area, share in SHARES.items():
        people = results.sql("SELECT people FROM people(in_area := ?) WHERE year = 2020", [area])
        assert people.item() == pytest.approx(share * REGION)
        assert exported.filter(area=area)["median"].item() == pytest.approx(share * REGION)
        found = results.sql(
            "SELECT growth, death_rate FROM growth JOIN pooled_rates USING (area) WHERE area = ?",
            [area],
        )
        assert found.row(0) == pytest.approx((share * growth, 0.01))


def test_a_part_that_reaches_an_area_by_two_paths_is_there_once(tmp_path):
    hierarchy = BOARDS.filter(pl.col("area") != "South", pl.col("region") != "South")
    results = project(
        tmp_path, results={"hierarchy": hierarchy.with_columns(country=pl.lit("Land"))}
    )
    assert scalar(results, "SELECT weight FROM areas WHERE area = 'Land'") == pytest.approx(0.3)
    assert any("the weights of 'A' (0.3) do not add up to 1" in text for text in results.warnings)


@pytest.mark.parametrize(
    ("hierarchy", "words"),
    [
        (BOARDS.with_columns(pl.col("weight") * 100), "a share from 0 to 1"),
        (BOARDS.rename({"weight": "fraction"}), "Name it weight"),
    ],
)
def test_shares_that_would_be_misread_are_refused(hierarchy, words):
    assert words in str(problems_of(configuration(results={"hierarchy": hierarchy}))[0])
