"""Trajectories take the fits of the imputations in turn."""

from dataclasses import dataclass

import polars as pl
import pytest

from helpers import SEXES, factor
from popproj.forecasting.pooled_fit import PooledFit
from popproj.plugin import Forecast, History


@dataclass
class Constant:
    rate: float
    rhat: float = 1.0

    def forecast(self, request):
        return Forecast([factor(self.rate, trajectory=request.trajectories)])

    @property
    def diagnostics(self):
        row = {"parameter": "rate", "mean": self.rate, "sd": 4.0, "rhat": self.rhat}
        return pl.DataFrame([row | {"ess_bulk": 500 / self.rhat, "ess_tail": 400.0}])


def pooled(*fits):
    return PooledFit("mortality", "a model", fits, History(2020, 0, ("A",), SEXES, {}), 1, {})


@pytest.mark.parametrize("trajectories", [range(1, 8), range(5, 7), range(3, 4)])
def test_a_trajectory_has_the_same_imputation_in_any_chunk(trajectories):
    fit = pooled(Constant(0.1), Constant(0.2), Constant(0.3))
    [grid] = fit.forecast(trajectories, (2020,), 0).grids
    assert grid.values.tolist() == [(0.1, 0.2, 0.3)[number % 3] for number in trajectories]


def test_the_pooled_variance_is_that_within_plus_that_between():
    row = pooled(Constant(1.0), Constant(7.0, rhat=1.25)).diagnostics.row(0, named=True)
    assert (row["mean"], row["sd"], row["rhat"], row["ess_bulk"]) == (4, 5, 1.25, 400)
