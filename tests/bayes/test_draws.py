"""Fits as text, and their draws in ArviZ."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import QUICK, history_of, table
from popproj import bayes
from popproj.bayes import HalfNormal, Model, Normal, Term, Uniform
from popproj.bayes.draws import Draws, build_arviz_data
from popproj.bayes.model.design import Design
from popproj.bayes.model.prior_parser import parse_prior
from popproj.bayes.model.prior_text import tabulate_terms
from popproj.plugin import Sampling

pytestmark = [
    pytest.mark.filterwarnings("ignore::popproj.ForecastWarning"),
    pytest.mark.usefixtures("unoptimised_jax"),
]
RATES = {"A": 0.01, "B": 0.02, "C": 0.04}
CELLS = {"region": RATES, "age": ["0-19", "20-39", "40+"], "year": range(2012, 2020)}
DATA = {
    "exposure": table(1e5, **CELLS),
    "emigration": table(lambda region, **_: 1e5 * RATES[region], **CELLS),
}


@pytest.fixture
def arviz():
    return pytest.importorskip("arviz")


@pytest.mark.parametrize(
    "prior",
    [
        bayes.independent(HalfNormal(0.5)),
        bayes.random_walk(0.1).centred("equal"),
        bayes.autoregressive(HalfNormal(0.1), Uniform(0.5, 0.9)).at(4),
        bayes.damped_trend(0.02, 0.8) + bayes.drift(Normal(-0.01, 0.005)),
        (bayes.smooth(1.0, length=15) + bayes.independent(0.1)).at([2012, 2015, 2019]).centred(),
    ],
)
def test_a_printed_prior_can_be_pasted_into_a_configuration(prior):
    events = history_of("emigration", **DATA)[0].events("emigration")
    terms = tabulate_terms(Design(Model([Term("time", year=prior)]), events))
    assert terms["term"].to_list() == ["intercept", "time", "sd_cell"]
    assert parse_prior(terms["prior"][1]) == prior


@pytest.mark.slow
@pytest.mark.parametrize(("version", "kind"), [("0.23.4", "InferenceData"), ("1.0.0", "DataTree")])
def test_unequal_chains_and_labels_come_in_the_form_of_each_arviz(
    arviz, monkeypatch, version, kind
):
    monkeypatch.setattr(arviz, "__version__", version)
    tree = build_arviz_data(
        {
            "long": Draws.of(np.arange(24.0).reshape(12, 2), 2, {"year": (2000, 2001)}),
            "short": Draws.of(np.arange(6.0)[:, None], 2, {"year": (2005,)}),
        }
    )
    assert type(tree).__name__ == kind
    assert tree["posterior"]["long"].sel(year=2001).values.tolist() == [[1, 5, 9], [13, 17, 21]]
    assert tree["posterior"]["short"].sel(short_year=2005, chain=1).values.tolist() == [3, 4, 5]


@pytest.mark.slow
def test_arviz_finds_the_convergence_that_a_fit_reports(arviz):
    overrides = {f"sampling.{key}": value for key, value in QUICK.items()} | {"workers": 0}
    fit = popproj.fit_component("emigration", DATA, model="bryant_nissen", overrides=overrides)
    tree, ours = fit.to_arviz(effects=True), fit.diagnostics.filter(parameter="sd_region")
    assert tree["posterior"]["sd_region"].shape == (2, 100)
    assert float(arviz.rhat(tree)["sd_region"]) == pytest.approx(ours["rhat"].item(), abs=1e-3)
    assert float(arviz.ess(tree)["sd_region"]) == pytest.approx(ours["ess_bulk"].item(), rel=0.05)
    assert "effect_region[C]" in arviz.summary(tree, "effect_region").index
    parts = [tree["posterior"][f"effect_{name}"] for name in fit.terms["term"].unique()
             if "region" in name and not name.startswith("sd_")]  # fmt: skip
    by_region = sum(parts).mean(set(sum(parts).dims) - {"region"})
    assert float(by_region.sel(region="C") - by_region.sel(region="A")) == pytest.approx(
        np.log(4), abs=0.01
    )
    text = repr(fit)
    assert all(prior in text for prior in fit.terms["prior"])
    assert f"the worst R-hat is {fit.diagnostics['rhat'].max():.3f}" in text


@pytest.mark.slow
def test_each_imputation_has_its_draws_and_results_keep_the_terms(arviz):
    unstated = table(500, age=CELLS["age"], year=CELLS["year"])
    config = {
        "projection": {"base_year": 2020, "end_year": 2021, "trajectories": 6, "workers": 0},
        "data": DATA | {"emigration": {"path": DATA["emigration"], "unstated": unstated}},
        "emigration": {"model": "bryant_nissen", "priors": {"sd_region": "Uniform(2, 2.1)"}},
        "sampling": {"method": "approximate", "imputations": 2},
    }
    fit = popproj.fit_component("emigration", config)
    draws = fit.to_arviz()["posterior"]["sd_region"]
    assert (draws.sizes["imputation"], draws.sizes["chain"]) == (2, 1)
    assert 2 < draws.min() < draws.max() < 2.1
    assert "No chains were run" in repr(fit)
    results = popproj.fit(config, "emigration")
    assert results.table("terms").collect().equals(fit.terms)
    assert fit.terms.filter(pl.col("term") == "region")["prior"].item().count("Uniform(2, 2.1)")
    assert all(words in repr(results) for words in ("Uniform(2, 2.1)", "(approximate)"))


@pytest.mark.slow
def test_the_samples_of_a_density_print_and_go_to_arviz(arviz):
    samples = bayes.sample_density(
        lambda point: -((point["x"] - 3) ** 2).sum() / 2, {"x": np.zeros(2)}, Sampling(**QUICK)
    )
    assert repr(samples).startswith("200 draws of x")
    found = arviz.rhat(samples.to_arviz())["x"].values
    np.testing.assert_allclose(found, samples.diagnostics["rhat"], atol=1e-3)
