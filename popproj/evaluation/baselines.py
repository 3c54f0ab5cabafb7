"""What a forecaster has to beat: the last rates held constant, and Hamilton and Perry's ratios."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from popproj.components.contract import Forecast, Request
from popproj.demography.history import TABLES_OF, History
from popproj.demography.transitions import attraction_for
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.sampling import Sampling
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_WIDTH = 5
_MOTHERS = slice(3, 9)


@dataclass(frozen=True)
class Constant:
    answer: Forecast

    def forecast(self, request: Request) -> Forecast:
        return self.answer


@dataclass(frozen=True)
class LastRates:
    """Each cell's latest direct rate, for ever."""

    def fit(self, history: History, component: str, sampling: Sampling) -> Constant:
        events = next(
            history.tables[name] for name in TABLES_OF[component] if name in history.tables
        )
        labels = {name: levels for name, levels in events.labels.items() if name != "year"}
        # One event in a sliver of a person-year would otherwise be an impossible rate.
        exposure = events.interval if events.exposure is None else np.maximum(events.exposure, 1)
        rates = Grid(labels, _latest(events.counts / exposure))
        factors = [rates.to_frame()]
        if events.name == "internal_out":
            factors = _by_destination(rates, events, history.events("internal_in"))
        kind = "count" if events.exposure is None else "rate"
        return Constant(Forecast(factors, kind, events.age_shift))  # type: ignore[arg-type]


def _latest(values: Floats) -> Floats:
    """The last known value along the first axis, or 0."""
    last = len(values) - 1 - np.isfinite(values)[::-1].argmax(axis=0)
    return np.asarray(np.nan_to_num(np.take_along_axis(values, last[None], axis=0)[0]))


def _by_destination(rates: Grid, leaving: Events, arriving: Events) -> list[pl.DataFrame]:
    # Half a move in every cell leaves nobody without a place to go.
    totals = (np.moveaxis(_latest(table.counts), 0, -1) + 0.5 for table in (leaving, arriving))
    attraction = np.moveaxis(attraction_for(*totals), -1, 0)
    others = attraction.sum(axis=0) - attraction
    return [
        Grid(rates.labels, ratio(rates.values, others)).rename(region="origin").to_frame(),
        Grid(rates.labels, attraction).rename(region="destination").to_frame(),
    ]


def hamilton_perry(stocks: Grid, base_year: int, years: tuple[int, ...]) -> Grid | None:
    """[year, region, sex, five-year group], with straight lines between the five-year steps.

    Each cohort changes by its ratio of the five years before the base, and children under five
    follow women of 15 to 44. None without both stocks in five-year groups.
    """
    groups = AgeGroups.from_labels(stocks.labels["age"])
    is_regular = groups == AgeGroups.regular(_WIDTH, groups.lower[-1]) and len(groups) > 10
    if not is_regular or base_year - _WIDTH not in stocks.labels["year"]:
        return None
    earlier, base = stocks.select("year", [base_year - _WIDTH, base_year]).values
    if np.isnan(earlier).any():
        return None
    change = ratio(base[..., 1:], _next_group(earlier), 1.0)
    children = ratio(base[..., :1], base[:, :1, _MOTHERS].sum(axis=-1, keepdims=True))
    steps = [base]
    while _WIDTH * (len(steps) - 1) <= max(years) - base_year:
        older = np.concatenate([children, change * _next_group(steps[-1])], axis=-1)
        older[..., :1] *= older[:, :1, _MOTHERS].sum(axis=-1, keepdims=True)
        steps.append(older)
    places = (divmod((year - base_year) / _WIDTH, 1) for year in years)
    values = [
        (1 - share) * steps[int(step)] + share * steps[int(step) + 1] for step, share in places
    ]
    return Grid({**stocks.labels, "year": years}, np.array(values))


def _next_group(people: Floats) -> Floats:
    """Those who will fill each group but the first."""
    return np.concatenate([people[..., :-2], people[..., -2:].sum(axis=-1, keepdims=True)], axis=-1)
