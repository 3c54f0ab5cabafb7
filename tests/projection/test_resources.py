"""Limits on memory and disk."""

import pytest

import popproj
from detail_runs import configure_detail
from helpers import configuration, given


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


@pytest.mark.slow
def test_the_estimate_of_disk_covers_the_detail_and_is_not_far_above_it(tmp_path):
    plain = {"fertility": given(1.8), "mortality": given(0.01)}
    config = configure_detail(projection={"trajectories": 20, "end_year": 2035}, **plain)
    size = popproj.run(config, tmp_path).path.stat().st_size / 1e9
    assert size < popproj.check(config).disk_gb < 1.5 * size


def test_detail_that_would_not_fit_is_refused_with_the_detail_that_would(tmp_path):
    config = configuration(
        projection={"trajectories": 200, "end_year": 2050},
        results={"detail": ["life_tables", "area_indicators"]},
        limits={"disk_gb": 0.06},
    )
    with pytest.raises(popproj.InputError, match=r'results\.detail = \["area_indicators"\]'):
        popproj.run(config, tmp_path)
