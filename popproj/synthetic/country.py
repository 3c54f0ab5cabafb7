"""The history of a country that does not exist, drawn from known and realistic rates."""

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
_AGE = np.arange(len(_AGES)) + 0.5
_SEX_SHARES = np.array([standards.GIRLS_SHARE, 1 - standards.GIRLS_SHARE])
_PUBLISHED_AGES = AgeGroups.regular(5, 85)
_MOTHERS_AGES = AgeGroups(tuple(range(15, 51, 5)))


def _by_region(*values: float) -> Floats:
    return np.array(values)[:, None, None]


_PEOPLE = _by_region(900_000, 450_000, 200_000, 40_000)
_TOTAL_FERTILITY = _by_region(1.55, 1.75, 1.85, 2.0)
_MEAN_AGE_OF_MOTHERS = _by_region(31, 29.5, 29, 28)
_RELATIVE_MORTALITY = _by_region(0.92, 1.0, 1.1, 1.05) * np.array([0.62, 1.0])[:, None]
_EMIGRATION = _by_region(0.009, 0.005, 0.003, 0.004)
_IMMIGRATION = _by_region(0.015, 0.007, 0.004, 0.004)
_AFFINITY = np.array([[0, 9, 4, 0.8], [20, 0, 5, 1.5], [24, 11, 0, 0.5], [22, 18, 3, 0]]) / 1000
# Young adults move most, and take their small children along.
_MOVING = (
    0.25 + 0.8 * np.exp(-_AGE / 8) + 6.5 * np.exp(-(_AGE - 20) / 11 - np.exp(-(_AGE - 20) / 3))
)
_LURE_FOR_THE_YOUNG = 1 + _by_region(0.5, -0.1, -0.3, -0.3) * np.exp(-(((_AGE - 22) / 6) ** 2))


@dataclass(frozen=True)
class Country:
    """`tables` are inputs by name. `rates` are the true ones of each year before the base year."""

    tables: dict[str, pl.DataFrame]
    rates: dict[int, Rates]


@cache
def synthetic_country(seed: int = 1) -> Country:
    rng = np.random.default_rng(seed)
    years = tuple(range(FIRST_YEAR, BASE_YEAR))
    rates = {
        year: _rates(year - FIRST_YEAR, shocks)
        for year, shocks in zip(years, _shocks(rng, len(years)), strict=True)
    }
    stocks = [_first_population()]
    means: dict[str, list[Floats]] = {}
    for own in rates.values():
        expected = follow_cohorts(stocks[-1], HalfStepRates(own, own), _SEX_SHARES, 1)
        stocks.append(expected.account().population)
        exposure, moves = expected.exposure[0], own.moves
        for name, events in {
            "births": (own.fertility[0] * exposure).sum(axis=1),
            "deaths": own.mortality[0] * exposure,
            "immigration": own.arrivals[0],
            "emigration": own.emigration[0] * exposure,
            "internal_migration": (moves.origin[0] * exposure)[:, None]
            * moves.pair[0, :, :, None, None]
            * moves.destination,
        }.items():
            means.setdefault(name, []).append(events)
    population = _published(np.concatenate(stocks), (*years, BASE_YEAR), "population")
    tables = {"population": population.with_columns(pl.col("count").round().cast(pl.Int64))}
    for name, events in means.items():
        table = _published(np.array(events), years, name)
        tables[name] = table.with_columns(count=rng.poisson(table["count"].to_numpy()))
    return Country(tables, rates)


def _first_population() -> Floats:
    """A lifetime at the first year's rates gives each region the ages that they imply."""
    rates = _rates(0, np.zeros((5, 1, 1, 1)))
    people = (_PEOPLE * standards.SURVIVORS[: len(_AGES)] * np.ones((len(SEXES), 1)))[None]
    for _ in range(60):
        people = people * _PEOPLE / people.sum(axis=(2, 3), keepdims=True)
        people = (
            follow_cohorts(people, HalfStepRates(rates, rates), _SEX_SHARES, 1).account().population
        )
    return people


def _shocks(rng: np.random.Generator, years: int) -> Floats:
    """[year, component, region, 1, 1]: fading shocks, mostly national, in standard deviations."""
    shocks = rng.standard_normal((years, 5, 1, 1, 1)) + 0.5 * rng.standard_normal(
        (years, 5, len(REGIONS), 1, 1)
    )
    for year in range(1, years):
        shocks[year] += 0.8 * shocks[year - 1]
    return shocks


def _rates(elapsed: int, shocks: Floats) -> Rates:
    births, deaths, departures, arrivals, moves = np.exp(
        shocks * np.array([0.02, 0.01, 0.06, 0.08, 0.03])[:, None, None, None]
    )
    schedule = np.exp(-0.5 * ((_AGE - _MEAN_AGE_OF_MOTHERS - 0.08 * elapsed) / 5.5) ** 2) * (
        abs(_AGE - 32.5) < 17.5
    )
    schedule = schedule / schedule.sum(axis=-1, keepdims=True) * np.array([1, 0])[:, None]
    improvement = np.exp(-elapsed * np.interp(_AGE, [0, 70, 100], [0.03, 0.018, 0.004]))
    # The sexes' and regions' death rates converge at the oldest ages.
    relative = _RELATIVE_MORTALITY ** np.interp(_AGE, [0, 20, 70, 100], [0.4, 1.4, 1.2, 0.3])
    newcomers = _MOVING * standards.SURVIVORS[: len(_AGES)] * np.exp(-_AGE / 60)

    def cells(values: Floats) -> Floats:
        return np.broadcast_to(values, (1, len(REGIONS), len(SEXES), len(_AGES))).copy()

    return Rates(
        fertility=cells(_TOTAL_FERTILITY * births * schedule),
        mortality=cells(standards.MORTALITY[: len(_AGES)] * improvement * relative * deaths),
        emigration=cells(_EMIGRATION * _MOVING * departures),
        admission=cells(np.zeros(1)),
        arrivals=cells(_PEOPLE * _IMMIGRATION * arrivals * newcomers / newcomers.sum() / 2),
        moves=Moves(cells(_MOVING * moves), _AFFINITY[None], cells(_LURE_FOR_THE_YOUNG)),
    )


def _published(counts: Floats, years: tuple[int, ...], name: str) -> pl.DataFrame:
    """In five-year age groups, as an office might publish them."""
    groups = _MOTHERS_AGES if name == "births" else _PUBLISHED_AGES
    places = ("origin", "destination") if name == "internal_migration" else ("region",)
    sexes = {} if name == "births" else {"sex": SEXES}
    labels = {"year": years, **dict.fromkeys(places, REGIONS), **sexes, "age": groups.labels}
    frame = Grid(labels, counts @ overlap(groups.edges)[:, : len(_AGES)].T).to_frame("count")
    if name == "internal_migration":
        frame = frame.filter(pl.col("origin") != pl.col("destination"))
    return frame.select(pl.col(*places, *sexes, "age").cast(pl.String), "year", "count")
