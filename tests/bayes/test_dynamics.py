"""Correlated shocks, lasting noise, dispersion, exceptional years and breaks, by simulation."""

import numpy as np
import pytest

import popproj
from helpers import FIVE_YEAR, SEXES, table
from popproj.bayes import HalfNormal, Model, Term, correlated, independent, random_walk, sample
from popproj.bayes.model.dispersion import estimate_dispersion
from popproj.bayes.predictive.persistent_noise import LastingNoise
from popproj.plugin import Events, Sampling

APPROXIMATE = Sampling(method="approximate")
WALKS = Model(
    [
        Term("region", region=independent(1.0)),
        Term("region_time", region=independent(), year=random_walk(HalfNormal(0.1))),
    ],
    sd_cell=0.001,
)


def walking(name, shocks, size, rng, interval=1):
    means = size * np.exp(0.1 * shocks.cumsum(axis=0))
    means = means.reshape(-1, interval, shocks.shape[1]).sum(axis=1)
    labels = {"year": tuple(range(0, len(shocks), interval))}
    labels["region"] = tuple(map(str, range(shocks.shape[1])))
    events = Events(name, labels, rng.poisson(means).astype(float), interval=interval)
    return sample(WALKS, events, APPROXIMATE)


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "size"), [(0.7, 1e4), (-0.5, 1e4), (0.7, 150)])
def test_the_correlation_of_shocks_is_recovered_and_carried_on(truth, size):
    rng = np.random.default_rng(3)
    shocks = rng.multivariate_normal([0, 0], [[1, truth], [truth, 1]], (20, 40))
    alone = [walking(name, shocks[..., side], size, rng) for side, name in enumerate("ab")]
    joined = correlated(*alone, ["region_time"])
    estimate = joined[1].diagnostics.filter(parameter="correlation_region_time")["mean"].item()
    assert estimate == pytest.approx(truth, abs=0.12)
    steps = [
        np.diff(np.log(posterior.forecast(range(200), [25, 26], 1).values), axis=1)
        for posterior in joined
    ]
    assert np.corrcoef(steps[0].ravel(), steps[1].ravel())[0, 1] == pytest.approx(
        estimate, abs=0.05
    )
    apart = np.diff(np.log(alone[0].forecast(range(200), [25, 26], 1).values), axis=1)
    assert steps[0].std() == pytest.approx(apart.std(), rel=0.04)


@pytest.mark.slow
def test_five_year_totals_give_the_size_of_a_single_years_shock():
    rng = np.random.default_rng(0)
    posterior = walking("a", rng.standard_normal((30, 100)), 1e5, rng, interval=5)
    assert posterior.draws()["sd_region_time"].mean() == pytest.approx(0.1, rel=0.08)


@pytest.mark.parametrize("persistence", [0.0, 0.9])
def test_noise_is_carried_on_only_as_far_as_it_has_lasted(persistence):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((16, 40, 10))
    for year in range(1, 16):
        noise[year] = persistence * noise[year - 1] + np.sqrt(1 - persistence**2) * noise[year]
    counts = rng.poisson(1e6 * np.exp(0.1 * noise[:15])).astype(float)
    lasting = LastingNoise.estimate(counts, np.full(counts.shape, 1e6), np.arange(15.0), 0.1)
    draws = np.sum(
        [part[:, -1] for part in lasting.simulate(rng.normal(size=(300, 2, 40, 10)), np.ones(1))], 0
    )
    best = np.mean((noise[15] - persistence * noise[14]) ** 2)
    assert np.mean((draws.mean(axis=0) - noise[15]) ** 2) < 1.1 * best
    assert np.mean(np.abs(noise[15] - draws.mean(axis=0)) < 1.96 * draws.std(axis=0)) > 0.85


@pytest.mark.parametrize("years", [5, 20])
def test_the_noise_of_each_age_is_recovered_from_small_counts(years):
    rng, sizes = np.random.default_rng(0), np.array([1.0, 1.0, 1.3, 1.6, 2.1])
    noise = 0.1 * sizes * rng.standard_normal((years, 3000 // years, len(sizes)))
    counts, expected = rng.poisson(100 * np.exp(noise)).astype(float), np.full(noise.shape, 100.0)
    lasting = LastingNoise.estimate(counts, expected, np.arange(float(years)), 0.1)
    # The sizes are estimated on a grid whose points are 28% apart.
    assert lasting.size.mean(axis=0) == pytest.approx(sizes, rel=0.15)


def test_one_rounded_count_in_an_empty_cell_does_not_become_a_flood():
    counts, expected = np.zeros((20, 4, 6)), np.full((20, 4, 6), 0.02)
    counts[-3::2, 0, 0] = 10
    lasting = LastingNoise.estimate(counts, expected, np.arange(20.0), 0.3)
    assert (expected[-1] * np.exp(0.3 * lasting.size * lasting.mean)).max() < 10


def forecast_total(folder, factor, **entry):
    """The departures of 2020 over their usual number, where each year's are `factor` times it."""
    cells = {"region": "AB", "sex": SEXES, "age": FIVE_YEAR[:4]}
    counts = table(lambda year, **_: 1000 * factor(year), **cells, year=range(2008, 2020))
    counts = counts.with_columns(count=np.random.default_rng(0).poisson(counts["count"]))
    config = {
        "projection": {"base_year": 2020, "end_year": 2030, "trajectories": 200, "workers": 0},
        "data": {
            "exposure": table(1e5, **cells, year=range(2008, 2030)),
            "emigration": {"path": counts, **entry},
        },
        "sampling": {"method": "approximate"},
    }
    results = popproj.fit(config, "emigration", folder, overwrite=True)
    query = "SELECT sum(count) / 16000 FROM predicted_counts WHERE year = 2029 GROUP BY trajectory"
    return np.quantile(results.sql(query).to_series(), [0.1, 0.5, 0.9]), results


@pytest.mark.slow
def test_an_exceptional_year_sets_neither_the_level_nor_the_spread(tmp_path):
    # One such year would be found without being marked.
    def pandemic(year):
        return 0.4 if year >= 2018 else 1

    plain, _ = forecast_total(tmp_path, pandemic)
    marked, results = forecast_total(tmp_path, pandemic, exceptional_years=[2018, 2019])
    np.testing.assert_allclose(marked, 1, atol=0.04)
    assert plain[2] - plain[0] > 0.2
    assert any("2019 is exceptional" in warning for warning in results.warnings)
    direct = results.sql("SELECT avg(direct) FROM rates WHERE year = 2019").item()
    assert direct == pytest.approx(0.004, rel=0.05)


@pytest.mark.slow
def test_after_a_break_the_new_level_holds(tmp_path):
    marked, _ = forecast_total(tmp_path, lambda year: 1 if year >= 2016 else 2, breaks=[2016])
    np.testing.assert_allclose(marked, 1, atol=0.05)


def sampled_moves(weight, noise, seed=0):
    """One mover in `weight` is seen. Cells hold from 1 to 3,000 movers a year."""
    rng, shape = np.random.default_rng(seed), (10, 8, 18)
    labels = {"year": tuple(range(10)), "region": tuple("ABCDEFGH"), "age": tuple(FIVE_YEAR)}
    exposure = np.broadcast_to(100 * 3000 ** rng.random(shape[1:]), shape)
    means = 0.01 * exposure * rng.lognormal(0, noise, shape)
    return Events("emigration", labels, weight * rng.poisson(means / weight) * 1.0, exposure)


@pytest.mark.parametrize("noise", [0.0, 0.15])
@pytest.mark.parametrize("weight", [1, 5, 40])
def test_the_dispersion_is_a_samples_weight_whatever_the_cell_noise(weight, noise):
    assert 0.7 * weight <= estimate_dispersion(sampled_moves(weight, noise)) <= 1.05 * weight


@pytest.mark.slow
def test_a_weighted_sample_does_not_inflate_the_forecast():
    events = sampled_moves(40, 0.0)

    def total(dispersed):
        model = Model([Term("region", region=independent(1.0))], dispersed=dispersed)
        rates = sample(model, events, APPROXIMATE).forecast(range(1, 101), [10], 1)
        return (rates.values * events.exposure[0]).sum() / 100 / events.exposure[0].sum()

    assert total(dispersed=True) == pytest.approx(0.01, rel=0.04)
    assert total(dispersed=False) > 0.012
