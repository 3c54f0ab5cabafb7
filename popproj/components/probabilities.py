"""Turns a year's probabilities into the rates that give them."""

import numpy as np

from popproj.errors import refuse
from popproj.numerics.arrays import ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, product


def as_rates(
    grids: tuple[Grid, ...], age_shift: float, component: str, regions: tuple[str, ...], source: str
) -> Grid:
    """Convert the product of factors from one-year probabilities to rates.

    Each probability is that of the event if no other component acted, as in a life table.
    """
    if component in ("fertility", "immigration"):
        raise refuse(source, f"{component} has no probabilities", "Give rates or counts")
    if component == "internal_migration":
        grids = (
            *grids,
            Grid(dict.fromkeys(("origin", "destination"), regions), 1 - np.eye(len(regions))),
        )
    grid = product(grids)
    total = grid.sum_to(grid.labels.keys() - {"destination"}).along(grid.labels)
    if total.max() >= 1:
        remedy = "Give less than 1; for an open age group, the share of its people who go in a year"
        raise refuse(source, f"a probability is {total.max():g}", remedy)
    rates = grid.values * ratio(-np.log1p(-total), total)
    # Children who are 0 at the end of the year were there for half of it.
    if age_shift < 0 and AgeGroups.from_labels(grid.labels.get("age", ["0+"])).edges[1] == 1:
        rates[..., 0] *= 2
    return Grid(grid.labels, rates)
