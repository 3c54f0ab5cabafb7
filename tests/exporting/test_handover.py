"""Forecasts in bayesPop's and propop's files."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import scalar
from small_runs import two_regions

pytestmark = pytest.mark.slow


def test_bayespops_files_have_its_layout_and_our_net_migration(tmp_path):
    popproj.hand_over(two_regions(5), "bayespop", tmp_path)
    people = pl.read_csv(tmp_path / "popF.txt", separator="\t")
    assert people.columns == ["reg_code", "name", "age", "2020"]
    assert people["age"][[0, -1]].to_list() == ["0-4", "100+"]
    shares = pl.read_csv(tmp_path / "pasfr.txt", separator="\t")
    assert shares["2025-2030"].sum() == pytest.approx(200)
    net = pl.concat(pl.read_csv(tmp_path / f"mig{sex}traj.csv") for sex in "FM")
    expected = """SELECT sum(immigration - emigration + internal_in - internal_out) FROM accounts
                  WHERE trajectory = 7 AND year = 2025 AND region = 'B'"""
    assert net.filter(Trajectory=7, Year=2028, LocID=10_002)["Migration"].sum() == pytest.approx(
        scalar(popproj.run(two_regions(5), tmp_path / "run"), expected)
    )


def test_propops_bookkeeping_on_our_tables_gives_our_mean(tmp_path):
    popproj.hand_over(two_regions(), "propop", tmp_path)
    people = pl.read_csv(tmp_path / "population.csv")["n"].to_numpy().reshape(2, 2, 101)
    for frame in pl.read_csv(tmp_path / "parameters.csv").partition_by("year"):
        columns = {name: frame[name].to_numpy().reshape(2, 2, 101) for name in frame.columns}
        kept, gained = (
            1 - columns["mor"] - columns["emi_int"],
            columns["imm_int_n"] + columns["mig_sub"],
        )
        opening = np.concatenate([0 * people[..., :1], people[..., :-1]], axis=-1)
        opening[..., -1] += people[..., -1]
        births = (columns["birthrate"] * (opening + opening * kept + gained) / 2).sum(axis=(1, 2))
        opening[..., 0] = np.outer(births, [1, 1.05]) / 2.05
        people = opening * kept + gained
    expected = popproj.run(two_regions(), tmp_path / "run").sql(
        "SELECT avg(count) FROM population WHERE year = 2030 GROUP BY region, sex, age "
        "ORDER BY region, sex, age"
    )
    np.testing.assert_allclose(people.ravel(), expected.to_series(), rtol=1e-4)
