"""Turns forecasts, in each model's own age groups, into the engine's rates for every step."""

from collections.abc import Mapping

import numpy as np

from popproj.arrays import Floats
from popproj.components.factors import Factors
from popproj.demography import spreading, standards
from popproj.demography.history import History
from popproj.engine.rates import Moves, Rates
from popproj.errors import refuse
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import Grid, product
from popproj.workflow.base import Base

_PAIR = ("trajectory", "year", "origin", "destination")
# More than this many events a person-year is a fault of units, and would stall the engine.
_HIGHEST_RATE = 200.0
_HIGHEST_FERTILITY = 3.0


class Schedules:
    """Arrays here are [trajectory, year, ...], with length one along what they do not vary by."""

    def __init__(
        self, forecasts: Mapping[str, Factors], base: Base, history: History, trajectories: int
    ) -> None:
        self._forecasts, self._base, self._history = forecasts, base, history
        self._shape = (trajectories, *base.people.shape)
        is_count = "immigration" in forecasts and forecasts["immigration"].kind == "count"
        immigration = self._cells(
            "immigration", spreading.ARRIVALS if is_count else spreading.MIGRATION
        )
        nothing = np.zeros([1] * 5)
        self._by_cell = {
            "fertility": self._fertility(),
            "mortality": self._cells("mortality", spreading.mortality_profile(base.national)),
            "emigration": self._cells("emigration", spreading.MIGRATION),
            "admission": nothing if is_count else immigration,
            "arrivals": immigration if is_count else nothing,
        }
        self._moves = self._internal_migration()

    def rates(self, years: slice) -> Rates:
        """The mean rates of these years of the forecast."""
        cells = {name: _mean(values, years, self._shape) for name, values in self._by_cell.items()}
        rates = Rates(**cells, moves=self._moves_of(years))
        for name, values, limit in (
            ("fertility", rates.fertility, _HIGHEST_FERTILITY),
            ("mortality", rates.mortality, _HIGHEST_RATE),
            ("emigration", rates.emigration, _HIGHEST_RATE),
            ("immigration", rates.admission, _HIGHEST_RATE),
            ("internal_migration", rates.moves.leaving, _HIGHEST_RATE),
        ):
            if not values.max() <= limit:
                _, region, _, age = np.unravel_index(values.argmax(), values.shape)
                fault = (
                    f"a rate of {values.max():.3g} a person-year is impossible (region "
                    f"{self._history.regions[region]!r}, age {self._base.ages.labels[age]})"
                )
                raise refuse(
                    f"[{name}]", fault, "Give rates per person, not counts or rates per 1,000"
                )
        return rates

    def _moves_of(self, years: slice) -> Moves:
        origin, pair, destination = self._moves
        trajectories, regions, *rest = self._shape
        pair_shape = (trajectories, regions, regions, *(rest if pair.ndim > 4 else ()))
        if years.stop - years.start == 1 or sum(part.shape[1] > 1 for part in self._moves) < 2:
            return Moves(
                _mean(origin, years, self._shape),
                _mean(pair, years, pair_shape),
                _mean(destination, years, self._shape),
            )
        # The mean of a product is not the product of means, so a long step gives up the factors.
        origin, pair, destination = (
            part[:, years] if part.shape[1] > 1 else part for part in self._moves
        )
        pair = pair if pair.ndim > 4 else pair[..., None, None]
        dense = (origin[:, :, :, None] * pair * destination[:, :, None]).mean(axis=1)
        ones = np.ones(self._shape)
        return Moves(ones, dense * ones[:, None], ones)

    def _cells(self, component: str, profile: spreading.AgeProfile) -> Floats:
        if component not in self._forecasts:
            return np.zeros([1] * 5)
        factors = self._forecasts[component]
        return self._spread(product(factors.grids), ("region",), factors.age_shift, profile)

    def _fertility(self) -> Floats:
        factors, ages = self._forecasts["fertility"], self._base.ages
        grid = product(factors.grids)
        rates = self._spread(grid, ("region",), factors.age_shift, spreading.FERTILITY)
        if "age" not in grid.labels:
            rates = rates * (overlap(ages.edges) @ standards.FERTILITY / np.diff(ages.edges))
        if rates[..., 0].any():
            raise refuse(
                "[fertility]", f"girls aged {ages.labels[0]} have children", "Give ages of mothers"
            )
        return np.asarray(rates * (np.array(self._history.sexes) == "female")[:, None])

    def _internal_migration(self) -> tuple[Floats, Floats, Floats]:
        if "internal_migration" not in self._forecasts:
            return np.zeros([1] * 5), np.zeros([1] * 4), np.zeros([1] * 5)
        factors = self._forecasts["internal_migration"]
        origin, pair, destination = factors.sides(self._history.regions)

        def spread(grid: Grid, *places: str) -> Floats:
            return self._spread(grid, places, factors.age_shift, spreading.MIGRATION)

        by_pair = (
            spread(pair, "origin", "destination")
            if {"sex", "age"} & pair.labels.keys()
            else pair.along(_PAIR)
        )
        return spread(origin, "origin"), by_pair, spread(destination, "destination")

    def _spread(
        self, grid: Grid, places: tuple[str, ...], age_shift: float, profile: spreading.AgeProfile
    ) -> Floats:
        """[trajectory, year, *places, sex, engine's age]."""
        if "age" not in grid.labels:
            return grid.along(("trajectory", "year", *places, "sex", "age"))
        groups = AgeGroups.from_labels(grid.labels["age"])
        edges = (groups.of_mothers() if profile is spreading.FERTILITY else groups).at_event(
            age_shift
        )
        values = grid.along(("trajectory", "sex", "year", *places, "age"))
        rows = np.ascontiguousarray(values).reshape(*values.shape[:2], -1, len(groups))
        spread = spreading.spread(rows, edges, profile, self._base.ages)
        return np.moveaxis(spread.reshape(*spread.shape[:2], *values.shape[2:-1], -1), 1, -2)


def _mean(values: Floats, years: slice, shape: tuple[int, ...]) -> Floats:
    chosen = values[:, years] if values.shape[1] > 1 else values
    mean = chosen[:, 0] if chosen.shape[1] == 1 else chosen.mean(axis=1)
    return np.ascontiguousarray(np.broadcast_to(mean, shape))
