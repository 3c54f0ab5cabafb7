"""Series with true zeros, against the Poisson distributions that they were drawn from."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import poisson

import popproj
from helpers import SEXES, configuration, given, table
from popproj import dlm
from popproj.dlm.square_roots import RootScale

MODEL = dlm.Trend() + dlm.Harmonics(1, ()) + dlm.Noise()


def monthly(counts, first_year=2012):
    time = np.arange(len(counts))
    return pl.DataFrame({"year": first_year + time // 12, "month": time % 12 + 1, "count": counts})


@pytest.mark.parametrize("mean", [0.2, 1, 4])
def test_the_moments_of_poisson_roots_give_back_poisson_quantiles(mean):
    scale = RootScale(poisson.ppf((np.arange(20_000) + 0.5) / 20_000, mean))
    counts = scale.to_counts(np.array([-1.2816, 0, 1.2816]), 0, scale.values.std())
    assert counts.tolist() == poisson.ppf([0.1, 0.5, 0.9], mean).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.4, 3])
def test_intervals_hold_for_months_and_years_of_small_counts(mean):
    rng, means = np.random.default_rng(0), mean * (1 + 0.5 * np.sin(np.arange(108) * np.pi / 6))

    def share_inside(draws, truth):
        below, ties = ((test(draws, truth[:, None])).mean(axis=1) for test in (np.less, np.equal))
        return (np.abs(below + rng.random(below.shape) * ties - 0.5) < 0.4).mean()

    shares = []
    for _ in range(8):
        fit = dlm.fit(monthly(rng.poisson(means[:96])), MODEL)
        paths = fit.simulate(12, 100)["count"].to_numpy().reshape(100, 12)
        assert (paths == np.abs(np.rint(paths))).all()
        truth = rng.poisson(means[96:], (200, 12))
        shares.append([share_inside(paths, truth), share_inside(paths.sum(1), truth.sum(1))])
    assert np.mean(shares, axis=0) == pytest.approx([0.8, 0.8], abs=0.08)


@pytest.mark.slow
def test_a_month_of_closure_leaves_a_large_series_at_its_level(tmp_path):
    counts = np.random.default_rng(1).poisson(1000, 96) * (np.arange(96) != 85)
    results = popproj.nowcast(
        monthly(counts), tmp_path, model=MODEL, trajectories=100, evaluate=("2018-12", "2019-02")
    )
    assert results.sql("SELECT avg(count) FROM forecast").item() == pytest.approx(1000, rel=0.1)
    assert results.sql("SELECT avg(trend) FROM trend").item() == pytest.approx(1000, rel=0.05)
    # The zero is in February 2019, so the first two origins are scored on it.
    assert results.sql("SELECT max(mape) FROM evaluation WHERE origin < '2019-02'").item() < 0.3


@pytest.mark.slow
def test_a_sparse_series_steers_a_run_and_a_year_without_events_fades(tmp_path):
    counts = np.random.default_rng(2).poisson(0.15, 96) * (np.arange(96) < 84)
    yearly = counts.reshape(8, 12).sum(axis=1)
    departures = table(
        lambda year, **_: 5 * yearly[year - 2012], region="AB", sex=SEXES, year=range(2012, 2020)
    )
    config = configuration(
        projection={"trajectories": 60, "end_year": 2035},
        data={"emigration": departures},
        emigration=given(1e-4),
        nowcast={"emigration": {"path": monthly(counts)}},
    )
    query = "SELECT sum(emigration) FROM accounts WHERE year = {} GROUP BY trajectory"
    results = popproj.run(config, tmp_path)
    first, last = (results.sql(query.format(year)).to_series() for year in (2020, 2034))
    # The table counts 20 for each event of the series.
    assert 10 <= first.median() <= 20 * poisson.ppf(0.9, 12 * 0.15)
    np.testing.assert_allclose(last, 1e-4 * 404_000, rtol=0.03)
