"""Labelled arrays, against the same operations on long frames."""

import numpy as np
import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from popproj.tables.grid import Grid, product

LABELS = {"year": (2019, 2020), "region": ("A", "B", "C"), "sex": ("female", "male")}


def random_grid(dimensions, seed):
    labels = {name: levels for name, levels in LABELS.items() if name in dimensions}
    return Grid(labels, np.random.default_rng(seed).random([*map(len, labels.values())]))


@given(st.integers(0, 1000))
def test_a_grid_comes_back_from_its_rows_in_any_order(seed):
    grid = random_grid(LABELS, seed)
    rows = grid.to_frame().sample(fraction=1, shuffle=True, seed=seed)
    np.testing.assert_array_equal(Grid.from_frame(rows, LABELS, "value", 0).values, grid.values)


def test_a_product_is_a_join_and_a_sum_is_a_grouping():
    first, second = random_grid(["year", "region"], 1), random_grid(["region", "sex"], 2)
    joined = first.to_frame().join(second.to_frame(), on="region")
    sums = joined.group_by("year").agg(pl.col("value").dot("value_right")).sort("year")
    np.testing.assert_allclose(product([first, second]).sum_to(["year"]).values, sums["value"])
