"""Sums up each area's ages over the trajectories, for its pyramids and its share of old people."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from popproj.numerics.arrays import Floats, ratio, sorted_quantiles
from popproj.store.layout import ALL_REGIONS
from popproj.store.population_sums import sum_population
from popproj.store.results import Results
from popproj.tables.grid import Labels, key_frame
from popproj.tables.result_schemas import QUANTILES

OLD_AGE, _AGE_WIDTH = 65, 5
_QUANTILES = ("q10", "median", "q90")


class AgeStructure(NamedTuple):
    """Medians and 80% intervals for each area and stored year.

    `pyramids` has the people by sex and five-year group, with the base year's as `observed`.
    `old_shares` has the percentage who are 65 or older, which is null where there is nobody.
    """

    pyramids: pl.DataFrame
    old_shares: pl.DataFrame


def summarise_ages(results: Results) -> AgeStructure:
    pyramids, old_shares = [], []
    for labels, people in _list_areas(results):
        by_age = people.sum(axis=2)
        old = by_age[:, :, np.array(labels["age"]) >= OLD_AGE].sum(axis=2)
        shares = 100 * ratio(old, by_age.sum(axis=2), np.nan)
        old_shares.append(_find_quantiles({key: labels[key] for key in ("area", "year")}, shares))
        pyramids.append(_find_quantiles(labels, people))
    base = pl.col("median").first().over("area", "sex", "age")
    return AgeStructure(pl.concat(pyramids).with_columns(observed=base), pl.concat(old_shares))


def _list_areas(results: Results) -> Iterator[tuple[Labels, Floats]]:
    """Yield a few regions at a time, and then the country: [area, year, sex, age, trajectory]."""
    country = np.zeros(1)
    for labels, people in sum_population(results, _AGE_WIDTH):
        cells = {name: levels for name, levels in labels.items() if name != "region"}
        country = country + people.sum(axis=0, keepdims=True)
        yield {"area": labels["region"], **cells}, people
    yield {"area": (ALL_REGIONS,), **cells}, country


def _find_quantiles(labels: Labels, values: Floats) -> pl.DataFrame:
    """The quantiles over the last axis. They are null if any trajectory is NaN."""
    ordered = np.sort(values.reshape(-1, values.shape[-1]), axis=1)
    quantiles = sorted_quantiles(ordered, [QUANTILES[name] for name in _QUANTILES])
    quantiles[:, np.isnan(ordered[:, -1])] = np.nan
    keys = key_frame(labels).with_columns(pl.col(pl.Enum).cast(pl.String))
    return keys.with_columns(**dict(zip(_QUANTILES, quantiles, strict=True))).fill_nan(None)
