"""Counts that one component's fit predicts, in the cells of its own table."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from popproj.arrays import Floats
from popproj.components.factors import Factors
from popproj.demography.risk import Denominator
from popproj.demography.transitions import transition_shares, years_at_risk
from popproj.sampling import random_stream
from popproj.tables.events import Events
from popproj.tables.grid import Grid, key_frame, product
from popproj.workflow.fitting import Fitted
from popproj.workflow.rate_quantiles import RateSample, sample_rates, with_age_bounds


@dataclass(frozen=True)
class PredictionJob:
    """`person_years` is the exposure table with its future rows, if there is one."""

    fitted: Fitted
    years: tuple[int, ...]
    person_years: Denominator | None
    is_transitions: bool


class Prediction(NamedTuple):
    counts: list[pl.DataFrame]
    rates: list[RateSample]


def predict_chunk(job: PredictionJob, trajectories: range) -> Prediction:
    fitted, events = job.fitted, job.fitted.events
    forecast = fitted.forecast(
        trajectories, job.years, events.year_starts if events else fitted.history.stock_date
    )
    frames = []
    if events is not None:
        if replicates := fitted.fitted(trajectories, replicate=True):
            frames += _counts(job, replicates, events, trajectories, job.is_transitions)
        labels = {**events.labels, "year": job.years}
        future = replace(
            events, labels=labels, exposure=None, interval=1, age_shift=forecast.age_shift
        )
        if job.person_years:
            future = replace(future, exposure=job.person_years.exposure(future))
        frames += _counts(job, forecast, future, trajectories, False)
    return Prediction(frames, sample_rates(fitted, forecast, trajectories, job.years))


def _counts(
    job: PredictionJob, factors: Factors, table: Events, trajectories: range, as_transitions: bool
) -> list[pl.DataFrame]:
    """Only the labels, exposure and interval of `table` are used."""
    labels = {"trajectory": tuple(trajectories), **table.labels}
    is_total = table.name == "internal_out"
    if is_total:
        regions = labels.pop("region")
        labels = (
            {name: labels.pop(name) for name in ("trajectory", "year")}
            | {"origin": regions, "destination": regions}
            | labels
        )
    if any(labels.get(name) != levels for name, levels in factors.labels.items()):
        return []
    if factors.kind == "count":
        exposure = np.array(float(table.interval))
    elif table.exposure is None:
        return []
    else:
        exposure = np.expand_dims(table.exposure, 2) if is_total else table.exposure
    if "origin" in labels:
        rates = product(factors.sides(labels["origin"])).along(labels)
        if as_transitions and factors.kind == "rate":
            rates = _as_transitions(rates, years_at_risk(table))
    else:
        rates = product(factors.grids).along(labels)
    means = np.broadcast_to(rates * exposure, [len(levels) for levels in labels.values()])
    stream = (job.fitted.seed, job.fitted.component, "counts", table.labels["year"][0])
    drawn = [
        random_stream(*stream, number).poisson(np.nan_to_num(own))
        for number, own in zip(trajectories, means, strict=True)
    ]
    grid = Grid(labels, np.where(np.isnan(means), np.nan, drawn))
    parts = (
        [grid.sum_to(labels.keys() - {other}) for other in ("destination", "origin")]
        if is_total
        else [grid]
    )
    return [_frame(part, job.fitted.component) for part in parts]


def _as_transitions(rates: Floats, years: Floats) -> Floats:
    """Transitions per person-year at risk, from [trajectory, year, origin, destination, ...]."""
    shares = transition_shares(np.moveaxis(rates * years, (2, 3), (-2, -1)))
    return np.moveaxis(shares, (-2, -1), (2, 3)) / years


def _frame(counts: Grid, component: str) -> pl.DataFrame:
    frame = with_age_bounds(key_frame(counts.labels)).with_columns(count=counts.values.ravel())
    if {"origin", "destination"} <= counts.labels.keys():
        frame = frame.filter(pl.col("origin") != pl.col("destination"))
    return frame.drop_nans("count").with_columns(component=pl.lit(component, pl.Enum([component])))
