"""The Hamilton-Perry baseline on real countries."""

import numpy as np
import pytest

from helpers import DATA, needs_data


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("country", "origin", "published"),
    [
        ("greenland", 2016, {5: (5.00, 4.87)}),
        ("australia", 2001, {5: (2.76, 2.64), 10: (6.59, 6.41)}),
        ("australia", 2006, {5: (3.73, 3.57), 10: (7.36, 6.56)}),
        ("england_wales", 2008, {5: (2.48,)}),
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
    for horizon, errors in published.items():
        years = (origin + horizon,)
        truth = stocks.select("year", years).values
        for is_constrained, error in zip((False, True), errors, strict=False):
            forecast = hamilton_perry(stocks, origin, years, is_constrained=is_constrained).values
            found = 100 * np.abs(forecast - truth).sum() / truth.sum()
            assert found == pytest.approx(error, abs=0.006)
