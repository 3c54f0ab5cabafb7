"""Where Lee-Carter's forecast starts."""

import numpy as np
import pytest

import popproj
from helpers import FIVE_YEAR, table


@pytest.mark.slow
def test_an_observed_jump_off_starts_from_the_last_rates_and_keeps_the_trend(tmp_path):
    def deaths(age, year):
        misfit = {"20-24": 1.5, "5-9": 0}.get(age, 1) if year == 2019 else 1
        return round(misfit * 50 * 1.4 ** FIVE_YEAR.index(age) * 0.98 ** (year - 2019))

    cells = {"age": FIVE_YEAR, "year": range(2000, 2020)}
    medians = {}
    for jump_off in ("fitted", "observed"):
        config = {
            "projection": {"base_year": 2020, "end_year": 2030, "trajectories": 100, "workers": 0},
            "data": {"deaths": table(deaths, **cells), "exposure": table(1e5, **cells)},
            "mortality": {"model": "lee_carter", "jump_off": jump_off, "priors": {"sd_cell": 0}},
            "sampling": {"method": "approximate"},
            "results": {"report": False},
        }
        query = "SELECT 1e5 * median FROM rates WHERE stage = 'forecast' ORDER BY year, age"
        results = popproj.fit(config, "mortality", tmp_path / jump_off)
        medians[jump_off] = results.sql(query).to_numpy().reshape(10, -1)
    fitted, observed = medians.values()
    last = np.array([deaths(age, 2019) for age in FIVE_YEAR])
    assert np.delete(observed[0], 1) == pytest.approx(0.98 * np.delete(last, 1), rel=0.015)
    assert observed[0, 4] > 1.25 * fitted[0, 4]
    assert observed[:, 1] == pytest.approx(fitted[:, 1])
    assert observed[-1] / observed[0] == pytest.approx(fitted[-1] / fitted[0], rel=0.02)
