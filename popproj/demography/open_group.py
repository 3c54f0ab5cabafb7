"""Splits a base population's open age group into single ages.

Each age is a cohort: the number who entered the group, times the share of them who have survived.
Past stocks give the entrants, or else the slope of the age pyramid does. Survival comes from
today's death rates, which were higher in the past by as much as explains the group's size.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from popproj.demography.life_table import life_table
from popproj.demography.standards import SURVIVORS
from popproj.numerics.arrays import Floats, interpolation_weights, ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.grid import Grid

_AGE = np.arange(AGE_LIMIT) + 0.5
_PYRAMID_YEARS, _MAX_HISTORY_YEARS = 25, 40
# Past stocks are relied on alone once they span this many years.
_FULL_HISTORY_YEARS = 10
# A small region's old people are too few to show a trend, so it borrows this many of the country's.
_PRIOR_PEOPLE = 500
_MAX_GROWTH = 0.08
# The yearly fall in the death rates of the old: its range, and its sd before the stocks are seen.
_DECLINE_RANGE, _DECLINE_SD = (-0.005, 0.03), 0.01
# The sd of the group's log size about that of its cohorts, without past stocks and with them.
_SIZE_SDS = (0.05, 0.02)
# The sds of errors in a log share, for each year in the group and for its square. The first applies
# without past stocks. They match the errors on Sweden, Scotland, and England and Wales, with open
# ages from 65 to 90.
_TILT_SD, _CURVATURE_SD = 0.035, 0.0005
# A region's own errors, relative to those that all regions share.
_REGIONAL_SD = 0.5


@dataclass(frozen=True)
class OpenGroup:
    """What the stocks say of the cohorts in an open group.

    `people` is [region, sex, group], for the oldest `groups`. `entrants` is [region, sex, years in
    the open group]: the log size of the last closed group when that cohort was in it. `growth` is
    its yearly trend. `reliance`, from 0 to 1, is the weight of these two against the pyramid.
    """

    groups: AgeGroups
    people: Floats
    entrants: Floats
    growth: Floats
    reliance: float

    @classmethod
    def of(cls, stocks: Grid) -> "OpenGroup | None":
        """Read stocks [year, region, sex, age] whose last year is the base year.

        Returns None unless they have an open group, and a closed one below it.
        """
        given = AgeGroups.from_labels(stocks.labels["age"])
        open_age = given.lower[-1]
        edges = [open_age]
        for age in given.lower[::-1]:
            if age <= edges[0] - 5 and (len(edges) < 3 or age >= open_age - _PYRAMID_YEARS):
                edges.insert(0, age)
        if not given.is_open or len(edges) < 2:
            return None
        groups = AgeGroups((*edges, AGE_LIMIT))
        counts = np.add.reduceat(stocks.values, [given.lower.index(age) for age in edges], axis=-1)
        # Each group's sexes count as further sexes.
        counts = counts.reshape(*counts.shape[:2], -1, counts.shape[-1])
        years = np.array(stocks.labels["year"]) - stocks.labels["year"][-1]
        is_used = np.isfinite(counts).all(axis=(1, 2, 3)) & (years >= -_MAX_HISTORY_YEARS)
        counts, years = counts[is_used], years[is_used]
        national = counts.sum(axis=1, keepdims=True)
        oldest = national[-1, ..., -2:].sum(axis=-1, keepdims=True)
        counts = counts + national * _PRIOR_PEOPLE / np.maximum(oldest, _PRIOR_PEOPLE)
        # An empty group must not have an infinite logarithm.
        counts = np.maximum(counts, 1e-3 * counts.mean(axis=(0, 3), keepdims=True) + 1e-12)

        logs, centred = np.moveaxis(np.log(counts[..., -2]), 0, -1), years - years.mean()
        growth = np.clip(ratio(logs @ centred, centred @ centred), -_MAX_GROWTH, _MAX_GROWTH)
        when = _mean_ages(groups)[-2] - _AGE[open_age:]
        between = interpolation_weights(when, years)
        entrants = logs @ between + growth[..., None] * np.minimum(when - years[0], 0)
        return cls(groups, counts[-1], entrants, growth, min(-years[0] / _FULL_HISTORY_YEARS, 1))

    @property
    def age(self) -> int:
        return self.groups.lower[-1]

    def draw_errors(self, rng: np.random.Generator) -> Floats:
        """Draw one trajectory's errors for `shares`, as [kind of error, region, sex]."""
        shared, regional = (rng.standard_normal((3, *size)) for size in ((1, 1), self.growth.shape))
        return shared + _REGIONAL_SD * regional

    def shares(self, death_rates: Floats, errors: Floats | None = None) -> Floats:
        """Each age's share of the group, [..., region, sex, years in the group].

        `death_rates` go by single age. `errors` are from `draw_errors`, with any further axes
        after their first. Without them, the shares are the central estimate.
        """
        # The table's last age is open, and would hold everyone who is ever to be older.
        lived = np.minimum.accumulate(life_table(death_rates, range(AGE_LIMIT)).person_years, -1)
        lived = np.clip(lived, 1e-200, 1)
        group_lived = lived @ overlap(self.groups.edges).T
        from_stocks = self.entrants - np.log(group_lived[..., -2:-1])
        from_pyramid = self._extend_pyramid(np.log(self.people / group_lived))
        logs = np.log(lived[..., self.age :]) + from_pyramid
        logs = logs + self.reliance * (from_stocks - from_pyramid)

        # If death rates fell by a share d a year, a cohort met a further hazard of d * past_hazard.
        counted_at = int(_mean_ages(self.groups)[-2])
        hazard = np.log(lived[..., counted_at, None] / lived[..., counted_at:])
        past_hazard = (hazard.cumsum(axis=-1) - hazard / 2)[..., self.age - counted_at :]
        logs = logs - self._estimate_decline(logs, past_hazard) * past_hazard
        if errors is not None:
            years = _AGE[self.age :] - self.age
            tilt = _TILT_SD * (1 - self.reliance) * years
            patterns = (_DECLINE_SD * past_hazard, tilt, _CURVATURE_SD * years**2)
            for error, pattern in zip(errors, patterns, strict=True):
                logs = logs + error[..., None] * pattern
        # However the errors fall, survivors must die out at the highest ages.
        logs = np.minimum(logs, logs[..., :1] + 1 - hazard[..., self.age - counted_at :] / 4)
        sizes = np.exp(logs - logs.max(axis=-1, keepdims=True))
        return np.asarray(sizes / sizes.sum(axis=-1, keepdims=True))

    def _extend_pyramid(self, log_births: Floats) -> Floats:
        """Extend the closed groups' log sizes at birth, [..., group], over the open group's ages.

        The line is Theil and Sen's, which one small or large cohort does not move.
        """
        ages, sizes = _mean_ages(self.groups)[:-1], log_births[..., :-1]
        slopes = [
            (sizes[..., older] - sizes[..., younger]) / (ages[older] - ages[younger])
            for younger, older in combinations(range(len(ages)), 2)
        ] or [0 * sizes[..., 0]]
        slope = np.clip(np.median(slopes, axis=0), -_MAX_GROWTH, _MAX_GROWTH)[..., None]
        level = np.median(sizes - slope * ages, axis=-1, keepdims=True)
        return np.asarray(level + slope * _AGE[self.age :])

    def _estimate_decline(self, log_sizes: Floats, past_hazard: Floats) -> Floats:
        """The posterior mode of the yearly fall in death rates, given the group's size."""
        total = self.people[..., -1:]
        variance = np.interp(self.reliance, (0, 1), _SIZE_SDS) ** 2 + 1 / total
        # Where the old have multiplied, longer lives were usually part of the cause.
        prior = self.reliance * np.clip(self.growth[..., None] / 2, 0, _DECLINE_RANGE[1] / 2)
        decline = np.zeros(1)
        for _ in range(3):
            sizes = np.exp(log_sizes - decline * past_hazard) + 1e-300
            expected = sizes.sum(axis=-1, keepdims=True)
            slope = np.vecdot(sizes, past_hazard)[..., None] / expected
            excess = np.log(expected / total) + slope * decline
            precision = slope**2 / variance + _DECLINE_SD**-2
            mode = (slope * excess / variance + prior * _DECLINE_SD**-2) / precision
            decline = np.clip(mode, *_DECLINE_RANGE)
        return decline


def _mean_ages(groups: AgeGroups) -> Floats:
    people = overlap(groups.edges) * SURVIVORS
    return np.asarray(people @ _AGE / people.sum(axis=1))
