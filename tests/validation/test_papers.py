"""The published models on the papers' own data."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import DATA, needs_data

pytestmark = [pytest.mark.slow, needs_data]

NEW_ZEALAND = DATA / "nz_ta" / "emigration.toml"
# Each worker would import and compile for itself. The fit of `departures` tests the workers.
HERE = {"workers": 0}
# Posterior means and standard deviations from an independent implementation.
SCALES = {
    "sd_cell": (0.101, 0.002),
    "sd_age": (1.14, 0.20),
    "sd_age_sex": (0.067, 0.014),
    "sd_region": (0.351, 0.033),
    "sd_age_region": (0.182, 0.005),
    "sd_time_noise": (0.092, 0.049),
    "sd_time_walk": (0.108, 0.057),
    "sd_region_time_noise": (0.054, 0.006),
    "sd_region_time_walk": (0.069, 0.005),
}
# Wiśniowski and Raymer's Table 1: the coverage of 50%, 80% and 95% intervals.
COVERAGE = {"M1": (59.6, 84.5, 94.6), "M2": (61.2, 83.4, 93.9), "M3": (59.8, 86.1, 95.1)}


@pytest.fixture(scope="module")
def departures(tmp_path_factory):
    return popproj.fit(NEW_ZEALAND, "emigration", tmp_path_factory.mktemp("departures"))


@pytest.mark.xdist_group("new_zealand")
class TestBryantNissen:
    def test_the_nine_scales_converge_on_their_known_values(self, departures):
        rows = departures.sql("FROM diagnostics WHERE parameter LIKE 'sd%'")
        assert rows["parameter"].to_list() == list(SCALES)
        means, sds = np.transpose(list(SCALES.values()))
        assert (np.abs(rows["mean"].to_numpy() - means) <= sds / 2).all()
        assert rows["rhat"].max() <= 1.01
        assert rows["ess_bulk"].min() >= 400

    def test_auckland_follows_its_direct_estimates_and_wairoa_is_smoothed(self, departures):
        query = """
            WITH series AS (
                SELECT region, year, sum(median) AS modelled, sum(direct) AS direct FROM rates
                WHERE stage = 'fitted' AND sex = 'female' AND region = ? GROUP BY ALL),
            steps AS (
                SELECT *, modelled - lag(modelled) OVER time AS a,
                          direct - lag(direct) OVER time AS b
                FROM series WINDOW time AS (ORDER BY year))
            SELECT max(abs(modelled / direct - 1)), stddev(a) / stddev(b) FROM steps"""
        assert departures.sql(query, ["Auckland"])[0, 0] < 0.02
        assert departures.sql(query, ["Wairoa"])[0, 1] < 0.8

    def test_no_region_jumps_in_the_first_forecast_year(self, departures):
        """The change is no larger than that of an ordinary year."""
        rates = departures.sql(
            """SELECT region, year, ln(median(value)) AS level FROM indicators
               WHERE indicator = 'total_departure_rate' AND year <= 2014
               GROUP BY ALL ORDER BY ALL"""
        )
        changes = np.abs(np.diff(rates["level"].to_numpy().reshape(67, -1)))
        assert (changes[:, -1] < changes[:, :-1].mean(axis=1) * 1.25).all()

    def test_approximate_intervals_are_as_wide_as_exact_ones(self, departures, tmp_path):
        settings = {"emigration.method": "approximate", "trajectories": 500, **HERE}
        approximate = popproj.fit(NEW_ZEALAND, "emigration", tmp_path, overrides=settings)
        query = (
            "SELECT stage, region, q90 - q10 AS width FROM rates ORDER BY year, region, sex, age"
        )
        widths = departures.sql(query).with_columns(
            ratio=approximate.sql(query)["width"] / pl.col("width")
        )
        assert (
            widths.group_by("stage").agg(pl.col("ratio").mean())["ratio"].is_between(0.9, 1.1).all()
        )
        assert (
            widths.filter(stage="fitted")
            .group_by("region")
            .agg(pl.col("ratio").mean())["ratio"]
            .is_between(0.9, 1.1)
            .all()
        )


def test_unstated_departures_are_all_imputed(tmp_path):
    settings = {
        "data.emigration.unstated": "emigration_region_not_stated.csv",
        "emigration.method": "approximate",
        "trajectories": 60,
        **HERE,
    }
    results = popproj.fit(NEW_ZEALAND, "emigration", tmp_path, overrides=settings)
    # The official total for 2013, with and without a region.
    assert (
        results.sql(
            "SELECT sum(count) FROM history WHERE table_name = 'emigration' AND year = 2013"
        ).item()
        == 71_497
    )
    recorded = """SELECT sum(direct * count) FROM rates JOIN history USING (year, region, sex, age)
                  WHERE table_name = 'exposure' AND year = 2013"""
    assert results.sql(recorded).item() == pytest.approx(71_497)
    assert results.sql(recorded.replace("direct", "median")).item() == pytest.approx(
        71_497, rel=0.01
    )


@pytest.mark.parametrize("variant", ["M1", "M2", "M3"])
def test_italys_coverages_match_the_papers_table(tmp_path, variant):
    overrides = {"internal_migration.variant": variant, **HERE}
    results = popproj.fit(
        DATA / "italy" / "m3.toml", "internal_migration", tmp_path, overrides=overrides
    )
    coverage = results.sql(
        """WITH intervals AS (
               SELECT year, origin, destination, age,
                      quantile_cont(count, [0.25, 0.75, 0.1, 0.9, 0.025, 0.975]) AS q
               FROM predicted_counts WHERE year <= 2000 GROUP BY ALL)
           SELECT avg((count BETWEEN q[1] AND q[2])::INT), avg((count BETWEEN q[3] AND q[4])::INT),
                  avg((count BETWEEN q[5] AND q[6])::INT)
           FROM intervals JOIN history USING (year, origin, destination, age)"""
    ).row(0)
    np.testing.assert_allclose(100 * np.array(coverage), COVERAGE[variant], atol=4)
    assert results.sql("SELECT max(rhat) FROM diagnostics").item() <= 1.01
    assert results.sql("SELECT max(year) FROM predicted_counts").item() == 2025


def maximum_likelihood(deaths, exposure):
    """Poisson Lee-Carter, [year, age], by Newton steps on each set of parameters in turn."""
    a = np.log(deaths.sum(axis=0) / exposure.sum(axis=0))
    b, k = np.full(len(a), 1 / len(a)), np.zeros(len(deaths))

    def fitted():
        return exposure * np.exp(a + np.outer(k, b))

    for _ in range(300):
        k = k + (deaths - fitted()) @ b / (fitted() @ b**2)
        b = b + k @ (deaths - fitted()) / (k**2 @ fitted())
        a = a + np.log(deaths.sum(axis=0) / fitted().sum(axis=0))
    return fitted() / exposure


def test_lee_carter_agrees_with_maximum_likelihood_for_england_and_wales(tmp_path):
    paths = {
        name: DATA / "england_wales_mortality" / f"{name}.csv" for name in ("deaths", "exposure")
    }
    config = {
        "projection": {"base_year": 2012, "end_year": 2013, "trajectories": 500, **HERE},
        "data": paths,
        "mortality": {"model": "lee_carter", "priors": {"sd_cell": 0}},
    }
    rates = popproj.fit(config, "mortality", tmp_path).sql(
        "FROM rates WHERE stage = 'fitted' ORDER BY year, age"
    )
    deaths, exposure = (
        pl.read_csv(path).sort("year", "age")["count"].to_numpy().reshape(51, 101)
        for path in paths.values()
    )
    errors = (rates["median"] - maximum_likelihood(deaths, exposure).ravel()).abs()
    assert (errors / rates["median"]).mean() < 0.002
    # In every cell the maximum-likelihood rate is well within the 80% interval.
    assert (errors / (rates["q90"] - rates["q10"])).max() < 0.5
