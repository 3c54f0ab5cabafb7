"""The samples of rates, whose quantiles must survive a stop at any point."""

from types import SimpleNamespace

import numpy as np
import pytest

from popproj.forecasting.rate_quantiles import RateQuantiles
from popproj.forecasting.rate_samples import RateSample

FITS = [SimpleNamespace(component="mortality", method="exact")]


def test_condensed_samples_leave_no_values_and_keep_their_quantiles_after_a_stop(tmp_path):
    values = np.random.default_rng(0).random((40, 3), np.float32)
    rates, labels = RateQuantiles(tmp_path), {"year": (2020, 2021, 2022)}
    for first in (1, 21):
        part = values[first - 1 : first + 19]
        rates.add(
            [RateSample("mortality", "forecast", "rate", labels, range(first, first + 20), part)]
        )
    rates.condense()
    assert not list(tmp_path.rglob("*.float32"))
    resumed = RateQuantiles(tmp_path, done=40)
    resumed.condense()
    [(_, frame)] = resumed.frames(FITS)
    assert frame["q10"].to_list() == pytest.approx(np.quantile(values, 0.1, axis=0))
