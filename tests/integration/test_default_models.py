"""The default models recover the rates of a synthetic country, and bear awkward data."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import FIVE_YEAR, QUICK, SEXES, configuration, scalar, table
from popproj.demography.life_table import life_table
from popproj.synthetic.country import BASE_YEAR, REGIONS, synthetic_country

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("models"),
    pytest.mark.usefixtures("unoptimised_jax"),
]


@pytest.fixture(scope="module")
def country():
    return synthetic_country()


@pytest.fixture(scope="module")
def held_out(country, tmp_path_factory):
    """A projection over the last two years of the history, which the models have not seen."""
    settings = {"base_year": BASE_YEAR - 2, "end_year": BASE_YEAR, "trajectories": 200}
    config = {"projection": settings, "data": country.tables, "sampling": QUICK}
    return popproj.run(config, tmp_path_factory.mktemp("held_out"))


def test_indicators_are_near_the_true_ones(country, held_out):
    truth = country.rates[BASE_YEAR - 2]
    expectancy = life_table(truth.mortality[0], range(101)).ex[..., 0]
    expected = {
        "tfr": (truth.fertility[0].sum(axis=(1, 2)), 0.12),
        "e0_female": (expectancy[:, 0], 0.5),
        "e0_male": (expectancy[:, 1], 0.5),
    }
    for name, (values, tolerance) in expected.items():
        query = """SELECT median(value) FROM indicators WHERE indicator = ? AND year = ?
                   GROUP BY region ORDER BY region"""
        np.testing.assert_allclose(
            held_out.sql(query, [name, BASE_YEAR - 2]).to_series(), values, atol=tolerance
        )


def test_flows_between_regions_are_near_the_held_out_ones(country, held_out):
    keys = ["origin", "destination"]
    actual = (
        country.tables["internal_migration"]
        .filter(year=BASE_YEAR - 2)
        .group_by(keys)
        .agg(pl.col("count").sum())
    )
    forecast = held_out.sql(
        f"""SELECT origin, destination, median(count) AS median FROM flows
            WHERE year = {BASE_YEAR - 2} GROUP BY ALL"""
    )
    large = actual.join(forecast, on=keys).filter(pl.col("count") > 500)
    assert large.height >= 8
    np.testing.assert_allclose(large["median"], large["count"], rtol=0.12)


def test_the_held_out_population_lies_within_its_intervals(country, held_out):
    query = f"""SELECT quantile_cont(people, 0.025) AS low, quantile_cont(people, 0.975) AS high
        FROM (SELECT region, sex, least((age + ?) // 5, 17) AS band, sum(count) AS people
              FROM population WHERE year = {BASE_YEAR} GROUP BY trajectory, region, sex, band)
        GROUP BY region, sex, band ORDER BY region, sex, band"""
    bounds, actual = (
        held_out.sql(query, [0]),
        country.tables["population"].filter(year=BASE_YEAR)["count"],
    )
    assert actual.is_between(bounds["low"], bounds["high"]).mean() > 0.9
    # The base year's own groups show the models' spread, without that of the split into ages.
    cohorts = held_out.sql(query, [3])
    assert (cohorts["high"] - cohorts["low"]).sum() < 0.05 * actual.sum()


@pytest.mark.parametrize(
    "component", ["fertility", "mortality", "emigration", "immigration", "internal_migration"]
)
def test_fitted_rates_follow_the_direct_ones_where_counts_are_large(held_out, component):
    query = """SELECT median(abs(median / direct - 1)) FROM rates
               WHERE component = ? AND stage = 'fitted' AND region = ? AND age = ?"""
    assert (
        held_out.sql(query, [component, REGIONS[0], 80 if component == "mortality" else 25]).item()
        < 0.04
    )


def test_a_trajectory_is_the_same_at_any_chunk_size_number_of_trajectories_and_workers(
    country, tmp_path
):
    def outcome(**settings):
        settings |= {"base_year": BASE_YEAR - 2, "end_year": BASE_YEAR + 2}
        sampling = {"chains": 2, "min_draws": 20, "max_draws": 20}
        results = popproj.run(
            {"projection": settings, "data": country.tables, "sampling": sampling},
            tmp_path,
            overwrite=True,
        )
        assert any("NOT CONVERGED" in warning for warning in results.warnings)
        return [
            results.sql(f"FROM {name} WHERE trajectory <= 7 ORDER BY ALL")
            for name in ("population", "accounts", "flows", "indicators")
        ]

    for first, second in zip(
        outcome(trajectories=7, chunk_size=1, workers=2),
        outcome(trajectories=12, chunk_size=5, workers=1),
        strict=True,
    ):
        assert_frame_equal(first, second, check_exact=True)


def stocks(fill, regions="A", years=(2017, 2018, 2019, 2020)):
    return table(fill, region=regions, sex=SEXES, age=FIVE_YEAR, year=years)


def run_with(folder, **options):
    # These stocks are made up as exposures, and no events lead to them.
    settings = {"trajectories": 50, "infer_migration": False}
    config = configuration(projection=settings, sampling=QUICK, **options)
    return popproj.run(config, folder)


def test_no_deaths_in_the_open_group_still_gives_a_finite_life_expectancy(tmp_path):
    population = stocks(lambda age, **_: 2 if age == "85+" else 200)
    deaths = stocks(
        lambda age, **_: {"65-69": 3, "70-74": 5, "75-79": 8, "80-84": 14}.get(age, 0),
        years=(2017, 2018, 2019),
    )
    results = run_with(tmp_path, population=population, data={"deaths": deaths}, mortality={})
    expectancy = results.sql("SELECT value FROM indicators WHERE indicator LIKE 'e0%'")["value"]
    assert expectancy.null_count() == 0
    assert 70 < expectancy.median() < 100


def fit_deaths(folder, deaths, **data):
    config = {
        "projection": {"base_year": 2020, "end_year": 2022, "trajectories": 200, "workers": 0},
        "data": {"deaths": deaths, **data},
        "sampling": QUICK,
    }
    return popproj.fit(config, "mortality", folder)


def test_deaths_of_0_0_1_on_exposures_of_40_0_12_fit(tmp_path):
    years = [2017, 2018, 2019]
    results = fit_deaths(
        tmp_path,
        pl.DataFrame({"year": years, "count": [0, 0, 1]}),
        exposure=pl.DataFrame({"year": years, "count": [40, 0, 12]}),
    )
    medians = results.sql("SELECT median FROM rates ORDER BY year")["median"]
    assert medians.len() == 5
    assert medians.is_between(0.005, 0.08).all()


def test_a_death_where_both_stocks_are_zero_raises_the_fitted_rate(tmp_path):
    population = table(lambda age, **_: 30 * (age == "0"), age=["0", "1+"], year=[2019, 2020])

    def rate(deaths):
        results = fit_deaths(
            tmp_path / str(deaths),
            table(lambda age, **_: deaths * (age == "1+"), age=["0", "1+"], year=[2019]),
            population=population,
        )
        return scalar(results, "SELECT median FROM rates WHERE year = 2019 AND age = 1")

    assert rate(1) > 2 * rate(0)


def test_children_move_though_the_census_table_starts_at_age_5(tmp_path):
    flows = table(
        50, origin="ABC", destination="ABC", sex=SEXES, age=FIVE_YEAR[1:], year=[2010, 2015]
    )
    census = {
        "path": flows.filter(pl.col("origin") != pl.col("destination")),
        "kind": "transitions",
        "interval": 5,
        "age_at": "end",
    }
    population = stocks(
        lambda region, age, year, **_: 0 if (region, age, year) == ("B", "0-4", 2020) else 1000,
        "ABC",
        [2010, 2015, 2020],
    )
    results = run_with(tmp_path, population=population, data={"internal_migration": census})
    arrived = scalar(
        results, "SELECT avg(count) FROM population WHERE year = 2021 AND region = 'B' AND age = 1"
    )
    assert arrived == pytest.approx(2 * 200 * 0.011, rel=0.25)

    # A fit replicates the table as it was given: in transitions, not in the moves behind them.
    config = configuration(
        population=population,
        data={"internal_migration": census},
        sampling=QUICK,
        projection={"trajectories": 50},
    )
    replicates = popproj.fit(config, "internal_migration", tmp_path / "fit")
    assert scalar(
        replicates, "SELECT avg(count) FROM predicted_counts WHERE year = 2010"
    ) == pytest.approx(50, rel=0.03)


def test_in_and_out_totals_send_movers_where_the_arrivals_are(tmp_path):
    flows = np.outer([50, 30, 20], [6, 3, 1]) * (1 - np.eye(3))

    def totals(axis):
        return stocks(
            lambda region, **_: flows.sum(axis=axis)["ABC".index(region)], "ABC", (2017, 2018, 2019)
        )

    data = {"internal_out": totals(1), "internal_in": totals(0)}
    results = run_with(tmp_path, population=stocks(20_000, "ABC"), data=data)
    found = results.sql(
        "SELECT origin, destination, avg(count) / 36 FROM flows GROUP BY ALL ORDER BY ALL"
    )
    np.testing.assert_allclose(found[:, 2], flows[flows > 0], rtol=0.04)


def test_a_fit_predicts_counts_wherever_exposure_is_given(tmp_path):
    labels = {"region": "AB", "age": ["0-49", "50+"]}
    exposure = table(
        lambda year, **_: 10_000 * (1 + (year == 2020)), **labels, year=range(2016, 2021)
    )
    results = fit_deaths(tmp_path, table(100, **labels, year=range(2016, 2021)), exposure=exposure)
    means = results.sql("SELECT year, avg(count) FROM predicted_counts GROUP BY 1 ORDER BY 1")
    assert means["year"].to_list() == [2016, 2017, 2018, 2019, 2020]
    np.testing.assert_allclose(means[:, 1], [100, 100, 100, 100, 200], rtol=0.06)


def test_blank_flows_in_every_pair_leave_the_rates_as_they_are(tmp_path):
    flows = table(50, origin="ABC", destination="ABC", sex=SEXES, age=FIVE_YEAR, year=[2018, 2019])
    flows = flows.filter(pl.col("origin") != pl.col("destination"))
    holed = flows.with_columns(pl.when(pl.int_range(pl.len()) % 7 > 0).then("count"))
    results = run_with(tmp_path, population=stocks(5000, "ABC"), data={"internal_migration": holed})
    assert scalar(results, "SELECT avg(count) FROM flows") == pytest.approx(36 * 50, rel=0.03)
