"""A synthetic country with any number of regions, each a resized copy of one of the demo's."""

import numpy as np
import polars as pl

from popproj.demography.graduation import graduate
from popproj.demography.recording import labels_of
from popproj.synthetic.country import BASE_YEAR, synthetic_country
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import Grid


def large_country(regions, years=10, single_ages=False, people=10_000_000, share_of_pairs=1.0):
    """Its configuration, with frames for the tables and 25 years to project.

    Moves are between the `share_of_pairs` that pull most. Below 1, only rows with moves are given.
    """
    rng = np.random.default_rng(regions)
    names = tuple(f"R{index:0{max(len(str(regions)), 3)}}" for index in range(regions))
    kinds, sizes = rng.integers(4, size=regions), rng.lognormal(0, 0.8, regions)
    sizes *= people / sizes.sum()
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
            data[name] = draw_flows(labels, means, sizes, share_of_pairs, rng)
        else:
            data[name] = Grid(labels, rng.poisson(means).astype(float)).to_frame("count")
    return {
        "projection": {"base_year": BASE_YEAR, "end_year": BASE_YEAR + 25},
        "data": data,
        "sampling": {"method": "approximate"},
    }


def draw_flows(labels, leaving, sizes, share_of_pairs, rng):
    """Share those `leaving` among destinations, by their sizes and distances."""
    regions, places = len(sizes), rng.random((len(sizes), 2))
    pull = sizes / (0.05 + np.linalg.norm(places[:, None] - places, axis=2))
    np.fill_diagonal(pull, 0)
    kept = round(share_of_pairs * (regions - 1))
    origins = np.arange(regions).repeat(kept)
    destinations = np.sort(np.argsort(-pull, axis=1)[:, :kept], axis=1).ravel()
    shares = pull[origins, destinations]
    shares /= np.bincount(origins, shares)[origins]
    counts = rng.poisson(leaving[:, origins] * shares[:, None, None]).astype(float)
    cells = {"year": labels["year"], "pair": tuple(range(len(origins)))}
    rows = Grid(cells | {key: labels[key] for key in ("sex", "age")}, counts).to_frame("count")
    rows = rows if share_of_pairs == 1 else rows.filter(pl.col("count") > 0)
    names = pl.Series(labels["origin"], dtype=pl.Enum(labels["origin"]))
    ends = {"origin": origins, "destination": destinations}
    ends = {key: names.gather(at).gather(rows["pair"]) for key, at in ends.items()}
    return rows.with_columns(**ends).select("year", *ends, "sex", "age", "count")
