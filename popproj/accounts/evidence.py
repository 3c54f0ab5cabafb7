"""Puts the recorded stocks and events on the account's years and cohorts."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import floor
from typing import NamedTuple

import numpy as np

from popproj.accounts.cohorts import (
    COHORTS,
    MOBILITY,
    MORTALITY,
    AccountYears,
    counts_by_region,
    event_membership,
    membership,
    merge_oldest_groups,
    share_among_cohorts,
)
from popproj.accounts.gross_flows import RecordedCells
from popproj.demography.flow_tables import sum_by_pair
from popproj.demography.graduation import graduate
from popproj.demography.history import INTERNATIONAL, History
from popproj.demography.recording import common_unit
from popproj.demography.stocks import Stock
from popproj.numerics.arrays import Booleans, Floats, fill_years, interpolation_weights, ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.events import Events
from popproj.tables.grid import Grid

# Recent years say most about the flows to come. Whether a bias lasts shows only over a longer time,
# which is affordable if the stocks have few groups.
RECENT_YEARS, _MOST_YEARS, _MOST_COUNTS = 15, 30, 700
_FEWEST_YEARS, _LONGEST_GAP = 5, 40
# A region's stock or flow counts as known if over this share of it is in cells that are not blank.
_KNOWN_SHARE = 0.95
_ALL_AGES = AgeGroups((0, AGE_LIMIT))
_PLACES = {"internal_in": "destination", "internal_out": "origin"}


@dataclass(frozen=True)
class Evidence:
    """All that the account is made from, up to the base date.

    The tables of `history` have been split by a schedule where they lack the ages or sexes that
    `lacking` names. `totals`, [year, region], are stocks without ages. With `is_mixed`, immigration
    and emigration include the moves between regions. `girls_share` is None if no table gives it.
    `since` is the first year of the migration tables' present definitions.
    """

    history: History
    stocks: Sequence[Stock]
    totals: Grid | None = None
    lacking: Mapping[str, Collection[str]] = field(default_factory=dict)
    is_mixed: bool = False
    girls_share: float | None = None
    since: int = 0


class RecordedFlow(NamedTuple):
    """A table's counts for each region, as [year, region, sex or 1, group].

    A coarse table is rebuilt in the stocks' detail, and keeps only the totals of its `cells`.
    """

    events: Events
    counts: Floats
    lacking: Collection[str]
    is_coarse: bool

    def by_cohort(self, people: Floats) -> tuple[Floats, RecordedCells]:
        """Share the counts among the cohorts of `people`, and say which totals were recorded."""
        name, edges = self.events.name, self.events.age_edges
        shape = MORTALITY if name == "deaths" else MOBILITY
        counts, known = share_among_cohorts(
            self.counts, edges, people * shape, extends=name != "immigration"
        )
        starts = np.zeros(1, dtype=int)
        if "age" not in self.lacking:
            within = event_membership(merge_oldest_groups(self.counts, edges)[1])
            starts = np.unique([0, *(within[1:] > 0).argmax(axis=1)])
        has_sexes = "sex" in self.events.labels and "sex" not in self.lacking
        return counts, RecordedCells(starts, has_sexes, known > _KNOWN_SHARE)


@dataclass(frozen=True)
class AnnualEvidence:
    """The evidence in the account's years.

    `stocks` have no blanks, and their times count from the first year. `guess` has annual stocks by
    single age, interpolated. `has_stocks`, [year, region], is false where blanks were filled.
    `ages` are the finest groups that successive stocks share, and `unit` is their rounding.
    """

    years: AccountYears
    stocks: list[Stock]
    guess: Floats
    has_stocks: Booleans
    ages: AgeGroups
    unit: int
    births: Floats
    flows: dict[str, RecordedFlow]

    @classmethod
    def of(cls, evidence: Evidence) -> "AnnualEvidence | None":
        """Select and arrange the evidence. None if there are no two stocks to compare."""
        history = evidence.history
        by_age = [_as_account_ages(stock) for stock in evidence.stocks]
        by_age = [stock for stock in by_age if len(stock.ages) > 2 and stock.ages.lower[0] == 0]
        if not by_age or by_age[-1].time != history.base_year:
            return None
        times = sorted({*(stock.time for stock in by_age), *_years_of(evidence.totals)})
        if (start := _choose_start(times, evidence, len(by_age[-1].ages))) is None:
            return None
        years = AccountYears(tuple(range(floor(start), history.base_year)), history.stock_date)
        by_age = [
            stock._replace(time=stock.time - years.labels[0])
            for stock in by_age
            if stock.time >= start
        ]
        counts = np.concatenate([stock.people.ravel() for stock in by_age])
        by_age, has_stocks = _fill_blanks(by_age, len(years.labels))
        guess = _interpolate(by_age, np.arange(len(years.labels) + 1.0))
        totals, guess = _totals_as_stocks(evidence.totals, years, by_age, guess)
        ages = min((stock.ages for stock in by_age[-2:]), key=len)
        births = np.full(has_stocks.shape, np.nan)
        if table := history.tables.get("births"):
            births = years.annual(table, _births_by_region(table))
        return cls(
            years,
            sorted([*by_age, *totals], key=lambda stock: stock.time),
            guess,
            has_stocks,
            ages,
            common_unit(counts[np.isfinite(counts)]),
            births,
            _record_flows(evidence, years, ages),
        )

    def is_free(self, flow: str) -> bool:
        """Whether a flow is fitted to the stocks, because it has no table or a coarse one."""
        return flow not in self.flows or self.flows[flow].is_coarse

    @property
    def lacks_deaths(self) -> bool:
        return self.is_free("deaths") or bool(np.isnan(self.flows["deaths"].counts).any())

    @property
    def rounding_variance(self) -> float:
        """The variance that rounding adds to one count of a stock."""
        return (self.unit**2 - 1) / 12

    @property
    def is_annual(self) -> bool:
        """Whether every year has a stock by age."""
        return sum(len(stock.ages) > 1 for stock in self.stocks) == len(self.guess)

    @cached_property
    def pairs(self) -> Floats | None:
        """The recorded moves of all ages, [year, origin, destination], if there are any."""
        flow = self.flows.get("internal_out")
        if flow is None or "destination" not in flow.events.labels:
            return None
        counts = sum_by_pair(flow.events.counts)
        return np.nan_to_num(fill_years(self.years.annual(flow.events, counts)))

    @property
    def spans(self) -> list[int]:
        """The year, counted from the first, in which each span between stocks starts."""
        starts = {0, *(round(stock.time) for stock in self.stocks)}
        return sorted(starts - {len(self.years.labels)})


def extend_by_totals(population: Grid, totals: Grid) -> Grid:
    """Add the recent years that have totals and come before any stock by age.

    They get the first stock's ages, until the account has followed its cohorts back.
    """
    first, last = population.labels["year"][0], population.labels["year"][-1]
    years = [year for year in _years_of(totals) if last - RECENT_YEARS <= year < first]
    if not years:
        return population
    counted = population.sum_to(["year", "region"]).values[0]
    if first in totals.labels["year"]:
        linked = totals.select("year", [first]).values[0]
        counted = np.where(np.isnan(linked), counted, linked)
    sizes = ratio(totals.select("year", years).values, counted, np.nan)
    earlier = sizes.reshape(len(years), len(counted), *[1] * (population.values.ndim - 2))
    labels = {**population.labels, "year": (*years, *population.labels["year"])}
    return Grid(labels, np.concatenate([earlier * population.values[0], population.values]))


def _years_of(totals: Grid | None) -> list[int]:
    if totals is None:
        return []
    years = zip(totals.labels["year"], totals.values, strict=True)
    return [year for year, counts in years if np.isfinite(counts).any()]


def _choose_start(times: list[float], evidence: Evidence, groups: int) -> float | None:
    """The time of the account's first stock, if there is one before the base year's.

    It is not before the migration tables start, if they cover enough years to learn from.
    """
    history, base = evidence.history, evidence.history.base_year
    years = RECENT_YEARS
    if all(name in history.tables and not evidence.lacking.get(name) for name in INTERNATIONAL):
        years = min(max(_MOST_COUNTS // groups, years), _MOST_YEARS)
    earlier = [time for time in times if base - _LONGEST_GAP <= time <= base - 0.5]
    starts = [
        events.times[0] - events.interval / 2 - history.stock_date - 0.5
        for name, events in history.tables.items()
        if name not in ("births", "deaths")
    ]
    first = max([base - years - 0.5, *(at for at in starts if at <= base - _FEWEST_YEARS)])
    return next((time for time in earlier if time >= first), earlier[-1] if earlier else None)


def _as_account_ages(stock: Stock) -> Stock:
    """Merge the oldest groups. The last is taken as open, since people reach no later one."""
    people, edges = merge_oldest_groups(stock.people, np.array(stock.ages.edges))
    return Stock(stock.time, AgeGroups((*edges[:-1].tolist(), AGE_LIMIT)), people)


def _interpolate(stocks: Sequence[Stock], times: Floats) -> Floats:
    """Graduate the stocks, and interpolate each age to these times."""
    singles = [graduate(stock.people, stock.ages) @ overlap(COHORTS.edges).T for stock in stocks]
    known = [stock.time for stock in stocks]
    weights = interpolation_weights(times, known)
    return np.tensordot(weights.T, np.array(singles), 1)


def _fill_blanks(stocks: list[Stock], years: int) -> tuple[list[Stock], Booleans]:
    """Fill each blank from the next stock.

    Also marks each [year, region] whose stocks were nearly all known.
    """
    filled, has_stocks = list(stocks), np.ones((years, len(stocks[0].people)), dtype=bool)
    for index in reversed(range(len(stocks) - 1)):
        stock, is_blank = stocks[index], np.isnan(stocks[index].people)
        if is_blank.any():
            later = _interpolate(filled[index + 1 : index + 2], np.zeros(1))[0]
            people = np.where(is_blank, later @ membership(stock.ages.edges).T, stock.people)
            filled[index] = stock._replace(people=people)
            known = ratio(np.nansum(stock.people, axis=(1, 2)), people.sum(axis=(1, 2)), 1.0)
            span = slice(
                round(stocks[index - 1].time) if index else 0, round(stocks[index + 1].time)
            )
            has_stocks[span] &= known > _KNOWN_SHARE
    return filled, has_stocks


def _totals_as_stocks(
    totals: Grid | None, years: AccountYears, by_age: list[Stock], guess: Floats
) -> tuple[list[Stock], Floats]:
    """Turn the totals of years without ages into stocks by sex, and scale the guess to them.

    Totals are often revised apart from the stocks by age, so they are linked to those.
    """
    if totals is None:
        return [], guess
    guessed = guess.sum(axis=(2, 3))
    given = np.full(guessed.shape, np.nan)
    for year, counts in zip(totals.labels["year"], totals.values, strict=True):
        if year >= years.labels[0]:
            given[year - years.labels[0]] = counts
    has_ages = np.isin(np.arange(len(guess)), [round(stock.time) for stock in by_age])[:, None]
    links = _interpolate_years(np.where(has_ages, ratio(guessed, given, np.nan), np.nan))
    factors = np.where(has_ages, 1, ratio(given * links, guessed, np.nan))
    guess = guess * _interpolate_years(factors)[..., None, None]
    times = np.flatnonzero(np.isfinite(given).any(axis=1) & ~has_ages[:, 0])
    return [
        Stock(float(time), _ALL_AGES, guess[time].sum(axis=-1, keepdims=True)) for time in times
    ], guess


def _interpolate_years(factors: Floats) -> Floats:
    """Fill the NaNs of [year, region] by straight lines, or with 1 if a region has no other."""
    years = np.arange(len(factors))
    return np.transpose(
        [
            np.interp(years, years[known], series[known]) if known.any() else np.ones(len(years))
            for series, known in zip(factors.T, np.isfinite(factors.T), strict=True)
        ]
    )


def _births_by_region(births: Events) -> Floats:
    """The births, [period, region]. A blank age takes its count from the nearest period."""
    counts = counts_by_region(births, "region")
    is_blank = np.isnan(counts).all(axis=(2, 3))
    return np.where(is_blank, np.nan, np.nansum(fill_years(counts), axis=(2, 3)))


def _record_flows(
    evidence: Evidence, years: AccountYears, ages: AgeGroups
) -> dict[str, RecordedFlow]:
    """Give deaths and each direction of migration that has a table."""
    flows = {}
    for name, events in evidence.history.tables.items():
        if name == "births":
            continue
        lacking = evidence.lacking.get(name, ())
        for flow, place in _PLACES.items() if name == "internal_migration" else [(name, "region")]:
            counts = years.annual(events, counts_by_region(events, place))
            # Only a table that is rebuilt can learn from the stocks since it ended.
            has_ended = name in INTERNATIONAL and bool(np.isnan(counts[-2:]).all())
            is_coarse = bool(lacking) or has_ended or _has_broad_groups(events, ages)
            flows[flow] = RecordedFlow(events, counts, lacking, is_coarse)
    return flows


def _has_broad_groups(events: Events, stock_ages: AgeGroups) -> bool:
    """Whether the stocks tell at least twice as many ages apart as the table does.

    Five-year groups suffice for deaths, and for periods of several years.
    """
    table, stocks = (
        sum(15 <= age < 65 for age in ages.lower) for ages in (events.ages, stock_ages)
    )
    if events.name == "deaths" or events.interval > 1:
        stocks = min(stocks, 9)
    return stocks >= max(2 * table, 1)
