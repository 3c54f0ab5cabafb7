"""A nowcast inside a run."""

import numpy as np
import pytest

import popproj
from helpers import configuration, given
from popproj import dlm
from small_runs import simulated_series


@pytest.mark.slow
def test_a_nowcast_sets_the_first_year_trajectory_by_trajectory_and_fades(tmp_path):
    monthly = simulated_series(126, level=0.003, noise=0.005)
    config = configuration(
        projection={"trajectories": 50, "end_year": 2035},
        internal_migration=given(0.05),
        nowcast={"internal_migration": {"path": monthly}},
    )
    moves = (
        popproj.run(config, tmp_path)
        .sql(
            "SELECT year, median(moves), stddev(moves) FROM "
            "(SELECT year, sum(count) AS moves FROM flows GROUP BY year, trajectory) GROUP BY 1 "
            "ORDER BY 1"
        )
        .to_numpy()
    )
    alone = dlm.fit(monthly).annual_totals(6).filter(year=2020)["count"]
    assert moves[0, 1] == pytest.approx(alone.median(), rel=0.005)
    assert moves[0, 2] == pytest.approx(alone.std(), rel=0.3)
    gaps = np.log(moves[:, 1] / (0.05 * 404_000))
    np.testing.assert_allclose(gaps, gaps[0] * 0.7 ** np.arange(15), atol=1e-6)
