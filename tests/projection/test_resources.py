"""Limits on memory and disk."""

import pytest

import popproj
from helpers import configuration


@pytest.mark.slow
def test_a_job_past_the_limits_is_refused_with_a_setting_that_fits(tmp_path):
    settings = {"trajectories": 200, "end_year": 2050}
    config = configuration(projection=settings, limits={"disk_gb": 0.025})
    with pytest.raises(popproj.InputError, match=r"results\.age_width = 5") as caught:
        popproj.run(config, tmp_path)
    assert "trajectories = " in str(caught.value)
    results = popproj.run(config, tmp_path, overrides={"results.age_width": 5})
    assert results.path.stat().st_size < 25e6
    assert results.sql(
        "SELECT count(DISTINCT age), sum(count) FROM population WHERE year = 2050 AND trajectory "
        "= 1"
    ).row(0) == (21, pytest.approx(404_000))
    with pytest.raises(popproj.InputError, match="workers = 1"):
        popproj.run(configuration(projection={"workers": 64}, limits={"memory_gb": 3}), tmp_path)
