"""The baseline forecasts: recent rates held constant, and the Hamilton-Perry method."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from popproj.components.contract import Forecast, Request
from popproj.demography.history import TABLES_OF, History
from popproj.demography.transitions import fit_attraction
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.sampling import Sampling
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_AGE_WIDTH = 5
_MOTHERS_GROUPS = slice(3, 9)


@dataclass(frozen=True)
class ConstantFit:
    """A fit that gives the same forecast for every request."""

    constant_forecast: Forecast

    def forecast(self, request: Request) -> Forecast:
        return self.constant_forecast


@dataclass(frozen=True)
class LastRates:
    """Holds each cell's direct rate constant, pooled over its latest so many `years`."""

    years: int = 1

    def fit(self, history: History, component: str, sampling: Sampling) -> ConstantFit:
        events = next(
            history.tables[name] for name in TABLES_OF[component] if name in history.tables
        )
        labels = {name: levels for name, levels in events.labels.items() if name != "year"}
        periods = math.ceil(self.years / events.interval)
        exposure = np.array(float(events.interval)) if events.exposure is None else events.exposure
        unknown = 0 * (events.counts + exposure)
        counts, exposure = (
            _sum_latest(cells + unknown, periods) for cells in (events.counts, exposure)
        )
        # One event in a tiny exposure would otherwise be an impossible rate.
        rates = Grid(labels, counts / np.maximum(exposure, 1))
        factors = [rates.to_frame()]
        if events.name == "internal_out":
            factors = _split_by_destination(rates, events, history.events("internal_in"), periods)
        kind = "count" if events.exposure is None else "rate"
        return ConstantFit(Forecast(factors, kind, events.age_shift))  # type: ignore[arg-type]


def _sum_latest(values: Floats, periods: int) -> Floats:
    """Add up the last so many known values along the first axis."""
    is_latest = np.isfinite(values)[::-1].cumsum(axis=0)[::-1] <= periods
    return np.asarray(np.nansum(values * is_latest, axis=0))


def _split_by_destination(
    rates: Grid, leaving: Events, arriving: Events, periods: int
) -> list[pl.DataFrame]:
    """Turn out-migration rates into an origin factor and a destination factor.

    The destinations' attraction is fitted to the latest totals of departures and arrivals.
    """
    # Adding half a move to every cell gives every origin a possible destination.
    totals = (
        np.moveaxis(_sum_latest(table.counts, periods), 0, -1) + 0.5
        for table in (leaving, arriving)
    )
    attraction = np.moveaxis(fit_attraction(*totals), -1, 0)
    others = attraction.sum(axis=0) - attraction
    return [
        Grid(rates.labels, ratio(rates.values, others)).rename(region="origin").to_frame(),
        Grid(rates.labels, attraction).rename(region="destination").to_frame(),
    ]


def hamilton_perry(
    stocks: Grid, base_year: int, years: tuple[int, ...], *, is_constrained: bool = False
) -> Grid | None:
    """Project the population by Hamilton and Perry's cohort change ratios.

    Each cohort changes by its age's ratio in the five years before the base year. Children under
    five keep their ratio to women of 15 to 44. Years between the five-year steps are interpolated
    linearly. If it `is_constrained`, each step is scaled to the regions' extrapolated totals.

    The result is [year, region, sex, five-year group]. It is None unless the populations of the
    base year and of five years earlier are known in five-year groups.
    """
    groups = AgeGroups.from_labels(stocks.labels["age"])
    is_regular = groups == AgeGroups.regular(_AGE_WIDTH, groups.lower[-1]) and len(groups) > 10
    if not is_regular or base_year - _AGE_WIDTH not in stocks.labels["year"]:
        return None
    earlier, base = stocks.select("year", [base_year - _AGE_WIDTH, base_year]).values
    if np.isnan(earlier).any():
        return None
    change_ratios = ratio(base[..., 1:], _source_cohorts(earlier), 1.0)
    child_woman_ratios = ratio(
        base[..., :1], base[:, :1, _MOTHERS_GROUPS].sum(axis=-1, keepdims=True)
    )
    steps = [base]
    while _AGE_WIDTH * (len(steps) - 1) <= max(years) - base_year:
        projected = np.concatenate(
            [child_woman_ratios, change_ratios * _source_cohorts(steps[-1])], axis=-1
        )
        projected[..., :1] *= projected[:, :1, _MOTHERS_GROUPS].sum(axis=-1, keepdims=True)
        if is_constrained:
            totals = _extrapolate_totals(stocks, base_year, _AGE_WIDTH * len(steps))
            projected *= ratio(totals, projected.sum(axis=(1, 2)))[:, None, None]
        steps.append(projected)
    positions = (divmod((year - base_year) / _AGE_WIDTH, 1) for year in years)
    values = [
        (1 - share) * steps[int(step)] + share * steps[int(step) + 1] for step, share in positions
    ]
    return Grid({**stocks.labels, "year": years}, np.array(values))


def _extrapolate_totals(stocks: Grid, base_year: int, years: int) -> Floats:
    """Each region's total so many years on. Growth goes on in a line, and decline at its rate.

    The change is that of the last ten years, or of five if those are not known.
    """
    totals = dict(zip(stocks.labels["year"], stocks.values.sum(axis=(2, 3)), strict=True))
    span = 10 if np.isfinite(totals.get(base_year - 10, np.nan)).all() else _AGE_WIDTH
    then, now = totals[base_year - span], totals[base_year]
    declining = now * ratio(now, then) ** (years / span)
    return np.asarray(np.where(now >= then, now + (now - then) * years / span, declining))


def _source_cohorts(people: Floats) -> Floats:
    """Return the people who will be in each age group but the first, five years later."""
    return np.concatenate([people[..., :-2], people[..., -2:].sum(axis=-1, keepdims=True)], axis=-1)
