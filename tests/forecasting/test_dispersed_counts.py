"""Dispersion that a fit divides out comes back in its counts, and is reported."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import FIVE_YEAR, SEXES, factor, scalar, table
from popproj.bayes import Model, Posterior, Term, independent, sample
from popproj.bayes.model.dispersion import Dispersion
from popproj.forecasting.fit_summary import FitSummary
from popproj.forecasting.pooled_fit import PooledFit
from popproj.forecasting.warnings_of_fits import fit_warnings
from popproj.plugin import Forecast, History

SIZES = {"A": 1000, "B": 5000, "C": 30_000}
CELLS = {"sex": SEXES, "age": FIVE_YEAR}
YEARS = range(2008, 2020)
PEOPLE = table(lambda region, **_: SIZES[region], region=SIZES, year=range(2008, 2021), **CELLS)


def settings(base_year, trajectories=100, **data):
    years = {"base_year": base_year, "end_year": base_year + 1}
    return {
        "projection": {**years, "trajectories": trajectories, "workers": 0},
        "data": {"population": PEOPLE, **data},
        "sampling": {"method": "approximate"},
    }


@dataclass
class BareFit:
    """A plugin's fit that says nothing of diagnostics or dispersion."""

    posterior: Posterior

    def forecast(self, request):
        rates = self.posterior.forecast(request.trajectories, request.years, request.seed)
        return Forecast([rates.to_frame()])

    def fitted(self, request, *, replicate):
        rates = self.posterior.fitted(request.trajectories, request.seed, replicate=replicate)
        return Forecast([rates.to_frame()])


@dataclass
class Bare:
    def fit(self, history, component, sampling):
        model = Model([Term("region", region=independent(1.0))], dispersed=True)
        return BareFit(sample(model, history.events("emigration"), sampling))


@pytest.mark.slow
def test_a_plugins_counts_vary_as_the_weighted_sample_does_in_any_chunk(tmp_path):
    rng = np.random.default_rng(0)
    counts = table(
        lambda region, **_: 20 * rng.poisson(0.01 * SIZES[region] / 20),
        region=SIZES,
        year=YEARS,
        **CELLS,
    )
    config = settings(2020, 30, emigration=counts) | {"emigration": {"model": Bare()}}
    results = popproj.fit(config, "emigration", tmp_path / "first")
    query = "SELECT var_samp(count) / avg(count) FROM predicted_counts WHERE region = 'A'"
    assert scalar(results, query) == pytest.approx(20, rel=0.1)
    query = "SELECT avg((count = 0)::INT) FROM predicted_counts WHERE region = 'A'"
    assert scalar(results, query) == pytest.approx(np.exp(-10 / 20), abs=0.04)
    assert scalar(results, "SELECT max(dispersion) FROM diagnostics") == pytest.approx(20, rel=0.1)
    assert sum("dispersed" in warning for warning in results.warnings) == 1
    again = popproj.fit(config, "emigration", tmp_path / "again", overrides={"chunk_size": 7})
    query = "FROM predicted_counts ORDER BY ALL"
    assert again.sql(query).equals(results.sql(query))


@pytest.fixture(scope="module")
def flows():
    """Moves that vary eight times as much as Poisson ones."""
    rng = np.random.default_rng(1)
    return table(
        lambda origin, **_: rng.negative_binomial(0.01 * SIZES[origin] / 7, 1 / 8),
        origin=SIZES,
        destination=SIZES,
        year=YEARS,
        **CELLS,
    ).filter(pl.col("origin") != pl.col("destination"))


@pytest.mark.slow
def test_intervals_hold_for_both_margins_of_dispersed_flows(flows, tmp_path):
    config = settings(2016, internal_migration=flows)
    results = popproj.backtest(config, [2016], tmp_path, component="internal_migration", horizon=4)
    query = "SELECT target, coverage_80 FROM scores WHERE model = 'configured' AND level = 'cell'"
    coverage = dict(results.sql(query).iter_rows())
    assert [coverage["internal_out"], coverage["internal_in"]] == pytest.approx([0.8] * 2, abs=0.09)


@pytest.mark.slow
def test_replicates_of_in_and_out_totals_vary_as_the_totals_do(flows, tmp_path):
    totals = {
        name: flows.group_by("year", "sex", "age", region=place).agg(pl.col("count").sum())
        for name, place in (("internal_out", "origin"), ("internal_in", "destination"))
    }
    results = popproj.fit(settings(2020, 20, **totals), "internal_migration", tmp_path)
    for place in ("origin = 'A'", "destination = 'C'"):
        query = f"SELECT var_samp(count) / avg(count) FROM predicted_counts WHERE {place}"
        assert scalar(results, query) == pytest.approx(8, rel=0.25)


@dataclass
class Declaring:
    dispersion: float

    def forecast(self, request):
        return Forecast([factor(0.01, trajectory=request.trajectories)])

    @property
    def diagnostics(self):
        row = dict.fromkeys(("mean", "sd", "rhat"), 1.0) | {"ess_bulk": 500, "ess_tail": 500}
        return pl.DataFrame([row | {"parameter": "rate", **vars(self), "divergences": 2}])


def test_each_trajectory_has_its_own_imputations_dispersion():
    fits, history = (Declaring(4), Declaring(6)), History(2020, 0, ("A",), SEXES, {})
    fit = PooledFit("mortality", "", fits, history, 1, {}, tuple(map(FitSummary.of, fits)))
    assert [fit.dispersion("deaths", number).factor for number in (1, 2, 3)] == [6, 4, 6]
    assert fit.diagnostics.select("dispersion", "divergences", "draws").rows() == [(5, 4, None)]
    assert ["5.0" in text for text in fit_warnings(fit) if "dispersed" in text] == [True]


@pytest.mark.parametrize("dispersion", [Dispersion(), Dispersion(3), Dispersion(12, 4)])
def test_a_total_that_is_shared_out_varies_as_independent_counts_do(dispersion):
    rng, means = np.random.default_rng(0), np.tile([5.0, 40, 200], (40_000, 1))
    totals = dispersion.draw_counts(means, rng).sum(axis=1)
    counts = dispersion.share_counts(totals, means, rng)
    assert (counts.sum(axis=1) == totals).all()
    assert counts.mean(axis=0) == pytest.approx(means[0], rel=0.03)
    assert counts.var(axis=0) == pytest.approx(dispersion.factor * means[0], rel=0.06)
