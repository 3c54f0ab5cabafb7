"""Answers that others have published."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import DATA, given, needs_data
from popproj.demography.indicators import total_fertility
from popproj.tables.ages import AgeGroups

pytestmark = [pytest.mark.slow, needs_data]


def yugoslavia(folder, formula):
    """Our projection beside Rogers's, as `count` and `published`."""
    source = DATA / "yugoslavia_1961"
    population = pl.read_csv(source / "population.csv")

    def rates(name, place="region"):
        at_risk = population.select(pl.col("region").alias(place), "age", people="count")
        events = pl.read_csv(source / f"{name}.csv").join(at_risk, on=[place, "age"])
        value = (pl.col("count") / pl.col("people")).alias("value")
        return given(events.select(pl.exclude("sex", "year", "count", "people"), value))

    settings = {"base_year": 1961, "end_year": 2001, "step": 5, "max_age": 85, "formula": formula}
    settings |= {"chance": False, "trajectories": 1, "sex_ratio_at_birth": 0, "workers": 0}
    config = {
        "projection": settings,
        "data": {"population": population},
        "fertility": rates("births"),
        "mortality": rates("deaths"),
        "internal_migration": rates("internal_migration", "origin"),
    }
    published = pl.read_csv(source / "expected_projection.csv").select(
        "region",
        pl.col("year").cast(pl.Int32),
        pl.col("age").str.extract(r"\d+", 0).cast(pl.Int32),
        published="count",
    )
    both = (
        popproj.run(config, folder)
        .sql("FROM population")
        .join(published, on=["region", "year", "age"])
    )
    assert both.height == 2 * 18 * 9
    return both


def test_rogers_projection_of_yugoslavia_under_his_conventions(tmp_path):
    both = yugoslavia(tmp_path, "rogers")
    assert (both["count"] - both["published"]).abs().max() <= 1


def test_our_own_method_is_near_rogers_below_age_80(tmp_path):
    both = yugoslavia(tmp_path, "exponential")
    errors = both.select("age", error=(pl.col("count") / pl.col("published") - 1).abs())
    assert errors.filter(pl.col("age") < 70)["error"].max() < 0.01
    assert errors.filter(pl.col("age") < 80)["error"].max() < 0.02


def hmd_tables(name):
    frame = pl.read_csv(
        DATA / "life_tables" / f"{name}.csv",
        schema_overrides={"age": pl.String},
        infer_schema_length=None,
    )
    period = "year" if "year" in frame.columns else "period"
    for (_, when), rows in frame.group_by("sex", period):
        yield int(str(when)[:4]), AgeGroups.from_labels(rows["age"]).lower, rows


@pytest.mark.parametrize("name", ["france_single_year", "sweden_abridged"])
def test_hmd_life_expectancy_from_mx_and_ax(name):
    errors = [
        popproj.life_table(rows["mx"], lower, rows["ax"]).ex[0] - rows["ex"][0]
        for _, lower, rows in hmd_tables(name)
    ]
    assert np.abs(errors).max() <= 0.02


@pytest.mark.parametrize("name", ["france_single_year", "sweden_abridged"])
def test_hmd_life_expectancy_from_mx_alone_since_1950(name):
    errors = [
        popproj.life_table(rows["mx"], lower).ex[0] - rows["ex"][0]
        for year, lower, rows in hmd_tables(name)
        if year >= 1950
    ]
    assert np.abs(errors).max() <= 0.15


def test_total_fertility_of_the_united_states():
    source = DATA / "usa_fertility"
    rates = pl.read_csv(source / "fertility_rates.csv", schema_overrides={"age": pl.String})
    groups = AgeGroups.from_labels(rates["age"].replace("12-", "12"))
    by_year = rates.sort("year", maintain_order=True)["rate"].to_numpy().reshape(-1, len(groups))
    published = pl.read_csv(source / "expected_tfr.csv").sort("year")["tfr"]
    np.testing.assert_allclose(total_fertility(by_year, groups), published, atol=0.001)


def test_greenlands_accounts_miss_by_what_their_source_says():
    balance = popproj.check(DATA / "greenland" / "projection.toml").balance
    assert balance.height == 50
    assert balance["residual_share"].abs().mean() == pytest.approx(0.00145, abs=5e-6)
    assert balance["residual"].abs().max() == pytest.approx(107)
