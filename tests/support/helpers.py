"""Builders of small synthetic inputs, and the place of the reference data."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import popproj
from popproj.config.loading import load_config
from popproj.engine.rates import Moves, Rates
from popproj.inputs.loading import load_inputs
from popproj.numerics.sparse_matrices import PairList, SparseMatrices

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("POPPROJ_SHARED", ROOT.parent / "shared"))
DATA = SHARED / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the reference data are not here")

SEXES = ["female", "male"]
FIVE_YEAR = [f"{age}-{age + 4}" for age in range(0, 85, 5)] + ["85+"]
SINGLE = [*map(str, range(100)), "100+"]
QUICK = {"chains": 2, "min_draws": 100, "max_draws": 100}


def table(fill, column="count", **labels):
    """Every combination of the labels. `fill` is a number, or a function of a row's labels."""
    rows = [dict(zip(labels, key, strict=True)) for key in itertools.product(*labels.values())]
    return pl.DataFrame(
        [row | {column: float(fill(**row) if callable(fill) else fill)} for row in rows]
    )


def factor(fill, **labels):
    return table(fill, "value", **labels)


def given(values, **options):
    return {"model": "given", "values": values, **options}


def configuration(population=None, regions=("A", "B"), projection=(), **sections):
    """Expected values from a base population of 2020, with given rates that are zero by default."""
    if population is None:
        population = table(1000, region=regions, sex=SEXES, age=SINGLE, year=[2020])
    settings = {
        "base_year": 2020,
        "end_year": 2021,
        "trajectories": 1,
        "chance": False,
        "workers": 0,
    }
    data = {"population": population, **sections.pop("data", {})}
    defaults = {"fertility": given(0), "mortality": given(0)}
    sections["results"] = {"report": False, **sections.get("results", {})}
    return {"projection": settings | dict(projection), "data": data, **defaults, **sections}


def project(folder, **options):
    return popproj.run(configuration(**options), folder, overwrite=True)


def import_text(folder, content, name="export", **settings):
    """Save text or bytes as a file, and import it."""
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return popproj.import_table(folder / name, **settings)


def command(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "popproj", *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        check=False,
    )


def scalar(results, query):
    return results.sql(query).item()


def history_of(component, base_year=2020, stock_date="01-01", **data):
    """The history that a component's model would see, and the warnings."""
    settings = {"base_year": base_year, "end_year": base_year + 1, "stock_date": stock_date}
    inputs = load_inputs(
        load_config({"projection": settings, "data": data}), project=False, only=component
    )
    return inputs.history, inputs.warnings


def problems_of(config, **options):
    with pytest.raises(popproj.InputError) as caught:
        popproj.check(config, **options)
    return caught.value.problems


def random_rates(rng, shape, scale=0.1, dense=False):
    """`shape` is [trajectory, region, sex, age]."""
    trajectories, regions, sexes, ages = shape

    def cells(size=scale):
        return size * rng.random(shape)

    pair = rng.random((trajectories, regions, regions)) * (1 - np.eye(regions))
    if dense:
        pair = pair[..., None, None] * rng.random((sexes, ages))
    fertility = cells(0.3) * (np.arange(sexes) == 0)[:, None] * (np.arange(ages) > 0)
    moves = Moves(cells(), pair, cells(2 / regions))
    return Rates(fertility, cells(), cells(), cells(min(scale, 0.1)), cells(5), moves)


def random_sparse_matrices(rng, count, regions):
    """About a third of the pairs are listed, and the first region has none."""
    is_listed = (rng.random((regions, regions)) < 0.4) & ~np.eye(regions, dtype=bool)
    is_listed[0] = False
    pairs = PairList(regions, *map(np.array, np.nonzero(is_listed)))
    listed = rng.random((count, len(pairs.rows)))
    return SparseMatrices(pairs, listed, *rng.random((2, count, regions)))
