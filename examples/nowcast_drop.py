"""A drop in the latest months lowers the projected moves. The data are synthetic.

Usage: python examples/nowcast_drop.py OUT_FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

import popproj

months, rng = np.arange(129), np.random.default_rng(1)
noise = rng.normal(0, 0.01, len(months)).cumsum() + rng.normal(0, 0.01, len(months))
steady_counts = 1700 * np.exp(noise - noise[-12] + 0.1 * np.sin(months * np.pi / 6))
people = pl.DataFrame({"region": ["Town", "Country"]})
for column, labels in (("sex", ["female", "male"]), ("age", ["0-39", "40+"]), ("year", [2025])):
    people = people.join(pl.DataFrame({column: labels}), how="cross")

for name, counts in (
    ("steady", steady_counts),
    ("drop", steady_counts * np.where(months >= 123, 0.8, 1)),
):
    monthly = pl.DataFrame({"year": 2015 + months // 12, "month": months % 12 + 1, "count": counts})
    config = {
        "projection": {"base_year": 2025, "end_year": 2033, "trajectories": 200, "workers": 0},
        "data": {"population": people.with_columns(count=50_000)},
        "fertility": {"model": "given", "values": 1.8},
        "mortality": {"model": "given", "values": 0.01},
        "internal_migration": {"model": "given", "values": 0.05},
        "nowcast": {"internal_migration": monthly},
    }
    moves = popproj.run(config, Path(sys.argv[1], name), overwrite=True).sql(
        """SELECT median(moves)::INTEGER FROM (
               SELECT year, sum(count) AS moves FROM flows GROUP BY year, trajectory)
           GROUP BY year ORDER BY year"""
    )
    print(f"{name:>6}:", *moves.to_series())
