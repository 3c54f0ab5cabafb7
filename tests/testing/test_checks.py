"""The named checks: sound models pass them, and each fails a model that is broken in its way."""

import itertools
import threading
from dataclasses import dataclass
from importlib.metadata import entry_points

import numpy as np
import polars as pl
import pytest

from helpers import factor
from popproj.plugin import Forecast
from popproj.tables.schemas import ALL_COMPONENTS
from popproj.testing import CHECKS, check_forecaster

BUILT_IN = [
    pytest.param(component, point, id=f"{component}-{point.name}")
    for component in ALL_COMPONENTS
    for point in entry_points(group=f"popproj.{component}")
    if point.dist.name == "popproj"
]
FITS = itertools.count(1)


@pytest.mark.slow
@pytest.mark.parametrize(("component", "point"), BUILT_IN)
def test_a_built_in_model_passes(component, point):
    check_forecaster(point.load()(*[0.01] * (point.name == "given")), component)


@dataclass
class Crude:
    """The overall rate, with the fault that it is told to have."""

    fault: str = ""
    rate: float = 0.0
    lock: object = None

    def fit(self, history, component, sampling):
        events = history.events(component)
        with np.errstate(divide="ignore", invalid="ignore"):
            faulty = {
                "same_for_any_order_of_rows": next(FITS) / 1000,
                "zero_counts": 1 / np.nansum(events.counts, axis=(0, 2, 3)).min(),
                "one_region": np.float64(0.01) / (len(history.regions) - 1),
            }
        rate = faulty.get(self.fault, np.nansum(events.counts) / np.nansum(events.exposure))
        return Crude(self.fault, rate, threading.Lock() if "saving" in self.fault else None)

    def forecast(self, request):
        frame = factor(self.rate, trajectory=request.trajectories, year=request.years)
        faulty = {
            "schema": frame.with_columns(colour=pl.lit("red")),
            "complete_grid": frame[1:],
            "finite_and_not_negative": frame.with_columns(-pl.col("value")),
            "same_in_any_chunk": frame.with_columns(pl.col("value") * pl.col("trajectory").rank()),
            "gaps_in_time": frame.with_columns(pl.col("value") * pl.col("year").rank("dense")),
        }
        return Forecast([faulty.get(self.fault, frame)])


@pytest.mark.parametrize("name", CHECKS)
def test_a_check_fails_on_its_own_fault(name):
    check_forecaster(Crude(), "emigration", [name])
    with pytest.raises(AssertionError):
        check_forecaster(Crude(name), "emigration", [name])
