"""Multiple imputation of records whose region is not stated."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import QUICK, problems_of, table
from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs

YEARS = [2018, 2019]


def config_of(name, entry, **data):
    return {
        "projection": {"base_year": 2020, "end_year": 2021, "workers": 0},
        "data": {name: entry, **data},
    }


def imputed(name, entry, **data):
    """[imputation, year, place, ...]."""
    inputs = load_inputs(load_config(config_of(name, entry, **data)), project=False)
    return np.array([history.events(name).counts for history in inputs.imputations])


@pytest.mark.parametrize("name", ["births", "deaths", "immigration", "emigration"])
def test_every_record_is_kept_and_imputations_differ(name):
    stated = table(
        lambda region, **_: {"A": 900, "B": 100}[region], region="AB", age=["20", "21"], year=YEARS
    )
    counts = imputed(name, {"path": stated, "unstated": table(500.5, age=["20", "21"], year=YEARS)})
    np.testing.assert_allclose(counts.sum(axis=2), 1500.5)
    np.testing.assert_allclose(counts[:, :, 1].mean(), 150, rtol=0.08)
    assert not np.array_equal(counts[0], counts[1])


def test_a_further_column_sends_records_where_their_like_are():
    def count(region, citizenship, **_):
        return {("A", "own"): 1000, ("B", "other"): 1000, ("?", "other"): 400}.get(
            (region, citizenship), 0
        )

    rows = table(
        count, region="AB?", citizenship=["own", "other"], sex=["male"], age=["0", "1"], year=YEARS
    )
    counts = imputed(
        "emigration", {"path": rows, "unstated_label": "?", "impute_by": ["citizenship"]}
    )
    np.testing.assert_allclose(counts[:, :, 1], 1400, atol=3)


def test_a_mover_with_one_end_unknown_keeps_the_other_and_never_stays_put():
    flows = table(100, origin="ABC", destination="ABC", year=[2019]).filter(
        pl.col("origin") != pl.col("destination")
    )
    unstated = pl.DataFrame(
        {"origin": ["A", None], "destination": [None, None], "year": 2019, "count": [1000, 6]}
    )
    counts = imputed("internal_migration", {"path": flows, "unstated": unstated})[:, 0]
    assert (np.nansum(counts, axis=(1, 2)) == 1606).all()
    assert (np.nansum(counts[:, 0], axis=1) >= 1200).all()


def test_no_record_goes_where_nobody_lives_or_the_count_is_unknown():
    stated = pl.DataFrame({"region": ["A", "B", "C"], "year": 2019, "count": [0, 0, None]})
    exposure = pl.DataFrame({"region": ["A", "B", "C"], "year": 2019, "count": [5000, 0, 5000]})
    counts = imputed(
        "deaths", {"path": stated, "unstated": table(50, year=[2019])}, exposure=exposure
    )
    np.testing.assert_array_equal(counts[:, 0], [[50, 0, np.nan]] * 3)


def test_later_years_do_not_reach_an_imputation():
    def counts(later):
        stated = table(
            lambda region, year: later if (region, year) == ("A", 2020) else 10,
            region="AB",
            year=[2019, 2020],
        )
        return imputed("deaths", {"path": stated, "unstated": table(99, year=[2019, 2020])})

    np.testing.assert_array_equal(counts(1), counts(1000))


@pytest.mark.parametrize(
    ("unstated", "words"),
    [
        (table(5, year=[2017]), "year 2017 has no rows with a region"),
        (table(5, year=[2019], region="A"), "the region is stated"),
        (table(5, year=[2019], sex=["male"]), "columns differ"),
    ],
)
def test_records_that_cannot_be_placed_are_refused(unstated, words):
    entry = {"path": table(10, region="AB", year=YEARS), "unstated": unstated}
    assert words in str(problems_of(config_of("deaths", entry))[0])


@pytest.mark.slow
def test_pooled_draws_are_wider_than_one_imputations_at_any_chunk_size(tmp_path):
    """Ten stated records say little about where 10,000 others belong."""
    entry = {"path": table(5, region="AB", year=[2019]), "unstated": table(10_000, year=[2019])}
    config = config_of("emigration", entry) | {"sampling": QUICK | {"method": "approximate"}}

    def replicates(**settings):
        results = popproj.fit(
            config,
            "emigration",
            tmp_path,
            overrides=settings | {"trajectories": 60},
            overwrite=True,
        )
        return results.sql(
            "SELECT median, q90 - q10 AS width FROM rates WHERE year = 2019 ORDER BY region"
        )

    pooled = replicates(chunk_size=7)
    assert pooled.equals(replicates(chunk_size=1))
    assert pooled["width"][0] > 3 * replicates(**{"sampling.imputations": 1})["width"][0]
