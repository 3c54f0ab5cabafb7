"""Finds tables that are not in persons, such as a population in thousands."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import chdtr

from popproj.demography.history import History
from popproj.errors import listing
from popproj.inputs.plausibility.stock_counts import STOCK_AXES, find_rounding, is_lifelike
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid

# Crude rates per person-year: the lowest plausible, a typical one and the highest plausible.
# The highest leave room for sums over several years, which have a check of their own.
_CRUDE_RATES = {"births": (1e-3, 0.05, 2.0), "deaths": (2e-4, 0.009, 0.3)}
_CRUDE_MIGRATION = (0.0, 0.015, 1.0)
_CHILDBEARING_YEARS = 35
_IN_THOUSANDS = "If it is in thousands, set multiply = 1000"


def judge_units(stocks: Mapping[str, Grid], history: History) -> list[tuple[str, str]]:
    """Find the tables that are not in persons, and give each one's name with a message."""
    at_risk = "exposure" if "exposure" in stocks else "population"
    rates = {name: rate for name, events in history.tables.items() if (rate := _crude_rate(events))}
    limits = {name: _CRUDE_RATES.get(name, _CRUDE_MIGRATION) for name in rates}
    high = [name for name, rate in rates.items() if rate > limits[name][2]]
    low = [name for name, rate in rates.items() if rate < limits[name][0]]
    plausible = [name for name in rates if name in _CRUDE_RATES and name not in (*high, *low)]
    factor = np.median([rates[name] / limits[name][1] for name in high]) if high else 1

    findings = []
    if factor > 60 and not plausible:
        # A population may have a tenth of the typical rates, or four times them.
        unit = 1000 if factor < 4000 else 10 ** round(math.log10(factor))
        figures = listing([f"{rates[name]:.3g} for {name}" for name in high])
        words = "thousands" if unit == 1000 else f"units of {unit:,}"
        evidence = f"it gives implausible overall rates a person-year: {figures}"
        findings.append((at_risk, f"{evidence}. If it is in {words}, set multiply = {unit}"))
        high = []
    for name in (*low, *high):
        remedy = _IN_THOUSANDS if name in low else "Check its units, and set multiply to mend them"
        evidence = f"the overall rate of {rates[name]:.3g} a person-year is implausible"
        findings.append((name, f"{evidence}. {remedy}"))
    if len(stocks) == 2:
        people, person_years = (np.nanmax(_totals_by_year(stock)) for stock in stocks.values())
        if 0 < 100 * people < person_years:
            evidence = f"it has {people:,.0f} people, for {person_years:,.0f} person-years a year"
            findings.append(("population", f"{evidence}. {_IN_THOUSANDS}"))
    if findings or "population" not in stocks:
        return findings

    # Whole events at plausible rates show that the population is in persons.
    fractional = [name for name in rates if _fractional_share(history.tables[name].counts) > 0.3]
    if {*plausible} <= {*fractional} and (smallness := _judge_stock_size(stocks["population"])):
        findings.append(("population", f"{smallness}. {_IN_THOUSANDS}"))
        evidence = "its counts have fractions, and are on the scale of the population"
        findings += [(name, f"{evidence}. {_IN_THOUSANDS}") for name in fractional]
    return findings


def _crude_rate(events: Events) -> float:
    """Events per person-year in the whole table, or 0 if that is not known."""
    if events.exposure is None:
        return 0.0
    exposure = events.usable_exposure
    person_years = (exposure.max(axis=2) if "destination" in events.labels else exposure).sum()
    if events.name == "births" and "age" not in events.labels:
        # This exposure is such that the rate is total fertility.
        person_years *= _CHILDBEARING_YEARS
    return float(events.counts.sum(where=exposure > 0) / person_years) if person_years else 0.0


def _totals_by_year(stock: Grid) -> Floats:
    return np.asarray(np.nansum(stock.along(STOCK_AXES), axis=(1, 2, 3)))


def _fractional_share(counts: Floats) -> float:
    positive = counts[counts > 0]
    return float((abs(positive - positive.round()) > 1e-6).mean()) if positive.size else 0.0


def _judge_stock_size(stock: Grid) -> str | None:
    """Give the evidence, if any, that the last stock alone shows it to be in thousands."""
    if len(stock.labels.get("sex", ())) != 2 or "age" not in stock.labels:
        return None
    people = np.nan_to_num(stock.along(STOCK_AXES)[-1])
    people = people[people.any(axis=(1, 2))]
    if not people.size or not is_lifelike(stock):
        return None
    sizes, rounding = people.sum(axis=(1, 2)), find_rounding(people)
    shares = sizes[:, None, None] * people.sum(axis=0) / sizes.sum()
    is_proportional = len(sizes) > 1 and ((people - shares) ** 2).mean() <= rounding**2 / 10 + 1e-12
    fractions = _fractional_share(people)
    # Thousands have at most three decimals. Estimates for small places may have any number.
    largest_median = 50_000 if fractions > 0.3 and rounding else 5000
    if is_proportional or rounding > 1 or np.median(sizes) > largest_median or sizes.sum() > 2e6:
        return None
    variation = _measure_boys_variation(
        people, stock.labels["age"], 0.05 if fractions > 0.3 else 1e-6
    )
    if variation is None:
        return None
    evidence = f"it has {sizes.sum():,.0f} people in {stock.labels['year'][-1]}"
    if len(sizes) > 1:
        evidence += f", {np.median(sizes):,.0f} in the median region"
    if fractions > 0.3:
        return f"{evidence}, and {fractions:.0%} of its counts have fractions"
    return (
        f"{evidence}, and the share of boys among children has {variation:.0%} of the "
        "variance that chance would give so few"
    )


def _measure_boys_variation(people: Floats, ages: tuple[str, ...], level: float) -> float | None:
    """The variance of the share of boys over that of chance, if it is too small at this `level`.

    Only chance sets that share among children, so in thousands it seems to vary far too little.
    `people` is [region, sex, age].
    """
    lower = np.array(AgeGroups.from_labels(ages).lower)
    is_child = lower < 15
    if not is_child.any():
        return None
    starts = np.unique(lower[is_child] // 5, return_index=True)[1]
    girls, boys = np.moveaxis(np.add.reduceat(people[..., is_child], starts, axis=-1), 1, 0)
    children = girls + boys
    freedom = int((children > 0).sum()) - 1
    if freedom < 1 or not girls.any() or not boys.any():
        return None
    share = boys.sum() / children.sum()
    chi_square = ratio((boys - share * children) ** 2, share * (1 - share) * children).sum()
    if not 1e-12 < chi_square < 0.25 * freedom or chdtr(freedom, chi_square) > level:
        return None
    return float(chi_square / freedom)
