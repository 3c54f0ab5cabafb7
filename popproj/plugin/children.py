"""Keeps the sexes of migrating children in balance."""

import numpy as np

from popproj.demography.standards import CHILDHOOD
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid


def with_balanced_children(grid: Grid) -> Grid:
    """Give girls and boys under 15 the mean of their two values in `grid`.

    Children move with their families. A model's effects of sex come from adults, and would
    otherwise give a region that draws men more boys than girls.
    """
    if list(grid.labels)[-2:] != ["sex", "age"]:
        return grid
    children = int(
        (np.array(AgeGroups.from_labels(grid.labels["age"]).edges[1:]) <= CHILDHOOD).sum()
    )
    values = grid.values.copy()
    values[..., :children] = values[..., :children].mean(axis=-2, keepdims=True)
    return Grid(grid.labels, values)
