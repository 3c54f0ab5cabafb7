"""The people at risk of a table's events, from population stocks or from given person-years."""

from dataclasses import dataclass

import numpy as np

from popproj.demography import standards
from popproj.demography.graduation import graduate
from popproj.numerics.arrays import Floats, interpolation_weights
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_MAX_EXTRAPOLATION_YEARS = 1.0
"""For how many years before the first stock, or after the last, that stock may be used."""


@dataclass(frozen=True)
class PopulationAtRisk:
    """Stocks or person-years, in the dimensions of one table of events.

    `people` and `unknown` are [year, ..., single age]; without ages the last axis has length one.
    `unknown` is positive where the source has no count.
    """

    events: Events
    years: Floats
    people: Floats
    unknown: Floats

    @classmethod
    def of(cls, events: Events, source: Grid) -> "PopulationAtRisk":
        """Reduce `source` to the dimensions of `events`, and split it into single ages."""
        if events.name == "births" and "sex" in source.labels:
            source = source.select("sex", ["female"])
        if "origin" in events.labels:
            source = source.rename(region="origin")
        source = source.sum_to([*events.exposure_labels, "age"])
        for name, levels in events.exposure_labels.items():
            if name not in ("year", "age"):
                source = source.select(name, levels)
        years = np.array(source.labels["year"], dtype=float)
        known, unknown = np.nan_to_num(source.values), np.isnan(source.values).astype(float)
        if "age" not in source.labels:
            return cls(events, years, known[..., None], unknown[..., None])
        groups = AgeGroups.from_labels(source.labels["age"])
        unknown = unknown @ overlap(groups.edges)
        if "age" in events.labels:
            # Ages that the source lacks are unknown, unless they end an open group that it reaches.
            unknown[..., : groups.edges[0]] = 1
            if not events.ages.is_open or events.ages.lower[-1] >= groups.edges[-1]:
                unknown[..., groups.edges[-1] :] = 1
        return cls(events, years, graduate(known, groups), unknown)

    def from_person_years(self) -> Floats:
        """Compute exposure from a source that holds the person-years of each year."""
        events = self.events
        weights = (self.years - np.array(events.labels["year"])[:, None]) // events.interval == 0
        exposure = self._combine(weights.astype(float), events.age_shift)
        exposure[weights.sum(axis=1) < events.interval] = np.nan
        return exposure

    def from_stocks(self, stock_date: float) -> Floats:
        """Compute exposure by the trapezium rule, along cohorts if the table is by cohort."""
        events = self.events
        # Whole years keep cohorts in whole ages; half years catch a stock within the period.
        steps = events.interval * (1 if events.age_shift else 2)
        stocks = [
            self.stock(stock_date, step * events.interval / steps) for step in range(steps + 1)
        ]
        return np.asarray(np.trapezoid(stocks, dx=events.interval / steps, axis=0))

    def stock(self, stock_date: float, elapsed: float, *, cohorts: bool = False) -> Floats:
        """The people in each cell, `elapsed` years into its period."""
        events = self.events
        times = np.array(events.labels["year"]) + events.year_starts + elapsed - stock_date
        weights = interpolation_weights(times, self.years)
        follows_cohorts = cohorts or events.age_shift
        people = self._combine(
            weights.T, events.age_shift + elapsed - events.interval / 2 if follows_cohorts else 0
        )
        people[
            (times < self.years[0] - _MAX_EXTRAPOLATION_YEARS)
            | (times > self.years[-1] + _MAX_EXTRAPOLATION_YEARS)
        ] = np.nan
        return people

    def _combine(self, year_weights: Floats, ageing: float) -> Floats:
        """Sum the source's years by weight, and add single ages into the table's groups."""
        by_age = self._age_weights(ageing)
        people, unknown = (
            np.tensordot(year_weights, part, axes=1) @ by_age.T
            for part in (self.people, self.unknown)
        )
        people[unknown > 0] = np.nan
        if "age" not in self.events.labels:
            people = people[..., 0]
        return np.expand_dims(people, 2) if "destination" in self.events.labels else people

    def _age_weights(self, ageing: float) -> Floats:
        """The weight of each single age in each of the table's groups, [group, single age]."""
        if "age" in self.events.labels:
            return overlap(self.events.ages.older_by(ageing))
        if self.events.name == "births" and self.people.shape[-1] == AGE_LIMIT:
            # Births over women weighted in this way are total fertility.
            return standards.FERTILITY[None, :]
        return np.ones((1, self.people.shape[-1]))
