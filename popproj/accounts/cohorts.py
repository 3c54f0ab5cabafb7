"""The account's cells: year, region, sex, and single age at the end of the year.

Stocks have the same ages, and one more year. A cohort's events are taken to fall within half a year
of the birthday that it has in the year.
"""

from dataclasses import dataclass

import numpy as np

from popproj.demography import standards
from popproj.demography.flow_tables import sum_known
from popproj.numerics.arrays import Floats, fill_years, interpolation_weights, ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.events import Events
from popproj.tables.grid import Grid

OLDEST_EDGE = 100
"""The account tells no older ages of a table apart."""
# One cohort more, since those who reach the oldest edge in a year have events on both sides of it.
COHORTS = AgeGroups.regular(1, OLDEST_EDGE + 1)
AGE = np.arange(len(COHORTS), dtype=float)
_EVENT_AGES = COHORTS.at_event(-0.5)

MOBILITY = standards.standard_migration(_EVENT_AGES) / standards.standard_migration(
    np.array([0.0, AGE_LIMIT])
)
"""Typical relative rates of moving by cohort, with a mean near one."""

MORTALITY = standards.standard_mortality(_EVENT_AGES)
"""Typical death rates by cohort."""
# Most infants who die do so in their first weeks, and so in the year of their birth.
MORTALITY[:2] = np.array([1.7, 0.2]) * standards.MORTALITY[0]

# A year counts as recorded if a table covers this much of it.
_LEAST_COVER = 0.45


def membership(edges: Floats | tuple[int, ...]) -> Floats:
    """The share of each of the account's ages that lies in each group, [group, age]."""
    return overlap(edges)[:, : len(COHORTS)]


def event_membership(edges: Floats) -> Floats:
    """The share of each cohort's events in each group, given the groups' ages at the event."""
    return membership(np.where(edges > 0, edges + 0.5, 0))


def merge_oldest_groups(counts: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """Add up the groups, [..., group], that the account does not tell apart."""
    kept = max(int(np.searchsorted(edges[:-1], OLDEST_EDGE, side="right")), 1)
    return np.add.reduceat(counts, np.arange(kept), axis=-1), np.append(edges[:kept], edges[-1])


def one_year_older(people: Floats) -> Floats:
    """The same people, [..., age], by their age a year later."""
    older = np.zeros_like(people)
    older[..., 1:] = people[..., :-1]
    older[..., -1] += people[..., -1]
    return older


def cohort_exposure(stocks: Floats) -> Floats:
    """The person-years of each cohort between successive stocks, [year, ..., age]."""
    people = np.maximum(stocks, 0)
    return (one_year_older(people[:-1]) + people[1:]) / 2


def with_national_ages(people: Floats) -> Floats:
    """People, [year, region, sex, age], with a trace of the country's ages in every region.

    Events can then be shared out among them even where a region has nobody.
    """
    national = people.sum(axis=1, keepdims=True) + 1e-6
    sizes = people.sum(axis=(2, 3), keepdims=True) + 1
    return np.asarray(people + 0.01 * sizes * national / national.sum(axis=(2, 3), keepdims=True))


def pooled_rates(events: Floats, people: Floats, axis: int | tuple[int, ...]) -> Floats:
    """The events over the people, each added up along `axis`, which is kept."""
    return ratio(events.sum(axis=axis, keepdims=True), people.sum(axis=axis, keepdims=True))


@dataclass(frozen=True)
class AccountYears:
    """The years of the account. Each starts on the stock date of the year that labels it."""

    labels: tuple[int, ...]
    stock_date: float

    def shares_of(self, events: Events) -> Floats:
        """How much of each year each of a table's periods covers, [year, period]."""
        starts = np.array(self.labels)[:, None] + self.stock_date
        first, last = events.times - events.interval / 2, events.times + events.interval / 2
        return np.asarray(np.maximum(np.minimum(last, starts + 1) - np.maximum(first, starts), 0))

    def annual(self, events: Events, counts: Floats) -> Floats:
        """Turn `counts`, [period, ...], into counts of the account's years, or NaN."""
        shares = self.shares_of(events)
        cover = np.tensordot(shares, np.isfinite(counts).astype(float), 1)
        total = np.tensordot(shares, np.nan_to_num(counts), 1) / events.interval
        return ratio(total, cover * (cover > _LEAST_COVER), np.nan)


def counts_by_region(events: Events, place: str) -> Floats:
    """A table's counts by `place`, as [period, region, sex or 1, group or 1]."""
    counts = events.counts
    if "origin" in events.labels:
        # One blank flow would otherwise make a whole region's total unknown.
        counts = sum_known(counts, 2 if place == "origin" else 1)
    labels = {name: events.labels[name] for name in ("sex", "age") if name in events.labels}
    places = {"year": events.labels["year"], "region": events.labels[place]}
    return Grid(places | labels, counts).along(("year", "region", "sex", "age"))


def share_among_cohorts(
    counts: Floats, edges: Floats, expected: Floats, *, extends: bool
) -> tuple[Floats, Floats]:
    """Share annual counts, [year, region, sex or 1, group], among cohorts.

    The groups have the ages `edges` at the event. `expected` gives the shape within them. An
    unknown count takes the level of the nearest year, and with `extends` so do ages beyond the
    groups. Also returns the share of each region's events that was known, [year, region].
    """
    counts, edges = merge_oldest_groups(counts, edges)
    within = event_membership(edges)
    reach = event_membership(np.array([0, *edges[1:-1], AGE_LIMIT])) if extends else within

    def levels_of(shape: Floats) -> tuple[Floats, Floats]:
        sizes = shape @ within.T
        sizes = sizes if counts.shape[2] > 1 else sizes.sum(axis=2, keepdims=True)
        levels = fill_years(ratio(counts, sizes))
        known = (np.where(np.isnan(counts), 0, part) for part in (counts, sizes))
        events, people = (part.sum(axis=1, keepdims=True) for part in known)
        national = np.nan_to_num(fill_years(ratio(events, people, np.nan)))
        return np.where(np.isnan(levels), national, levels), sizes

    levels, sizes = levels_of(expected)
    if len(within) > 2 and np.diff(edges)[:-1].max() > 1.5:
        # Levels that change smoothly with age put the right number of events near each edge.
        weights = within * expected.sum(axis=(0, 1, 2))
        centres = ratio(weights @ AGE, weights.sum(axis=1))
        lines = interpolation_weights(AGE, centres)
        expected = expected * ((levels + 0.05 * levels.mean(-1, keepdims=True) + 1e-12) @ lines)
        levels, sizes = levels_of(expected)
    filled = levels * sizes + 1e-12
    known = (filled * np.isfinite(counts)).sum(axis=(2, 3)) / filled.sum(axis=(2, 3))
    return expected * (levels @ reach), known
