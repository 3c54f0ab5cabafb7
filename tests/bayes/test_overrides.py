"""Choosing and changing models from the configuration."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import FIVE_YEAR, QUICK, SEXES, configuration, problems_of, scalar, table
from popproj.synthetic.country import BASE_YEAR, synthetic_country

APPROXIMATE = {"method": "approximate"}


def departures(**options):
    """Only region A's young grow more likely to leave."""
    labels = {"region": "ABC", "age": ["0-19", "20-39", "40+"], "year": range(2012, 2020)}
    counts = table(
        lambda region, age, year: 1000 * 1.1 ** ((year - 2012) * ((region, age) == ("A", "0-19"))),
        **labels,
    )
    return {
        "projection": {"base_year": 2020, "end_year": 2022, "trajectories": 200, "workers": 0},
        "data": {"exposure": table(1e5, **labels), "emigration": counts},
        "emigration": {"model": "bryant_nissen", **APPROXIMATE, **options},
    }


@pytest.mark.slow
def test_an_added_interaction_carries_a_local_trend_into_the_forecast(tmp_path):
    def first_forecast(**options):
        results = popproj.fit(departures(**options), "emigration", tmp_path, overwrite=True)
        return scalar(
            results, "SELECT median FROM rates WHERE year = 2020 AND region = 'A' AND age = 0"
        )

    last = 0.01 * 1.1**7
    assert first_forecast() < 0.85 * last
    assert first_forecast(terms={"age_region_time": True}) == pytest.approx(last, rel=0.08)


@pytest.mark.slow
def test_priors_can_be_fixed_or_replaced_and_terms_dropped_or_rewritten(tmp_path):
    config = departures(
        priors={
            "sd_time_noise": 0.01,
            "sd_region": "Uniform(2, 2.1)",
            "intercept": "Normal(-4, 1)",
        },
        terms={
            "age_region": False,
            "region_time": {
                "region": "independent()",
                "year": "autoregressive(HalfNormal(0.1), Uniform(0.5, 0.9)).at(4)",
            },
        },
    )
    means = dict(
        popproj.fit(config, "emigration", tmp_path)
        .sql("SELECT parameter, mean FROM diagnostics")
        .rows()
    )
    assert means.keys() == {
        "sd_cell",
        "sd_age",
        "sd_region",
        "sd_time_walk",
        "sd_region_time",
        "persistence_region_time",
        "intercept[0]",
    }
    assert 2 < means["sd_region"] < 2.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": {"sd_regon": 1}}, "nearest match is 'sd_region'"),
        ({"priors": {"sd_age": -1}}, "positive sd"),
        ({"priors": {"sd_age": "HalfNormal(0)"}}, "positive scale"),
        ({"priors": {"sd_age": "HalfNormal('a')"}}, "Check its arguments"),
        ({"priors": {"sd_age": "HalfNormal(1"}}, "Write it as a call"),
        ({"priors": {"sd_age": "print(1)"}}, "print is not a prior"),
        ({"priors": {"sd_age": "Normal(0, 1)"}}, "Give a number, or text"),
        ({"terms": {"age_regon": False}}, "nearest match is 'age_region'"),
        ({"terms": {"sex_time": True}}, "The table has no sex"),
        ({"terms": {"time": {"year": "HalfNormal(1)"}}}, "Give year a process"),
        ({"terms": {"time": {"year": "autoregressive(0.1, 1.5)"}}}, "between 0 and 1"),
        ({"method": "fast"}, '"exact" or "approximate"'),
    ],
)
def test_a_bad_option_is_refused_before_fitting(options, words):
    assert words in str(problems_of(departures(**options))[0])


@pytest.mark.slow
def test_approximate_results_say_so_everywhere(tmp_path):
    results = popproj.fit(departures(), "emigration", tmp_path)
    assert results.warnings[0].startswith("APPROXIMATE")
    for name in ("diagnostics", "rates"):
        assert scalar(results, f"SELECT DISTINCT method FROM {name}") == "approximate"
    assert "APPROXIMATE" in scalar(
        results, "SELECT comment FROM duckdb_views WHERE view_name = 'predicted_counts'"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "index"), [("M1", "random_walk"), ("M2", "drift"), ("M3", "ar1")]
)
def test_the_published_models_drive_the_engine_from_the_latest_level(tmp_path, variant, index):
    tables = synthetic_country().tables
    config = {
        "projection": {
            "base_year": BASE_YEAR,
            "end_year": BASE_YEAR + 1,
            "trajectories": 100,
            "workers": 0,
        },
        "data": tables,
        "sampling": APPROXIMATE,
        "internal_migration": {"model": "bilinear", "variant": variant, "time_index": index},
        **{name: {"model": "lee_carter"} for name in ("fertility", "mortality")},
        **{name: {"model": "bryant_nissen"} for name in ("immigration", "emigration")},
    }
    results = popproj.run(config, tmp_path)
    for name, events in tables.items():
        if name != "population":
            column = name.replace("_migration", "_out")
            forecast = scalar(results, f"SELECT sum({column}) / 100 FROM accounts")
            assert forecast == pytest.approx(
                events.filter(year=BASE_YEAR - 1)["count"].sum(), rel=0.08
            )


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised_jax")
def test_factors_give_the_mean_of_the_cell_noise_that_they_leave_out(tmp_path):
    flows = table(0, origin="ABC", destination="ABC", age=FIVE_YEAR, year=range(2016, 2020)).filter(
        pl.col("origin") != pl.col("destination")
    )
    flows = flows.with_columns(
        count=np.round(200 * np.random.default_rng(0).lognormal(0, 0.7, flows.height))
    )
    config = configuration(
        population=table(5000, region="ABC", sex=SEXES, age=FIVE_YEAR, year=range(2016, 2021)),
        data={"internal_migration": flows},
        internal_migration={"model": "bilinear", "variant": "M1"},
        projection={"trajectories": 300},
        sampling=QUICK,
    )
    query = "SELECT sum(median) FROM rates WHERE year = 2020 AND component = 'internal_migration'"
    factored = scalar(popproj.run(config, tmp_path / "run"), query)
    # The median of a sum of two noisy cells lies between exp(0) and exp(sd² / 2) of their centre.
    assert (
        1.05
        < factored / scalar(popproj.fit(config, "internal_migration", tmp_path / "fit"), query)
        < 1.2
    )
    assert factored == pytest.approx(18 * 3 * 2 * flows["count"].mean() / 10_000, rel=0.12)
