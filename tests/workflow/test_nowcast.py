"""The command `nowcast`."""

import polars as pl
import pytest

import popproj
from helpers import command
from small_runs import simulated_series


@pytest.mark.slow
def test_the_command_sees_nothing_after_until(tmp_path):
    frame = simulated_series()
    frame.with_columns(count=pl.when(pl.col("year") > 2018).then(1e9).otherwise("count")).write_csv(
        tmp_path / "s.csv"
    )
    done = command(
        "nowcast", tmp_path / "s.csv", "--until", "2018-12", "--months", 18, "--out", tmp_path
    )
    assert "Annual totals" in done.stdout, done.stderr
    query = "SELECT count(*), max(count), max(year * 100 + month) FROM forecast"
    rows, largest, last = popproj.Results(tmp_path).sql(query).row(0)
    assert (rows, last) == (18_000, 202006)
    assert largest < 2000
