"""A synthetic country with any number of regions, each a resized copy of one of the demo's."""

import numpy as np
import polars as pl

from popproj.demography.graduation import graduate
from popproj.demography.recording import labels_of
from popproj.synthetic.country import BASE_YEAR, synthetic_country
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import Grid

PEOPLE = 10_000_000


def large_country(regions, years=10, single_ages=False):
    """Its configuration, with frames for the tables and 25 years to project."""
    rng = np.random.default_rng(regions)
    names = tuple(f"R{index:03}" for index in range(regions))
    kinds, sizes = rng.integers(4, size=regions), rng.lognormal(0, 0.8, regions)
    sizes *= PEOPLE / sizes.sum()
    grids = {}
    for name, table in synthetic_country().tables.items():
        table = table.filter(pl.col("year") >= BASE_YEAR - years)
        grid = Grid.from_frame(table, labels_of(table), "count", 0.0)
        if single_ages and name != "births":
            ages = AgeGroups.regular(1, 100)
            values = graduate(grid.values, AgeGroups.from_labels(grid.labels["age"]))
            grid = Grid({**grid.labels, "age": ages.labels}, values @ overlap(ages.edges).T)
        grids[name] = grid
    scales = sizes / grids["population"].sum_to(["year", "region"]).values[-1][kinds]
    data = {}
    for name, grid in grids.items():
        values = grid.values.sum(axis=2) if name == "internal_migration" else grid.values
        means = values[:, kinds] * scales.reshape(-1, *[1] * (values.ndim - 2))
        means = means * rng.lognormal(
            0, 0.03 * (name != "population"), means.shape[:2] + (1,) * (means.ndim - 2)
        )
        labels = {
            key: names if key in ("region", "origin", "destination") else levels
            for key, levels in grid.labels.items()
        }
        if name == "internal_migration":
            places = rng.random((regions, 2))
            pull = (
                sizes
                / (0.05 + np.linalg.norm(places[:, None] - places, axis=2))
                * (1 - np.eye(regions))
            )
            means = means[:, :, None] * (pull / pull.sum(axis=1, keepdims=True))[..., None, None]
        data[name] = Grid(labels, rng.poisson(means).astype(float)).to_frame("count")
    data["internal_migration"] = data["internal_migration"].filter(
        pl.col("origin") != pl.col("destination")
    )
    return {
        "projection": {"base_year": BASE_YEAR, "end_year": BASE_YEAR + 25},
        "data": data,
        "sampling": {"method": "approximate"},
    }
