"""A Bayesian nowcast's divergent transitions reach the results, alone and in a run."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import configuration, given
from popproj.bayes import Samples
from popproj.dlm import estimation
from small_runs import simulated_series

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def diverging_sampler(monkeypatch):
    """Stands in for the estimation, with 100 equal draws of which 7 diverged."""

    def sample_density(log_density, start, sampling, reported):
        draws = {name: np.full(100, float(value)) for name, value in reported(start).items()}
        rows = pl.DataFrame({"parameter": list(draws), "rhat": 1.0, "ess_bulk": 500.0})
        return Samples(draws, rows, 7)

    monkeypatch.setattr(estimation, "sample_density", sample_density)
    monkeypatch.setattr(
        estimation, "maximise", lambda *problem: (estimation.typical_values(*problem) / 2, 0.0)
    )


def assert_reported(results):
    assert results.sql("SELECT DISTINCT divergences, draws FROM diagnostics").rows() == [(7, 100)]
    [warning] = [text for text in results.warnings if "7 divergent" in text]
    assert '"ml"' in warning


def test_the_command_reports_them(tmp_path):
    assert_reported(popproj.nowcast(simulated_series(), tmp_path, method="bayes", trajectories=2))


def test_a_run_reports_them(tmp_path):
    nowcast = {"internal_migration": {"path": simulated_series(), "method": "bayes"}}
    config = configuration(internal_migration=given(0.05), nowcast=nowcast)
    assert_reported(popproj.run(config, tmp_path))
