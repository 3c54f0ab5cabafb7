"""The main job on real countries, from their own configuration files."""

import subprocess
import sys

import pytest

import popproj
from browsing import count_charts, visited
from helpers import DATA, SHARED, needs_data

pytestmark = [pytest.mark.slow, needs_data, pytest.mark.xdist_group("countries")]


@pytest.fixture(
    scope="module",
    params=["greenland", "australia", pytest.param("england_wales", marks=pytest.mark.full)],
)
def results(request, tmp_path_factory):
    return popproj.run(
        DATA / request.param / "projection.toml",
        tmp_path_factory.mktemp(request.param),
    )


def test_the_independent_checks_pass(results):
    checker = [sys.executable, SHARED / "checks" / "check_run.py", results.path.parent]
    done = subprocess.run(checker, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_report_is_drawn(results):
    report = results.path.with_name("report.html")
    assert report.stat().st_size < 5e6
    with visited(report) as page:
        assert count_charts(page) >= 15


@pytest.mark.parametrize(
    "column", ["births", "deaths", "immigration", "emigration", "internal_out"]
)
def test_the_first_forecast_year_is_near_the_recent_level(results, column):
    """Within 6% of the range of the last three observations."""
    base = results.sql("SELECT min(year) FROM accounts").item()
    forecast = results.sql(
        f"""SELECT median(total) FROM (
                SELECT sum({column}) AS total FROM accounts WHERE year = ? GROUP BY trajectory)""",
        [base],
    ).item()
    observed = """SELECT sum(count) FROM history WHERE table_name = ? AND year < ?
                  GROUP BY year ORDER BY year DESC LIMIT 3"""
    recent = results.sql(observed, [column, base]).to_series()
    if recent.is_empty():
        # A five-year census misses children under five (6% of people) and repeated moves.
        recent = results.sql(observed, ["internal_migration", base]).to_series() / 5 * 1.12
    print(column, forecast, recent.to_list())
    assert 0.94 * recent.min() < forecast < 1.06 * recent.max()
