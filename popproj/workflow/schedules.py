"""Turns forecasts, in each model's own age groups, into the engine's rates for every step."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from popproj.arrays import Floats
from popproj.components.factors import Factors
from popproj.demography import spreading, standards
from popproj.demography.base import Base
from popproj.engine.rates import Moves, Rates
from popproj.errors import refuse
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import Grid, product

# More than this many events a person-year is a fault of units, and would stall the engine.
_HIGHEST_RATES = {"fertility": 3.0} | dict.fromkeys(
    ("mortality", "emigration", "immigration", "internal_migration"), 200.0
)

Schedule = Callable[[int], Floats]
"""Gives the forecast's nth year in the engine's ages, with length one along what it lacks."""


class Schedules:
    """Ages are spread a year at a time, which keeps the arrays small."""

    def __init__(self, forecasts: Mapping[str, Factors], base: Base, trajectories: int) -> None:
        self._forecasts, self._base = forecasts, base
        self._shape = (trajectories, *base.people.shape)
        self._zeros = np.zeros(self._shape)
        self._by_cell: dict[str, Schedule | None] = dict.fromkeys(
            ("fertility", "mortality", "emigration", "admission", "arrivals")
        )
        for name in forecasts.keys() - {"internal_migration"}:
            field = {"rate": "admission", "count": "arrivals"}[forecasts[name].kind]
            self._by_cell[field if name == "immigration" else name] = schedule_of(
                name, forecasts[name], base
            )
        self._moves = self._internal_migration()

    def rates(self, years: range) -> Rates:
        """The mean rates of these years of the forecast."""
        cells = {
            name: _whole(_mean(schedule, years), self._shape) if schedule else self._zeros
            for name, schedule in self._by_cell.items()
        }
        rates = Rates(**cells, moves=self._moves_of(years))
        check_possible(rates, self._base)
        return rates

    def _moves_of(self, years: range) -> Moves:
        trajectories, regions, *rest = self._shape
        if self._moves is None:
            return Moves(self._zeros, np.zeros((trajectories, regions, regions)), self._zeros)
        schedules, changing = self._moves
        if len(years) == 1 or changing < 2:
            origin, pair, destination = (_mean(schedule, years) for schedule in schedules)
        else:
            # The mean of a product is not that of the means, so a long step gives up the factors.
            def dense(year: int) -> Floats:
                sender, link, receiver = (schedule(year) for schedule in schedules)
                return sender[:, :, None] * link * receiver[:, None]

            origin = destination = np.ones(self._shape)
            pair = _mean(dense, years)
        pair_shape = (trajectories, regions, regions)
        pair = (
            _whole(pair, (*pair_shape, *rest))
            if pair[0, 0, 0].size > 1
            else _whole(pair[..., 0, 0], pair_shape)
        )
        return Moves(_whole(origin, self._shape), pair, _whole(destination, self._shape))

    def _internal_migration(self) -> tuple[list[Schedule], int] | None:
        """The origin's, the pair's and the destination's, and how many of them change in time."""
        if "internal_migration" not in self._forecasts:
            return None
        factors = self._forecasts["internal_migration"]
        sides = factors.sides(self._base.regions)
        places = (("origin",), ("origin", "destination"), ("destination",))
        schedules = [
            _schedule(grid, own, factors.age_shift, spreading.MIGRATION, self._base.ages)
            for grid, own in zip(sides, places, strict=True)
        ]
        return schedules, sum("year" in grid.labels for grid in sides)


def schedule_of(component: str, factors: Factors, base: Base) -> Schedule:
    """Of any component but internal migration."""
    profiles = {
        "fertility": spreading.FERTILITY,
        "mortality": spreading.mortality_profile(base.national),
    }
    profile = (
        spreading.ARRIVALS
        if factors.kind == "count"
        else profiles.get(component, spreading.MIGRATION)
    )
    schedule = _schedule(product(factors.grids), ("region",), factors.age_shift, profile, base.ages)
    if component != "fertility":
        return schedule
    ages, weights = base.ages, (np.array(base.sexes) == "female")[:, None] * 1.0
    if "age" not in factors.labels:
        weights = weights * (overlap(ages.edges) @ standards.FERTILITY / np.diff(ages.edges))

    def of_women(year: int) -> Floats:
        rates = schedule(year) * weights
        if ages.lower[0] == 0 and rates[..., 0].any():
            raise refuse(
                "[fertility]", f"girls aged {ages.labels[0]} have children", "Give ages of mothers"
            )
        return np.asarray(rates)

    return of_women


def _schedule(
    grid: Grid,
    places: tuple[str, ...],
    age_shift: float,
    profile: spreading.AgeProfile,
    ages: AgeGroups,
) -> Schedule:
    values, spread = grid.along(("trajectory", "year", *places, "sex", "age")), None
    if "age" in grid.labels:
        groups = AgeGroups.from_labels(grid.labels["age"])
        groups = groups.of_mothers() if profile is spreading.FERTILITY else groups
        spread = spreading.spreader(groups.at_event(age_shift), profile, ages)

    def schedule(year: int) -> Floats:
        return spread(values[:, year]) if spread else values[:, year]

    constant = cache(schedule)
    return schedule if "year" in grid.labels else lambda _: constant(0)


def check_possible(rates: Rates, base: Base) -> None:
    for component, limit in _HIGHEST_RATES.items():
        values = rates.of(component)
        if not values.max() <= limit:
            _, region, _, age = np.unravel_index(values.argmax(), values.shape)
            fault = (
                f"a rate of {values.max():.3g} a person-year is impossible (region "
                f"{base.regions[region]!r}, age {base.ages.labels[age]})"
            )
            raise refuse(
                f"[{component}]", fault, "Give rates per person, not counts or rates per 1,000"
            )


def _mean(schedule: Schedule, years: range) -> Floats:
    return (
        schedule(years[0])
        if len(years) == 1
        else np.mean([schedule(year) for year in years], axis=0)
    )


def _whole(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Contiguous and writeable, since the compiled loops would be compiled again for any other."""
    whole = values if values.shape == shape else np.broadcast_to(values, shape)
    return np.require(whole, np.float64, ("C", "W"))
