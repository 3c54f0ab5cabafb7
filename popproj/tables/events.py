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
    """A table of events as a model sees it: an array of counts, with their exposure.

    A model gets one from its history, as in `history.events("deaths")`.

    Parameters
    ----------
    name
        The name of the table, such as `"births"` or `"deaths"`.
    labels
        A dictionary from the name of each dimension to a tuple of its levels. `year` comes first.
    counts
        The number of events in each cell, with one axis for each entry of `labels`, in that order.
        An unknown count is NaN.
    exposure
        The person-years at risk, with the same axes as `counts`, or None if there is no population
        at risk. The axes of `destination` and `new_subgroup` have length 1. NaN means unknown.
    year_starts
        When a period starts, as a fraction of the calendar year that labels it: 0.5 is 1 July.
    interval
        The length of a period, in years.
    age_shift
        How many years older people were at the event, on average, than their age labels say. It is
        0.5 if ages are those at the start of a one-year period, and -0.5 if at its end.
    groupings
        Further dimensions that a model's terms may use, each of which groups the levels of one in
        `labels`. The value gives that dimension and the group of each of its levels, as in
        `{"coast": ("region", ("east", "east", "west"))}`.
    breaks
        The first year of each new definition of the events. The level may jump in these years.
    doubts
        Two arrays with the shape of `counts`: the variance of each count that is due to
        suppression, and that due to random rounding. None if the table has neither.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.plugin import Events
    >>> deaths = Events(
    ...     "deaths",
    ...     labels={"year": (2022, 2023), "age": ("0-64", "65+")},
    ...     counts=np.array([[20.0, 90.0], [18.0, np.nan]]),
    ...     exposure=np.array([[8000.0, 2000.0], [8100.0, 2050.0]]),
    ... )
    >>> deaths.times
    array([2022.5, 2023.5])
    >>> deaths.in_years([2023]).to_frame().rows()
    [(2023, '0-64', 18.0, 8100.0), (2023, '65+', None, 2050.0)]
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
        """List the levels of a dimension, or the groups of a grouping.

        Parameters
        ----------
        dimension
            A name in `labels` or in `groupings`.

        Returns
        -------
        tuple
            The levels, or the distinct groups in sorted order. It is empty for any other name.
        """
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
        """The labels of the population at risk: all but `destination` and `new_subgroup`."""
        ends = ("destination", "new_subgroup")
        return {name: levels for name, levels in self.labels.items() if name not in ends}

    @property
    def times(self) -> Floats:
        """The middle of each period, in calendar years."""
        return np.asarray(np.array(self.labels["year"]) + self.year_starts + self.interval / 2)

    @property
    def usable_exposure(self) -> Floats:
        """Each cell's exposure (`interval` if the table has none), or 0 if a figure is unknown."""
        exposure = float(self.interval) if self.exposure is None else np.nan_to_num(self.exposure)
        return np.where(np.isnan(self.counts), 0.0, exposure)

    def with_counts(self, labels: Labels, change: Callable[[Floats], Floats]) -> "Events":
        """Select or add up cells, in the counts and in their variances alike.

        Parameters
        ----------
        labels
            The labels of the result.
        change
            A function that takes an array with the table's axes, and returns one with the axes of
            `labels`. It is applied to `counts` and to both arrays of `doubts`.

        Returns
        -------
        Events
            A new table. Its exposure is unchanged, so replace that if it no longer fits.
        """
        variances = self.doubts and (change(self.doubts[0]), change(self.doubts[1]))
        return replace(self, labels=labels, counts=change(self.counts), doubts=variances)

    def in_years(self, years: Sequence[int]) -> "Events":
        """Keep only some of the years.

        Parameters
        ----------
        years
            The years to keep, in the order wanted. Each must be in the table.

        Returns
        -------
        Events
            The counts and exposure of those years.
        """
        if tuple(years) == self.labels["year"]:
            return self
        rows = [self.labels["year"].index(year) for year in years]
        exposure = None if self.exposure is None else self.exposure[rows]
        chosen = self.with_counts({**self.labels, "year": tuple(years)}, lambda cells: cells[rows])
        return replace(chosen, exposure=exposure)

    def to_frame(self) -> pl.DataFrame:
        """Convert the table to a long frame.

        Returns
        -------
        polars.DataFrame
            A row for each cell, with the dimensions, `count` and, if the table has it, `exposure`.
            Unknown values are null.
        """
        frame = Grid(self.labels, self.counts).to_frame("count")
        if self.exposure is not None:
            exposure = np.broadcast_to(self.exposure, self.counts.shape).ravel()
            frame = frame.with_columns(exposure=exposure)
        return frame.fill_nan(None)
