"""The Hamilton-Perry baseline on real countries."""

import numpy as np
import pytest

from helpers import DATA, needs_data


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("country", "origin", "published"),
    [
        ("greenland", 2016, {5: 5.00}),
        ("australia", 2001, {5: 2.76, 10: 6.59}),
        ("australia", 2006, {5: 3.73, 10: 7.36}),
        ("england_wales", 2008, {5: 2.48}),
    ],
)
def test_hamilton_perry_has_its_known_errors(country, origin, published):
    from popproj.config.loading import load_config
    from popproj.evaluation.baselines import hamilton_perry
    from popproj.evaluation.targets import to_five_year_groups
    from popproj.inputs.loading import load_inputs

    config = load_config(DATA / country / "projection.toml")
    stocks = to_five_year_groups(
        load_inputs(config, project=False, only="mortality").history.population
    )
    for horizon, error in published.items():
        truth = stocks.select("year", [origin + horizon]).values
        forecast = hamilton_perry(stocks, origin, (origin + horizon,)).values
        assert 100 * np.abs(forecast - truth).sum() / truth.sum() == pytest.approx(error, abs=0.006)
