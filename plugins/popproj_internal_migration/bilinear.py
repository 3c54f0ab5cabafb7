"""Wiśniowski and Raymer's (2015) bilinear models of origin-destination flows."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from popproj.bayes import (
    HalfNormal,
    HalfNormalPrecision,
    IndexKind,
    Model,
    Normal,
    Term,
    independent,
    time_index,
)
from popproj.plugin import Events, Forecast, Grid, History, ModelFit, Request, Sampling, TableModel

_TRENDS = {"M1": ("pair",), "M2": ("origin", "destination"), "M3": ("pair", "age")}


def _published_prior(multiple: float = 1.0) -> HalfNormalPrecision:
    """The prior of equation 12, for a standard deviation that is `multiple` times the paper's."""
    return HalfNormalPrecision(math.sqrt(1000) / multiple**2)


@dataclass(frozen=True)
class Bilinear(TableModel):
    """Wiśniowski and Raymer (2015): origin-age, destination-age and pair effects, with trends.

    The trend varies by pair (M1), by origin and by destination (M2), or by pair and by age (M3).
    """

    variant: Literal["M1", "M2", "M3"] = "M3"
    time_index: IndexKind = "random_walk"

    def events(self, history: History, component: str) -> Events:
        """The table with one dimension for the ordered pairs of different regions."""
        flows = history.events("internal_migration")
        origins, destinations = np.nonzero(1 - np.eye(len(history.regions)))
        sex_and_age = {
            name: levels for name, levels in flows.labels.items() if name in ("sex", "age")
        }
        labels = {"year": flows.labels["year"], "pair": tuple(range(len(origins))), **sex_and_age}
        regions = np.array(history.regions, dtype=object)
        return replace(
            flows.with_counts(labels, lambda cells: cells[:, origins, destinations]),
            exposure=None if flows.exposure is None else flows.exposure[:, origins, 0],
            groupings={
                "origin": ("pair", tuple(regions[origins])),
                "destination": ("pair", tuple(regions[destinations])),
            },
        )

    def model(self, events: Events) -> Model:
        by_age = {"age": independent()} if len(events.labels.get("age", ())) > 1 else {}
        terms = [
            # The common age profile is the mean of two terms, so it counts twice.
            Term("age", age=independent(_published_prior(2))),
            Term("origin_age", loading=None, origin=independent(_published_prior()), **by_age),
            Term(
                "destination_age",
                loading=None,
                destination=independent(_published_prior()),
                **by_age,
            ),
            Term("pair", pair=independent(_published_prior())),
            Term("sex", sex=independent(1.0).centred("equal")),
            Term("sex_age", sex=independent(HalfNormal(0.5)).centred("equal"), age=independent()),
            *(self._trend_term(dimension, events) for dimension in _TRENDS[self.variant]),
        ]
        return Model(terms, _published_prior(), Normal(0, 1e-3 if by_age else 10), block="age")

    def _trend_term(self, dimension: str, events: Events) -> Term:
        """The bilinear term beta[level] * kappa[year] of one dimension.

        For n levels, beta = (1 + pace) / n adds up to one, and kappa = n * time.
        """
        level_count = max(len(events.levels(dimension)), 1)
        # The paper's walk takes one step for each observation; ours, one for each year.
        years_per_step = float(np.diff(events.times).mean()) if len(events.times) > 1 else 1.0
        index = time_index(
            self.time_index, _published_prior(1 / level_count / math.sqrt(years_per_step))
        )
        pace = Term(
            f"{dimension}_pace",
            loading=None,
            **{dimension: independent(_published_prior(level_count)).centred("equal")},
        )
        return Term(f"{dimension}_time", year=index, loading=pace)

    def fit(self, history: History, component: str, sampling: Sampling) -> "BilinearFit":
        return BilinearFit(self.posterior(history, component, sampling), history.regions)


@dataclass(frozen=True)
class BilinearFit(ModelFit):
    """A fit by pair of regions, which gives its forecasts by origin and destination."""

    regions: tuple[str, ...]

    def forecast(self, request: Request) -> Forecast:
        if request.by_cell:
            return super().forecast(request)
        return self.answer(
            *self.posterior.factors(
                request.trajectories, request.years, request.seed, request.year_starts
            )
        )

    def answer(self, *factors: Grid) -> Forecast:
        return super().answer(*map(self._unpack_pairs, factors))

    def _unpack_pairs(self, grid: Grid) -> Grid:
        """Replace the dimension `pair` by origin and destination, with zeros on the diagonal."""
        if "pair" not in grid.labels:
            return grid
        axis, size = list(grid.labels).index("pair"), len(self.regions)
        values = np.zeros((*grid.values.shape[:axis], size, size, *grid.values.shape[axis + 1 :]))
        pairs = np.moveaxis(values, (axis, axis + 1), (0, 1))
        pairs[~np.eye(size, dtype=bool)] = np.moveaxis(grid.values, axis, 0)
        labels = list(grid.labels.items())
        labels[axis : axis + 1] = [("origin", self.regions), ("destination", self.regions)]
        return Grid(dict(labels), values)
