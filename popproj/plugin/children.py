"""Keeps the sexes of migrating children in balance."""

import numpy as np

from popproj.demography.standards import CHILDHOOD
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid


def with_balanced_children(grid: Grid) -> Grid:
    """Give girls and boys under 15 the same rate of migration: the mean of their two values.

    Children move with their families. A model's effects of sex come from adults, and would
    otherwise give a region that draws men more boys than girls.

    Parameters
    ----------
    grid
        Rates or counts whose last two axes are `sex` and `age`. Any other grid is returned as it
        is.

    Returns
    -------
    Grid
        A copy in which the sexes are equal in every age group that ends by exact age 15.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.plugin import Grid, with_balanced_children
    >>> labels = {"sex": ("female", "male"), "age": ("0-14", "15-64", "65+")}
    >>> rates = Grid(labels, np.array([[0.01, 0.02, 0.004], [0.03, 0.05, 0.006]]))
    >>> with_balanced_children(rates).values
    array([[0.02 , 0.02 , 0.004],
           [0.02 , 0.05 , 0.006]])
    """
    if list(grid.labels)[-2:] != ["sex", "age"]:
        return grid
    children = int(
        (np.array(AgeGroups.from_labels(grid.labels["age"]).edges[1:]) <= CHILDHOOD).sum()
    )
    values = grid.values.copy()
    values[..., :children] = values[..., :children].mean(axis=-2, keepdims=True)
    return Grid(grid.labels, values)
