"""The baseline forecasts: the last rates held constant, and the Hamilton-Perry method."""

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
    """Holds each cell's latest direct rate constant."""

    def fit(self, history: History, component: str, sampling: Sampling) -> ConstantFit:
        events = next(
            history.tables[name] for name in TABLES_OF[component] if name in history.tables
        )
        labels = {name: levels for name, levels in events.labels.items() if name != "year"}
        # One event in a tiny exposure would otherwise be an impossible rate.
        exposure = events.interval if events.exposure is None else np.maximum(events.exposure, 1)
        rates = Grid(labels, _last_known(events.counts / exposure))
        factors = [rates.to_frame()]
        if events.name == "internal_out":
            factors = _split_by_destination(rates, events, history.events("internal_in"))
        kind = "count" if events.exposure is None else "rate"
        return ConstantFit(Forecast(factors, kind, events.age_shift))  # type: ignore[arg-type]


def _last_known(values: Floats) -> Floats:
    """The last known value along the first axis, or 0."""
    last = len(values) - 1 - np.isfinite(values)[::-1].argmax(axis=0)
    return np.asarray(np.nan_to_num(np.take_along_axis(values, last[None], axis=0)[0]))


def _split_by_destination(rates: Grid, leaving: Events, arriving: Events) -> list[pl.DataFrame]:
    """Turn out-migration rates into an origin factor and a destination factor.

    The destinations' attraction is fitted to the latest totals of departures and arrivals.
    """
    # Adding half a move to every cell gives every origin a possible destination.
    totals = (np.moveaxis(_last_known(table.counts), 0, -1) + 0.5 for table in (leaving, arriving))
    attraction = np.moveaxis(fit_attraction(*totals), -1, 0)
    others = attraction.sum(axis=0) - attraction
    return [
        Grid(rates.labels, ratio(rates.values, others)).rename(region="origin").to_frame(),
        Grid(rates.labels, attraction).rename(region="destination").to_frame(),
    ]


def hamilton_perry(stocks: Grid, base_year: int, years: tuple[int, ...]) -> Grid | None:
    """Project the population by Hamilton and Perry's cohort change ratios.

    Each cohort changes by its age's ratio in the five years before the base year. Children under
    five keep their ratio to women of 15 to 44. Years between the five-year steps are interpolated
    linearly.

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
        steps.append(projected)
    positions = (divmod((year - base_year) / _AGE_WIDTH, 1) for year in years)
    values = [
        (1 - share) * steps[int(step)] + share * steps[int(step) + 1] for step, share in positions
    ]
    return Grid({**stocks.labels, "year": years}, np.array(values))


def _source_cohorts(people: Floats) -> Floats:
    """Return the people who will be in each age group but the first, five years later."""
    return np.concatenate([people[..., :-2], people[..., -2:].sum(axis=-1, keepdims=True)], axis=-1)
