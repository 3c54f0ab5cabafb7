"""Divergent transitions are counted, saved and warned of."""

from dataclasses import dataclass

import jax.numpy as jnp
import polars as pl
import pytest

import popproj
from helpers import FIVE_YEAR, QUICK, table
from popproj.bayes import Model, sample_density
from popproj.bayes.diagnostics import Transitions, convergence_warning
from popproj.bayes.samplers import chain
from popproj.plugin import Sampling, TableModel

pytestmark = pytest.mark.usefixtures("unoptimised_jax")
CONVERGED = pl.DataFrame({"parameter": ["a"], "rhat": [1.0], "ess_bulk": [900.0]})


@pytest.mark.parametrize(
    ("count", "words", "is_barred"),
    [(1, "seldom matter", False), (30, "too narrow", False), (200, "Do not publish", True)],
)
def test_the_warning_is_graded_by_the_share_that_diverged(count, words, is_barred):
    [text] = convergence_warning("it", Transitions(count, 1000).add_to(CONVERGED))
    assert f"{count} divergent" in text
    assert (words in text, text.startswith("NOT CONVERGED")) == (True, is_barred)


def test_no_divergences_give_no_warning():
    assert convergence_warning("it", Transitions(0, 1000).add_to(CONVERGED)) == []


@pytest.mark.slow
def test_nuts_diverges_at_a_bound_and_says_so():
    def half_normal(point):
        return jnp.where(point["x"] > 0, -(point["x"] ** 2) / 2, -jnp.inf)

    samples = sample_density(half_normal, {"x": 1.0}, Sampling(**QUICK))
    assert 20 < samples.divergences < samples.transitions.draws == 200
    assert any(f"{samples.divergences} divergent" in text for text in samples.warnings)


@dataclass(frozen=True)
class WideNoise(TableModel):
    def model(self, events):
        return Model([], sd_cell=10)


@pytest.mark.slow
def test_the_main_samplers_divergences_are_stored_from_a_saved_fit_too(tmp_path, monkeypatch):
    # Without tuning, the steps are too long for the likelihood of zeros under wide noise.
    monkeypatch.setattr(chain._ChainSampler, "warm_up", lambda _: None)
    counts = table(lambda age, **_: 9 * (age == "0-4"), region="AB", age=FIVE_YEAR, year=[2019])
    config = {
        "projection": {"base_year": 2020, "end_year": 2021, "trajectories": 2, "workers": 0},
        "data": {"emigration": counts},
        "emigration": {"model": WideNoise()},
        "sampling": QUICK | {"saved_fits": tmp_path / "fits"},
    }
    found = []
    for name in ("sampled", "reused"):
        results = popproj.fit(config, "emigration", tmp_path / name)
        [row] = results.sql(
            "SELECT DISTINCT divergences, draws, dispersion FROM diagnostics"
        ).rows()
        assert any(f"{row[0]} divergent" in text for text in results.warnings)
        found.append(row)
        monkeypatch.setattr(chain, "_ChainSampler", None)
    assert found == [(found[0][0], 200, 1)] * 2
