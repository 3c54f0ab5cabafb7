"""Adds up the stored population in NumPy, which is faster than grouping its view in SQL."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from popproj.store.results import Results, read_batches
from popproj.store.subgroup_results import SubgroupResults
from popproj.tables.grid import Labels, shape_of

_SUMS_AT_A_TIME = 20_000_000


def sum_population(
    results: Results, age_width: int
) -> Iterator[tuple[Labels, NDArray[np.float64]]]:
    """Yield the baseline's people in age groups, a few regions at a time.

    Each array is [region, year, sex, age, trajectory], and comes with the labels of its first four
    axes.
    """
    cells = results.sql("FROM _population_cells")
    if "scenario" in cells.columns:
        cells = cells.filter(scenario="baseline")
    if isinstance(results, SubgroupResults):
        cells = cells.filter(subgroup=results.subgroup)
    cells = cells.with_columns(pl.col("age") // age_width * age_width)
    labels = {name: tuple(cells[name].unique().sort()) for name in ("year", "sex", "age")}
    trajectories = results.configuration["projection"]["trajectories"]
    # Regions are taken in their stored order, so that DuckDB can skip the rest of the file.
    regions = cells.sort("cell")["region"].unique(maintain_order=True).to_list()
    size = max(_SUMS_AT_A_TIME // (trajectories * int(np.prod(shape_of(labels)))), 1)
    for first in range(0, len(regions), size):
        block = {"region": tuple(regions[first : first + size]), **labels}
        chosen = cells.filter(pl.col("region").is_in(block["region"]))
        yield block, _sum_block(results, chosen, block, trajectories)


def _sum_block(
    results: Results, cells: pl.DataFrame, labels: Labels, trajectories: int
) -> NDArray[np.float64]:
    shape, numbers = shape_of(labels), cells["cell"].to_numpy()
    positions = [
        cells[name].replace_strict(levels, range(len(levels)), return_dtype=pl.Int64).to_numpy()
        for name, levels in labels.items()
    ]
    size, low, high = int(np.prod(shape)), int(numbers.min()), int(numbers.max())
    # Other cells may lie between these, and go to a spare place at the end.
    place = np.full(high + 1, size)
    place[numbers] = np.ravel_multi_index(positions, shape)
    sums = np.zeros(trajectories * (size + 1))
    query = f"""SELECT trajectory, cell, count::DOUBLE FROM _population_values
                WHERE cell BETWEEN {low} AND {high}"""
    for trajectory, cell, count in read_batches(results, query):
        np.add.at(sums, (trajectory - 1) * np.int64(size + 1) + place[cell], count)
    return sums.reshape(trajectories, -1)[:, :size].T.copy().reshape(*shape, trajectories)
