"""What happens when a forecaster breaks the contract."""

import math
from dataclasses import dataclass

import polars as pl
import pytest

import popproj
from helpers import factor, project
from popproj.plugin import Forecast


@dataclass
class Answers:
    frame: pl.DataFrame

    def fit(self, history, component, sampling):
        return self

    def forecast(self, request):
        return Forecast([self.frame])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (factor(-1, region="AB"), "region 'A' is -1"),
        (factor(math.nan, region="AB"), "is nan"),
        (factor(1, region="A"), "0 rows for region 'B'"),
        (factor(1, region="ABB"), "2 rows for region 'B'"),
        (factor(1, region="ABC"), "region 'C' is unknown"),
        (factor(1, origin="AB"), "has a column origin"),
        (factor(1, age=["0-4", "10+"]), "5-9 is missing"),
        (pl.DataFrame({"rate": [1.0]}), "no numeric column"),
    ],
)
def test_a_bad_forecast_is_blamed_on_its_model(tmp_path, frame, words):
    with pytest.raises(popproj.InputError, match=f"the emigration model Answers: .*{words}"):
        project(tmp_path, emigration={"model": Answers(frame)})
