"""The correction of net migration's ages, on tables whose miss is known."""

import numpy as np
import pytest

from helpers import FIVE_YEAR, SEXES
from popproj.components.factors import Factors
from popproj.demography.history import History
from popproj.net_migration.age_patterns import AgePatterns
from popproj.tables.events import Events
from popproj.tables.grid import Grid, product

CELLS = {"region": ("A", "B"), "sex": tuple(SEXES), "age": tuple(FIVE_YEAR)}
YEARS = tuple(range(2020, 2050))


def corrected_net(arrivals, size, dispersion=1.0):
    """The corrected net of flat forecasts, [year, region, sex, age], over the size of a flow."""
    labels, shape = {"year": tuple(range(2014, 2020)), **CELLS}, (6, 2, 2, 18)
    counts = {"immigration": arrivals, "emigration": np.full(shape, float(size))}
    tables = {name: Events(name, labels, cells, np.ones(shape)) for name, cells in counts.items()}
    flat = Factors((Grid(CELLS, np.full(shape[1:], float(size))),), "count", 0.0)
    patterns = AgePatterns.of(
        History(2020, 0.0, CELLS["region"], CELLS["sex"], tables),
        {name: [flat] for name in tables},
        dict.fromkeys(tables, dispersion),
    )
    gained, lost = (product(patterns.correct(name, flat, YEARS).grids).values for name in tables)
    return (gained - lost) / size


def test_a_large_miss_is_corrected_in_full_and_fades():
    miss = np.zeros((2, 2, 18))
    miss[0, :, 4], miss[0, :, 5] = 0.2, -0.2
    net = corrected_net(1e5 * (1 + np.tile(miss, (6, 1, 1, 1))), 1e5)
    assert net[0] == pytest.approx(miss, abs=0.015)
    assert np.abs(net[-1]).max() < 0.01


def test_a_miss_in_the_total_is_left_to_the_forecast_of_net_migration():
    assert np.abs(corrected_net(np.full((6, 2, 2, 18), 2e5), 1e5)).max() < 1e-9


@pytest.mark.parametrize("dispersion", [1, 10])
def test_chance_is_not_taken_for_a_pattern(dispersion):
    arrivals = dispersion * np.random.default_rng(0).poisson(50, (6, 2, 2, 18)).astype(float)
    net = corrected_net(arrivals, 50 * dispersion, dispersion)
    assert net[0].std() < 0.1 * arrivals.std() / arrivals.mean()
