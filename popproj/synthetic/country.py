"""Simulates the demographic history of a synthetic country from known, realistic rates."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

from popproj.demography import standards
from popproj.engine.cohorts import follow_cohorts
from popproj.engine.rates import HalfStepRates, Moves, Rates
from popproj.numerics.arrays import Floats
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import Grid
from popproj.tables.schemas import SEXES

REGIONS = ("Capital", "Coast", "Highlands", "Islands")
FIRST_YEAR, BASE_YEAR = 2013, 2025

_AGES = AgeGroups.regular(1, 100)
_MID_AGE = np.arange(len(_AGES)) + 0.5
_SEX_SHARES = np.array([standards.GIRLS_SHARE, 1 - standards.GIRLS_SHARE])
_PUBLISHED_AGES = AgeGroups.regular(5, 85)
_MOTHERS_AGES = AgeGroups(tuple(range(15, 51, 5)))


def _by_region(*values: float) -> Floats:
    """Shape one value for each region as [region, 1, 1], to broadcast over sex and age."""
    return np.array(values)[:, None, None]


_POPULATION = _by_region(900_000, 450_000, 200_000, 40_000)
_TOTAL_FERTILITY = _by_region(1.55, 1.75, 1.85, 2.0)
_MEAN_AGE_OF_MOTHERS = _by_region(31, 29.5, 29, 28)
_RELATIVE_MORTALITY = _by_region(0.92, 1.0, 1.1, 1.05) * np.array([0.62, 1.0])[:, None]
_EMIGRATION = _by_region(0.009, 0.005, 0.003, 0.004)
_IMMIGRATION = _by_region(0.015, 0.007, 0.004, 0.004)
_AFFINITY = np.array([[0, 9, 4, 0.8], [20, 0, 5, 1.5], [24, 11, 0, 0.5], [22, 18, 3, 0]]) / 1000
# Young adults move most, and take their small children along.
_MOBILITY = (
    0.25
    + 0.8 * np.exp(-_MID_AGE / 8)
    + 6.5 * np.exp(-(_MID_AGE - 20) / 11 - np.exp(-(_MID_AGE - 20) / 3))
)
_ATTRACTION_BY_AGE = 1 + _by_region(0.5, -0.1, -0.3, -0.3) * np.exp(-(((_MID_AGE - 22) / 6) ** 2))


@dataclass(frozen=True)
class Country:
    """A synthetic country's input tables and the true rates behind them.

    `tables` are keyed by their names in `[data]`. `rates` has each year before the base year.
    """

    tables: dict[str, pl.DataFrame]
    rates: dict[int, Rates]


@cache
def synthetic_country(seed: int = 1) -> Country:
    """Simulate the country from `FIRST_YEAR` to `BASE_YEAR`.

    Populations are expected values, rounded. Events are Poisson draws around theirs.
    """
    rng = np.random.default_rng(seed)
    years = tuple(range(FIRST_YEAR, BASE_YEAR))
    rates = {
        year: _true_rates(year - FIRST_YEAR, shocks)
        for year, shocks in zip(years, _draw_shocks(rng, len(years)), strict=True)
    }
    stocks = [_initial_population()]
    means: dict[str, list[Floats]] = {}
    for year_rates in rates.values():
        expected = follow_cohorts(stocks[-1], HalfStepRates(year_rates, year_rates), _SEX_SHARES, 1)
        stocks.append(expected.account().population)
        exposure, moves = expected.exposure[0], year_rates.moves
        for name, events in {
            "births": (year_rates.fertility[0] * exposure).sum(axis=1),
            "deaths": year_rates.mortality[0] * exposure,
            "immigration": year_rates.arrivals[0],
            "emigration": year_rates.emigration[0] * exposure,
            "internal_migration": (moves.origin[0] * exposure)[:, None]
            * moves.pair[0, :, :, None, None]
            * moves.destination,
        }.items():
            means.setdefault(name, []).append(events)
    population = _tabulate(np.concatenate(stocks), (*years, BASE_YEAR), "population")
    tables = {"population": population.with_columns(pl.col("count").round().cast(pl.Int64))}
    for name, events in means.items():
        table = _tabulate(np.array(events), years, name)
        tables[name] = table.with_columns(count=rng.poisson(table["count"].to_numpy()))
    return Country(tables, rates)


def _initial_population() -> Floats:
    """Build the first population, with the age structure that the first year's rates imply.

    The rates are applied for 60 years, and each region is scaled back to its size before each.
    """
    rates = _true_rates(0, np.zeros((5, 1, 1, 1)))
    people = (_POPULATION * standards.SURVIVORS[: len(_AGES)] * np.ones((len(SEXES), 1)))[None]
    for _ in range(60):
        people = people * _POPULATION / people.sum(axis=(2, 3), keepdims=True)
        people = (
            follow_cohorts(people, HalfStepRates(rates, rates), _SEX_SHARES, 1).account().population
        )
    return people


def _draw_shocks(rng: np.random.Generator, years: int) -> Floats:
    """Draw autoregressive shocks to the log rates, which are mostly national.

    The axes are [year, component, region, 1, 1]. The unit is the sd of a national innovation.
    """
    shocks = rng.standard_normal((years, 5, 1, 1, 1)) + 0.5 * rng.standard_normal(
        (years, 5, len(REGIONS), 1, 1)
    )
    for year in range(1, years):
        shocks[year] += 0.8 * shocks[year - 1]
    return shocks


def _true_rates(elapsed: int, shocks: Floats) -> Rates:
    """Compute the rates `elapsed` years after the first, given that year's shocks."""
    fertility_shock, mortality_shock, emigration_shock, immigration_shock, move_shock = np.exp(
        shocks * np.array([0.02, 0.01, 0.06, 0.08, 0.03])[:, None, None, None]
    )
    schedule = np.exp(-0.5 * ((_MID_AGE - _MEAN_AGE_OF_MOTHERS - 0.08 * elapsed) / 5.5) ** 2) * (
        abs(_MID_AGE - 32.5) < 17.5
    )
    schedule = schedule / schedule.sum(axis=-1, keepdims=True) * np.array([1, 0])[:, None]
    improvement = np.exp(-elapsed * np.interp(_MID_AGE, [0, 70, 100], [0.03, 0.018, 0.004]))
    # The sexes' and regions' death rates converge at the oldest ages.
    relative_mortality = _RELATIVE_MORTALITY ** np.interp(
        _MID_AGE, [0, 20, 70, 100], [0.4, 1.4, 1.2, 0.3]
    )
    immigrant_ages = _MOBILITY * standards.SURVIVORS[: len(_AGES)] * np.exp(-_MID_AGE / 60)

    def to_cells(values: Floats) -> Floats:
        return np.broadcast_to(values, (1, len(REGIONS), len(SEXES), len(_AGES))).copy()

    return Rates(
        fertility=to_cells(_TOTAL_FERTILITY * fertility_shock * schedule),
        mortality=to_cells(
            standards.MORTALITY[: len(_AGES)] * improvement * relative_mortality * mortality_shock
        ),
        emigration=to_cells(_EMIGRATION * _MOBILITY * emigration_shock),
        admission=to_cells(np.zeros(1)),
        arrivals=to_cells(
            _POPULATION
            * _IMMIGRATION
            * immigration_shock
            * immigrant_ages
            / immigrant_ages.sum()
            / 2
        ),
        moves=Moves(
            to_cells(_MOBILITY * move_shock),
            _AFFINITY[None],
            to_cells(_ATTRACTION_BY_AGE),
        ),
    )


def _tabulate(counts: Floats, years: tuple[int, ...], name: str) -> pl.DataFrame:
    """Tabulate counts in five-year age groups, as a statistical office might publish them."""
    groups = _MOTHERS_AGES if name == "births" else _PUBLISHED_AGES
    places = ("origin", "destination") if name == "internal_migration" else ("region",)
    sexes = {} if name == "births" else {"sex": SEXES}
    labels = {"year": years, **dict.fromkeys(places, REGIONS), **sexes, "age": groups.labels}
    frame = Grid(labels, counts @ overlap(groups.edges)[:, : len(_AGES)].T).to_frame("count")
    if name == "internal_migration":
        frame = frame.filter(pl.col("origin") != pl.col("destination"))
    return frame.select(pl.col(*places, *sexes, "age").cast(pl.String), "year", "count")
