"""Regions' totals after the base year."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import brentq

import popproj
from helpers import DATA, SEXES, SINGLE, configuration, given, needs_data, problems_of, table
from popproj.demography.standards import standard_migration
from popproj.report.past import read_observed_counts
from popproj.steering.later_totals import share_as_migration
from popproj.tables.ages import AgeGroups

AGES = AgeGroups.regular(5, 100)
RATES = standard_migration(np.array(AGES.edges, dtype=float))
POPULATION = table(10, region="AB", sex=SEXES, age=SINGLE, year=[2020])
SIZE = 2020
SIZES = "SELECT sum(count) FROM {} WHERE region = '{}' GROUP BY year ORDER BY year"


def config_of(*rows, end_year=2023, projection=(), **sections):
    totals = pl.DataFrame(rows, schema=["region", "year", "count"], orient="row")
    settings = {"end_year": end_year, **dict(projection)}
    data = {"population_totals": totals}
    return configuration(POPULATION, projection=settings, data=data, **sections)


def sizes(results, region="A", of="population"):
    return results.sql(SIZES.format(of, region)).to_series().to_list()


def warnings_of(config):
    return [text for text in popproj.check(config).warnings if "population_totals" in text]


@pytest.mark.parametrize("factor", [1e-6, 0.5, 0.99, 1, 1.02, 3, 1e4])
def test_the_shares_are_those_of_a_root_finder(factor):
    people = np.random.default_rng(1).integers(0, 20, (2, len(AGES))).astype(float)
    people[:, 4] = 0
    total = factor * people.sum()
    theta = brentq(lambda x: (people * np.exp(x * RATES)).sum() - total, -1e4, 1e3, xtol=1e-12)
    found = share_as_migration(people[None], np.array([total]), AGES)
    np.testing.assert_allclose(found[0], people * np.exp(theta * RATES), rtol=1e-8)


def test_a_region_may_be_emptied_or_filled():
    people = np.array([1.0, 0, 0])[:, None, None] * np.ones((2, len(AGES)))
    found = share_as_migration(people, np.array([0.0, 0, 100]), AGES)
    np.testing.assert_allclose(found.sum(axis=(1, 2)), [0, 0, 100])
    assert AGES.lower[found[2, 0].argmax()] in (20, 25)


def test_one_warning_says_how_far_the_projection_is_carried():
    (warning,) = warnings_of(config_of(("A", 2020, SIZE), ("A", 2021, 1), ("A", 2022, 1)))
    assert "up to 2022" in warning
    assert "'B' has no total" in warning


def test_revised_totals_of_the_base_year_are_reported():
    (warning,) = warnings_of(config_of(("A", 2020, SIZE + 10), ("B", 2020, SIZE - 202)))
    assert "2 of 2 regions: by -192 in all, and most in 'B' (-202, -10.0%)" in warning


def test_a_total_must_hold_the_special_population():
    special = table(5, region="A", sex=SEXES, age=["20"])
    (problem,) = problems_of(config_of(("A", 2021, 9), control={"special_population": special}))
    assert "'A' has 9 people in 2021" in problem.fault


@pytest.mark.slow
def test_every_scenario_meets_the_totals_with_its_special_people(tmp_path):
    config = config_of(
        *(("A", 2019, 1900), ("A", 2020, 5), ("A", 2022, 2500)),
        control={"special_population": table(5, region="A", sex=SEXES, age=["100+"])},
        scenarios={"free": {"control": False}},
    )
    results = popproj.run(config, tmp_path)
    for scenario in ("baseline", "free"):
        rows = f"(FROM scenario_population WHERE scenario = '{scenario}')"
        assert sizes(results, of=rows) == pytest.approx([SIZE, SIZE, 2500, 2500])
    assert sizes(results, "B") == pytest.approx([SIZE] * 4)
    adjustments = "(SELECT region, year, adjustment AS count FROM accounts)"
    assert sizes(results, of=adjustments) == pytest.approx([0, 2500 - SIZE, 0])
    past = read_observed_counts(results)
    assert past.filter(area="A").sort("year")["observed"].to_list() == [1900, SIZE, 2500]
    assert past.filter(pl.col("area") != "A")["year"].to_list() == [2020, 2020]


@pytest.mark.slow
def test_national_controls_come_last(tmp_path):
    control = {"population": table(1000, year=[2021])}
    config = config_of(("A", 2021, 3000), ("B", 2021, 1000), end_year=2021, control=control)
    assert sizes(popproj.run(config, tmp_path))[-1] == pytest.approx(750)


@pytest.mark.slow
def test_a_step_takes_its_latest_total_and_the_change_since(tmp_path):
    rows = ("A", 2021, 9), ("A", 2023, 3000), ("B", 2025, 100)
    config = config_of(*rows, end_year=2025, projection={"step": 5}, mortality=given(0.02))
    results = popproj.run(config, tmp_path)
    assert sizes(results)[-1] == pytest.approx(3000 + 2 / 5 * SIZE * np.expm1(-0.1))
    assert sizes(results, "B")[-1] == pytest.approx(100)
    assert any("Set step = 1" in warning for warning in results.warnings)


@pytest.mark.slow
def test_whole_people_meet_the_totals_without_bias_in_any_chunks(tmp_path):
    def run(name, **settings):
        rows = ("A", 2021, 2100), ("B", 2021, 1900.5)
        return popproj.run(config_of(*rows, end_year=2021, projection=settings), tmp_path / name)

    drawn = run("drawn", chance=True, trajectories=400)
    people = drawn.sql("FROM population WHERE year = 2021")
    assert (people["count"] % 1 == 0).all()
    totals = people.group_by("region", "trajectory").agg(pl.col("count").sum())
    assert set(totals.filter(region="A")["count"]) == {2100}
    assert set(totals.filter(region="B")["count"]) == {1900, 1901}
    means = "SELECT avg(count) FROM population GROUP BY year, region, sex, age ORDER BY year, "
    means += "region, sex, age"
    np.testing.assert_allclose(drawn.sql(means), run("expected").sql(means), atol=0.1)
    few = run("few", chance=True, trajectories=3, chunk_size=2)
    first = "FROM population WHERE trajectory <= 3 ORDER BY ALL"
    assert_frame_equal(drawn.sql(first), few.sql(first), check_exact=True)


@pytest.mark.slow
def test_a_backtest_uses_no_total_after_its_origin(tmp_path):
    config = config_of(("A", 2019, 1900), ("A", 2021, 9000))
    config["data"]["population"] = pl.concat(
        [POPULATION, POPULATION.with_columns(pl.col("year") + 1)]
    )
    results = popproj.backtest(config, [2020], tmp_path)
    forecasts = results.sql("SELECT mean FROM held_out WHERE level = 'region'")["mean"]
    assert forecasts.to_list() == pytest.approx([SIZE] * 6)


@pytest.mark.slow
def test_a_run_is_reported_repeated_and_handed_over(tmp_path):
    config = config_of(("A", 2022, 2500), mortality=given(0.01), results={"report": True})
    for name, frame in config["data"].items():
        config["data"][name] = tmp_path / f"{name}.csv"
        frame.write_csv(config["data"][name])
    first = popproj.run(config, tmp_path / "first")
    again = popproj.run(tmp_path / "first", tmp_path / "again", overrides={"results.report": False})
    assert sizes(first) == pytest.approx(sizes(again))
    assert sizes(again)[2] == pytest.approx(2500)
    assert popproj.export(tmp_path / "first")
    warnings = popproj.hand_over(tmp_path / "first", "propop", tmp_path / "propop")
    assert any("totals are not handed over" in warning for warning in warnings)


@needs_data
@pytest.mark.slow
def test_the_revision_of_englands_districts_is_reported():
    folder = DATA / "england_districts"
    config = configuration(
        folder / "population.csv.gz",
        projection={"base_year": 2015, "end_year": 2020, "stock_date": "06-30"},
        data={"population_totals": folder / "population_totals.csv"},
    )
    revised, carried = warnings_of(config)
    assert "most in 'E09000001'" in revised
    assert "up to 2019" in carried
