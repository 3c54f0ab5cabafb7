"""Builds the `held_out` table: a row for each figure forecast, at each level of aggregation."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from popproj.evaluation.scores import naive_error, score
from popproj.evaluation.targets import BacktestTarget
from popproj.forecasting.rate_quantiles import add_age_bounds
from popproj.numerics.arrays import Floats
from popproj.tables.grid import Grid, key_frame

_LEVELS = {
    "cell": ("region", "destination", "sex", "age"),
    "region": ("region",),
    "age": ("sex", "age"),
    "total": (),
}


def score_target(
    target: BacktestTarget,
    draws: Grid,
    base_year: int,
    years: tuple[int, ...],
    rng: np.random.Generator,
) -> Iterator[pl.DataFrame]:
    """Score the draws of one target, and yield a frame for each level of aggregation.

    A total leaves out the cells that were not observed, in the forecast as in the observation.
    """
    observed = target.observed.select("year", years)
    is_known = np.isfinite(observed.values)
    known = Grid(observed.labels, np.nan_to_num(observed.values))
    forecast = draws.select("year", years).values * is_known
    draws = Grid({"trajectory": draws.labels["trajectory"], **observed.labels}, forecast)
    past_years = [
        year for year in target.observed.labels["year"] if target.horizon(year, base_year) < 1
    ]
    past = target.observed.select("year", past_years)
    past = Grid(past.labels, np.where(is_known.any(axis=0), past.values, 0))
    for level, dimensions in _list_aggregation_levels(observed):
        truth = known.sum_to(["year", *dimensions])
        scores = score(
            draws.sum_to(["trajectory", *truth.labels]).values.reshape(len(forecast), -1),
            truth.values.ravel(),
            rng,
        )
        history: Floats = past.sum_to(truth.labels).values.reshape(
            len(past_years), truth.values[0].size
        )
        scale = naive_error(history, np.array(past_years), target.interval)
        has_cells = Grid(observed.labels, is_known).sum_to(truth.labels).values.ravel() > 0
        frame = key_frame(truth.labels).with_columns(
            level=pl.lit(level),
            base_year=base_year,
            horizon=pl.col("year") + target.horizon(0, base_year),
            observed=truth.values.ravel(),
            naive_error=pl.Series(np.tile(scale, len(years))).fill_nan(None),
            **scores,
        )
        yield add_age_bounds(frame.filter(has_cells))


def _list_aggregation_levels(observed: Grid) -> list[tuple[str, tuple[str, ...]]]:
    """List each distinct level with the dimensions that it keeps.

    Levels that keep the same dimensions of this target take the name of the coarsest.
    """
    if "destination" in observed.labels:
        return [("cell", _LEVELS["cell"])]
    by_dimensions = {
        tuple(name for name in dimensions if name in observed.labels): level
        for level, dimensions in _LEVELS.items()
    }
    return [(level, dimensions) for dimensions, level in by_dimensions.items()]
