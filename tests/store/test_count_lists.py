"""Predicted counts come back from their lists as they went in."""

import duckdb
import numpy as np
import pytest

from popproj.store.blocks import ResultBlock
from popproj.store.jobs import open_writer


@pytest.mark.parametrize("cells", [1, 63, 64, 65, 200])
def test_each_known_count_has_one_row(tmp_path, cells):
    rng, expected = np.random.default_rng(cells), []
    regions = tuple(f"r{index}" for index in range(cells))
    with open_writer(tmp_path, ["predicted_counts"], False, is_whole=True) as writer:
        for trajectories in (range(1, 4), range(4, 5)):
            for year in (2000, 2001):
                counts = np.floor(10 ** rng.uniform(-1, 12, (len(trajectories), 1, cells)))
                counts[rng.random(counts.shape) < 0.2] = np.nan
                labels = {"year": (year,), "region": regions}
                writer.append_block(
                    ResultBlock("predicted_counts", trajectories, labels, {"count": counts})
                )
                expected += [
                    (trajectories[row], year, regions[cell], count)
                    for (row, _, cell), count in np.ndenumerate(counts)
                    if count >= 0
                ]
    with duckdb.connect(tmp_path / "results.duckdb") as connection:
        rows = connection.sql("SELECT trajectory, year, region, count FROM predicted_counts")
        assert sorted(rows.fetchall()) == sorted(expected)
