"""Compares births and deaths with the stocks, to find counts that cover several years.

The typical and highest levels of mortality below are rounded from all countries' estimates for
1970-2020 in the UN's World Population Prospects 2019. A level is deaths over those that the
standard schedule would give.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popproj.demography import standards
from popproj.errors import listing
from popproj.inputs.plausibility.comparison import MAX_YEARS_TO_STOCK, Comparison
from popproj.numerics.arrays import Booleans, Floats, ratio
from popproj.tables.ages import AGE_LIMIT
from popproj.tables.events import Events

# By the share of people aged 65 or more: the typical and the highest level at all ages.
_LEVEL_OF_ALL = (
    (0.025, 0.035, 0.045, 0.06, 0.085, 0.115, 0.145, 0.18, 0.22),
    (6.6, 4.8, 2.8, 2.0, 1.6, 1.5, 1.3, 1.0, 0.85),
    (24.0, 18.0, 12.0, 8.0, 3.8, 3.0, 2.8, 2.3, 2.15),
)
# By the level of younger people: the typical and the highest level of the old.
_LEVEL_OF_OLD = (
    (0.8, 1.25, 1.75, 2.5, 3.5, 5.0, 7.5, 11.0, 17.0),
    (0.85, 1.1, 1.3, 1.5, 1.65, 1.8, 2.1, 2.4, 2.6),
    (2.1, 2.1, 2.2, 2.3, 2.8, 3.3, 3.8, 4.2, 4.6),
)
# By the share of children: the typical and a high ratio of the level at all ages to that at 60+.
_ALL_TO_OLD = (
    (0.175, 0.225, 0.275, 0.325, 0.375, 0.425, 0.475),
    (1.03, 1.07, 1.14, 1.28, 1.5, 2.2, 2.8),
    (1.2, 1.3, 1.55, 2.0, 3.0, 4.0, 4.5),
)
_FIRST_YEAR_OF_LEVELS = 1970
_LOWEST_LEVEL = 0.6
_TOO_MANY = 1.65
_FAR_TOO_MANY = 2.5
_MIN_EVENTS = 50


@dataclass(frozen=True)
class Excess:
    """Evidence that a table has more events than its periods can hold.

    `length` is the likely number of years in a count, if that can be told. `years` are those
    affected, if only a few are.
    """

    evidence: str
    length: int | None
    years: tuple[int, ...] = ()


def find_excess_births(
    births: Events, comparison: Comparison, exceptional: Collection[int]
) -> Excess | None:
    """Compare births with the children of their cohorts in the next stock."""
    # A period that no stock follows is compared with the youngest children of the last one.
    youngest = np.maximum(comparison.dates[:, 1] - comparison.times - births.interval / 2, 0)
    ages = np.arange(AGE_LIMIT) - youngest[:, None]
    weights = np.clip(np.minimum(ages + 1, births.interval - ages), 0, 1)
    children = (comparison.after.sum(axis=1) * weights).sum(axis=1) / weights.sum(axis=1)
    counts = comparison.counts.sum(axis=(1, 2))
    kept = (abs(comparison.dates[:, 1] - comparison.times) <= MAX_YEARS_TO_STOCK) & (children > 0)
    kept &= ~np.isin(comparison.years, list(exceptional))
    if counts[kept].sum() < _MIN_EVENTS:
        return None
    counts, children, years = counts[kept], children[kept], comparison.years[kept]
    chosen = _choose_periods(counts, children, _TOO_MANY)
    if not chosen.any():
        return None
    counted, expected = counts[chosen].mean(), children[chosen].mean()
    evidence = (
        f"it has {counted:,.0f} births a year, {counted / expected:.1f} times the {expected:,.0f} "
        "children whom the population has for each of those years of birth"
    )
    length = _choose_length(births, counted / expected)
    return Excess(evidence, length, () if chosen.all() else tuple(years[chosen].tolist()))


class _DeathTotals(NamedTuple):
    """Each period's deaths at the ages that are judged, and what they are judged against.

    Those ages are from `first_age` if the deaths are `by_age`, and otherwise all. `standard` are
    the standard schedule's deaths, and `typical` and `highest` are levels. `usual_ratio` and
    `high_ratio` are of the level at those ages to that of the cohorts from `first_age`.
    """

    by_age: bool
    first_age: int
    counts: Floats
    standard: Floats
    typical: Floats
    highest: Floats
    usual_ratio: Floats
    high_ratio: Floats

    @property
    def subject(self) -> str:
        return f"deaths a year at ages {self.first_age}+" if self.by_age else "deaths a year"


def find_excess_deaths(
    deaths: Events, comparison: Comparison, open_age: int, exceptional: Collection[int]
) -> Excess | None:
    """Compare deaths with the fall of old cohorts or, failing that, with usual levels."""
    if "age" in deaths.labels and deaths.ages.edges[-1] < 80:
        return None
    totals = _sum_deaths(deaths, comparison)
    kept = (totals.standard > 0) & (totals.counts > 0)
    kept &= ~np.isin(comparison.years, list(exceptional))
    if totals.counts[kept].sum() < _MIN_EVENTS:
        return None
    levels = _estimate_levels_from_cohorts(comparison, totals.first_age, open_age)
    if (followed := kept & np.isfinite(levels)).any():
        return _compare_with_cohorts(deaths, comparison, totals, levels, followed)
    kept &= comparison.years >= _FIRST_YEAR_OF_LEVELS
    return _compare_with_usual_levels(deaths, comparison, totals, kept) if kept.any() else None


def _sum_deaths(deaths: Events, comparison: Comparison) -> _DeathTotals:
    """Add up the deaths of the old or, if the table does not tell them apart, of all ages."""
    counts, standard = comparison.counts.sum(axis=1), comparison.standard_deaths(deaths).sum(axis=1)
    people = comparison.nearest.sum(axis=1)
    children = ratio(people[:, :15].sum(axis=1), people.sum(axis=1))
    lower = np.array(deaths.ages.lower if "age" in deaths.labels else [0])
    # Few of the old migrate. Without ages, most deaths must be among the cohorts that are followed.
    is_old = lower >= min(70, lower[-1])
    by_age = bool(lower[is_old][0] >= 55 and lower[0] < 55)
    first_age = int(lower[is_old][0]) if by_age else 60
    if by_age:
        young = ratio(counts[:, ~is_old].sum(axis=1), standard[:, ~is_old].sum(axis=1))
        typical, highest = _look_up(_LEVEL_OF_OLD, young)
        counts, standard = counts[:, is_old], standard[:, is_old]
        # Where children are many, the old are seldom counted well.
        usual, high = np.ones(len(counts)), np.interp(children, (0.27, 0.37), (1.3, 1.9))
    else:
        typical, highest = _look_up(_LEVEL_OF_ALL, ratio(people[:, 65:].sum(1), people.sum(1)))
        usual, high = _look_up(_ALL_TO_OLD, children)
    counts, standard = counts.sum(axis=1), standard.sum(axis=1)
    return _DeathTotals(by_age, first_age, counts, standard, typical, highest, usual, high)


def _compare_with_cohorts(
    deaths: Events, comparison: Comparison, totals: _DeathTotals, levels: Floats, followed: Booleans
) -> Excess | None:
    """Judge the `followed` periods by the `levels` that the fall of old cohorts implies."""
    expected = (np.maximum(levels, _LOWEST_LEVEL) * totals.usual_ratio * totals.standard)[followed]
    leeway = float(np.median((totals.high_ratio / totals.usual_ratio)[followed]))
    chosen = _choose_periods(totals.counts[followed], expected, max(_TOO_MANY, 1.2 * leeway))
    counted = totals.counts[followed][chosen]
    # If the later census has better coverage, cohorts hardly fall although deaths are ordinary.
    if counted.sum() <= 1.2 * (totals.typical * totals.standard)[followed][chosen].sum():
        return None
    times = counted.sum() / expected[chosen].sum()
    evidence = (
        f"it has {counted.mean():,.0f} {totals.subject}, {times:.1f} times the "
        f"{expected[chosen].mean():,.0f} that the fall of old cohorts between stocks implies"
    )
    years = () if chosen.all() else tuple(comparison.years[followed][chosen].tolist())
    return Excess(evidence, _choose_length(deaths, times), years)


def _compare_with_usual_levels(
    deaths: Events, comparison: Comparison, totals: _DeathTotals, kept: Booleans
) -> Excess | None:
    """Judge the `kept` periods by the levels of other countries."""
    counts, standard, typical = totals.counts, totals.standard, totals.typical
    # Mortality falls over time, so the periods nearest a stock are the ones to judge.
    distances = abs(comparison.dates - comparison.times[:, None]).min(axis=1)
    kept = kept & (distances <= distances[kept].min() + 5)
    # Chance alone can raise a small count.
    level = ratio(counts, standard)[kept] * (1 - 2 / np.sqrt(counts[kept].sum()))
    length = _find_spacing(deaths) or _find_window(deaths)
    # Single years five or ten apart are common, and those two or three apart are not.
    # Levels by age differ less between countries, so a smaller excess is evidence enough.
    least, rise = (1.4, 0.1) if totals.by_age else (1.5, 0.2)
    limit = least + rise * (length / deaths.interval - 2) if length else np.inf
    if np.median(level / totals.highest[kept]) <= 1 and np.median(level / typical[kept]) <= limit:
        return None
    counted, expected = counts[kept].mean(), (typical * standard)[kept].mean()
    evidence = (
        f"it has {counted:,.0f} {totals.subject}, {counted / expected:.1f} times the "
        f"{expected:,.0f} that are usual for such a population"
    )
    return Excess(evidence, length)


def _look_up(table: tuple[tuple[float, ...], ...], keys: Floats) -> tuple[Floats, Floats]:
    return np.interp(keys, table[0], table[1]), np.interp(keys, table[0], table[2])


def _choose_periods(counts: Floats, expected: Floats, limit: float) -> Booleans:
    """Choose every period if most have too many events, and else those that stand far out."""
    times = counts / expected
    if np.median(times) * (1 - 2 / np.sqrt(counts.sum())) > limit:
        is_ordinary = times < 1.2
        return ~is_ordinary if is_ordinary.mean() > 0.25 else np.ones(len(times), dtype=bool)
    # Stocks can be revised in one year, so the count must stand out from the other counts too.
    least = counts - 3 * np.sqrt(counts)
    return np.asarray(least > _FAR_TOO_MANY * np.maximum(expected, np.quantile(counts, 0.25)))


def _estimate_levels_from_cohorts(comparison: Comparison, first_age: int, open_age: int) -> Floats:
    """The level of mortality that gives the old cohorts' fall between each period's two stocks."""
    candidates = np.geomspace(0.1, 30, 60)
    hazard = np.concatenate([[0], np.cumsum(np.pad(standards.MORTALITY, (0, 20), mode="edge"))])
    levels = np.full(len(comparison.years), np.nan)
    for period, (start, end) in enumerate(comparison.dates):
        gap = round(end - start)
        age = min(first_age, open_age - gap)
        if 0 < gap <= 15 and age >= 50:
            cohorts = comparison.before[period, :, age:].sum(axis=0)
            ages = np.arange(age, AGE_LIMIT) + 0.5
            risk = np.diff(np.interp([ages, ages + gap], np.arange(len(hazard)), hazard), axis=0)
            survivors = np.exp(-candidates[:, None] * risk) @ cohorts
            found = comparison.after[period, :, age + gap :].sum()
            levels[period] = np.interp(-found, -survivors, candidates)
    return levels


def _choose_length(events: Events, times: float) -> int:
    """The number of years in a count, from how many times too large it is."""
    length = times * events.interval
    hint = _find_spacing(events) or _find_window(events)
    return hint if hint and 2 / 3 < length / hint < 1.5 else round(length)


def _find_spacing(events: Events) -> int | None:
    """The usual number of years from one period to the next, if that leaves years between them."""
    gaps = np.diff(events.labels["year"])
    spacing = int(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else 0
    return spacing if spacing > events.interval else None


def _find_window(events: Events) -> int | None:
    """The number of years in rolling sums, if the counts change from year to year as those do.

    A chance rise in an annual count is undone a year later. In a three-year sum it is undone three
    years later, so changes at that lag are negatively correlated.
    """
    counts = events.counts.reshape(len(events.counts), -1)
    counts = counts[:, counts.mean(axis=0) > 3]
    if counts.size < 100 or (np.diff(events.labels["year"]) != 1).any():
        return None
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    changes = np.diff(ratio(counts - expected, np.sqrt(expected)), axis=0).clip(-4, 4)
    for lag in range(2, min(len(changes), 6)):
        adjacent, lagged = ((changes[step:] * changes[:-step]).mean() for step in (1, lag))
        noise = 2 / np.sqrt(changes[lag:].size)
        if lagged < -(0.25 + noise) * (changes**2).mean() and adjacent > 0.4 * lagged:
            return lag
    return None


def describe_excess(events: Events, excess: Excess) -> str:
    """Word the evidence, with the remedy that suits the table's years."""
    length, spacing = excess.length, _find_spacing(events)
    span = f"{length or 'several'} years"
    if excess.years:
        return (
            f"in {listing(excess.years)}, {excess.evidence}. If those counts cover {span}, "
            "give single years. If they are right, list them in exceptional_years"
        )
    if length is None and len(events.labels["year"]) == 1:
        return f"{excess.evidence}. If its counts cover {span}, set interval to their number"
    if len(events.labels["year"]) == 1 or (spacing and length and spacing >= length):
        apart = f", and its years are {spacing} apart" if spacing else ""
        return (
            f"{excess.evidence}{apart}. If each count covers {span}, set interval = {length} "
            "and label each period by its first year"
        )
    factor = f"= {events.interval / length:.4g}" if length else "to one over their number"
    return (
        f"{excess.evidence}. If the counts are rolling sums over {span}, give single years, or "
        f"label each sum by its middle year and set multiply {factor}. "
        "Setting interval would use each event several times"
    )
