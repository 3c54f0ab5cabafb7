"""A scenario's figures for some years, as a value for each step and in words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from popproj.config.steering_sections import FIRST_YEAR, LAST_YEAR
from popproj.demography.base_population import BasePopulation
from popproj.errors import refuse
from popproj.numerics.arrays import Booleans, Floats, ratio


@dataclass(frozen=True)
class YearPath:
    """Figures for some years, with straight lines between them, that act within `bounds`.

    `years` are those of the forecast, [step, year of the step]. `points` is empty for a figure that
    never changes.
    """

    years: Floats
    values: Floats
    points: Mapping[int, float]
    bounds: tuple[int, int]

    @classmethod
    def of(
        cls,
        path: float | Mapping[int, float],
        bounds: tuple[int, int],
        base: BasePopulation,
        section: str,
    ) -> "YearPath":
        years, points = base.forecast_years, path if isinstance(path, Mapping) else {}
        known = sorted(path.items()) if isinstance(path, Mapping) else [(0, path)]
        resolved = cls(years, np.asarray(np.interp(years, *np.transpose(known))), points, bounds)
        if not resolved.is_active.any():
            fault = f"no year from {bounds[0]} to {bounds[1]} is projected"
            raise refuse(section, fault, f"Give years from {describe_years(years.ravel())}")
        return resolved

    @property
    def is_active(self) -> Booleans:
        return np.asarray((self.years >= self.bounds[0]) & (self.years <= self.bounds[1]))

    @property
    def shares(self) -> Floats:
        """The share of each step in which the path acts."""
        return np.asarray(self.is_active.mean(axis=1))

    def means(self, is_counted: Booleans) -> Floats:
        """Each step's mean over the years that count, or NaN if none does."""
        return ratio((self.values * is_counted).sum(axis=1), is_counted.sum(axis=1), np.nan)

    def years_beyond(self, neutral: float | None = None) -> list[str]:
        """The spans of years before or after the given ones in which the path still acts.

        A side is left out if the user set its bound, or if its nearest figure is `neutral`.
        """
        if not self.points:
            return []
        first, last = min(self.points), max(self.points)
        sides = (
            (self.years < first, first, self.bounds[0] == FIRST_YEAR),
            (self.years > last, last, self.bounds[1] == LAST_YEAR),
        )
        return [
            describe_years(self.years[is_beyond & self.is_active])
            for is_beyond, nearest, is_unbounded in sides
            if is_unbounded
            and (is_beyond & self.is_active).any()
            and self.points[nearest] != neutral
        ]

    def describe(self, by_step: list[str]) -> str:
        """Join a text for each step, naming the years of each run of equal ones."""

        def runs() -> Iterator[str]:
            for text, steps in groupby(zip(by_step, self.years, strict=True), lambda step: step[0]):
                yield f"{text} in {describe_years(np.concatenate([years for _, years in steps]))}"

        return ", ".join(runs())


def describe_years(years: Floats) -> str:
    return f"{years[0]:.0f}" if len(years) == 1 else f"{years[0]:.0f}-{years[-1]:.0f}"


def describe_share(share: float) -> str:
    return f" for {share:.0%} of the time" if share < 1 else ""
