"""A table of events as a model sees it: a complete grid of counts, with their exposure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from popproj.numerics.arrays import Floats
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, Labels


@dataclass(frozen=True)
class Events:
    """Counts and person-years, each with one axis for each entry of `labels`.

    NaN is unknown. `exposure` is None where there is no population at risk, and broadcasts over
    `destination` and `new_subgroup`. The period labelled `year` starts at `year + year_starts` and
    lasts `interval` years. People were `age_shift` years older at the event than their labels say.

    `groupings` are derived dimensions that a model's terms may use. Each gives a dimension of
    `labels` and the group of each of its levels, as `origin` groups the pairs of regions. `breaks`
    are the first years of new definitions, at which the level may jump. `doubts` holds two arrays:
    the variance of each count due to suppression, and that due to random rounding.
    """

    name: str
    labels: Labels
    counts: Floats
    exposure: Floats | None = None
    year_starts: float = 0.0
    interval: int = 1
    age_shift: float = 0.0
    groupings: Mapping[str, tuple[str, tuple[Any, ...]]] = field(default_factory=dict)
    breaks: tuple[int, ...] = ()
    doubts: tuple[Floats, Floats] | None = None

    def levels(self, dimension: str) -> tuple[Any, ...]:
        """The levels of a dimension or a grouping; empty if the table has neither."""
        if dimension in self.groupings:
            return tuple(sorted(set(self.groupings[dimension][1])))
        return self.labels.get(dimension, ())

    @property
    def ages(self) -> AgeGroups:
        """The age groups, which for births are limited to childbearing ages."""
        groups = AgeGroups.from_labels(self.labels["age"])
        return groups.of_mothers() if self.name == "births" else groups

    @property
    def age_edges(self) -> Floats:
        """The exact ages, at the event, that bound the age groups."""
        return self.ages.at_event(self.age_shift)

    @property
    def exposure_labels(self) -> Labels:
        """The labels of the population at risk: all but those of where people go."""
        ends = ("destination", "new_subgroup")
        return {name: levels for name, levels in self.labels.items() if name not in ends}

    @property
    def times(self) -> Floats:
        """The middle of each period, in calendar years."""
        return np.asarray(np.array(self.labels["year"]) + self.year_starts + self.interval / 2)

    @property
    def usable_exposure(self) -> Floats:
        """Exposure for every cell, or `interval` if the table has no exposure.

        It is 0 where the count or the exposure is unknown.
        """
        exposure = float(self.interval) if self.exposure is None else np.nan_to_num(self.exposure)
        return np.where(np.isnan(self.counts), 0.0, exposure)

    def with_counts(self, labels: Labels, change: Callable[[Floats], Floats]) -> "Events":
        """Apply `change`, which selects or adds up cells, to the counts and their variances.

        `labels` are those of the result. The exposure is left as it is.
        """
        variances = self.doubts and (change(self.doubts[0]), change(self.doubts[1]))
        return replace(self, labels=labels, counts=change(self.counts), doubts=variances)

    def in_years(self, years: Sequence[int]) -> "Events":
        """The table for the given years only."""
        if tuple(years) == self.labels["year"]:
            return self
        rows = [self.labels["year"].index(year) for year in years]
        exposure = None if self.exposure is None else self.exposure[rows]
        chosen = self.with_counts({**self.labels, "year": tuple(years)}, lambda cells: cells[rows])
        return replace(chosen, exposure=exposure)

    def to_frame(self) -> pl.DataFrame:
        """A long frame of the dimensions, `count` and any `exposure`. Unknown values are null."""
        frame = Grid(self.labels, self.counts).to_frame("count")
        if self.exposure is not None:
            exposure = np.broadcast_to(self.exposure, self.counts.shape).ravel()
            frame = frame.with_columns(exposure=exposure)
        return frame.fill_nan(None)
