"""Turns forecasts, in each model's own age groups, into the engine's rates for every step."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import spreading, standards
from popproj.demography.base_population import BasePopulation
from popproj.engine.cohorts import one_group_older
from popproj.engine.rates import HalfStepRates, Moves, Rates
from popproj.errors import refuse
from popproj.numerics.arrays import Floats
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import Grid, product

# More than this many events a person-year is a fault of units, and would stall the engine.
_HIGHEST_RATES = {"fertility": 3.0} | dict.fromkeys(
    ("mortality", "emigration", "immigration", "internal_migration"), 200.0
)

Schedule = Callable[[int], list[Floats]]
"""Gives the forecast's nth year in the engine's ages, with length one along what it lacks.

That is one array, or one for each half of the step if the forecast is by cohort.
"""


class Schedules:
    """The engine's rates, step by step.

    Ages are spread a year at a time, which keeps the arrays small.
    """

    def __init__(
        self, forecasts: Mapping[str, Factors], base: BasePopulation, trajectories: int
    ) -> None:
        self._forecasts, self._base = forecasts, base
        self._shape = (trajectories, *base.people.shape)
        self._zeros = np.zeros(self._shape)
        self._by_cell: dict[str, Schedule | None] = dict.fromkeys(
            ("fertility", "mortality", "emigration", "admission", "arrivals")
        )
        for name in forecasts.keys() - {"internal_migration"}:
            field = {"rate": "admission", "count": "arrivals"}[forecasts[name].kind]
            self._by_cell[field if name == "immigration" else name] = component_schedule(
                name, forecasts[name], base
            )
        self._moves = self._internal_migration()

    def rates(self, years: range) -> HalfStepRates:
        """The mean rates of these years of the forecast."""
        cells = {
            name: [_contiguous(half_values, self._shape) for half_values in _mean(schedule, years)]
            if schedule
            else [self._zeros]
            for name, schedule in self._by_cell.items()
        }
        sides = self._move_factors(years)

        def half(index: int) -> Rates:
            moves = self._as_moves(*(halves[index] for halves in sides))
            return Rates(**{name: halves[index] for name, halves in cells.items()}, moves=moves)

        early, is_by_cohort = half(0), max(map(len, (*cells.values(), *sides))) > 1
        rates = HalfStepRates(early, half(-1) if is_by_cohort else early)
        check_possible(rates, self._base)
        return rates

    def _move_factors(self, years: range) -> list[list[Floats]]:
        """The factors of origin, pair and destination, each for one or both halves of the step."""
        if self._moves is None:
            return [[self._zeros], [np.zeros((1, 1, 1, 1, 1))], [self._zeros]]
        schedules, changing = self._moves
        if len(years) == 1 or changing < 2:
            return [_mean(schedule, years) for schedule in schedules]

        # The mean of a product is not that of the means, so a long step gives up the factors.
        def dense(year: int) -> list[Floats]:
            [origin], [pair], [destination] = (schedule(year) for schedule in schedules)
            return [origin[:, :, None] * pair * destination[:, None]]

        return [[np.ones(self._shape)], _mean(dense, years), [np.ones(self._shape)]]

    def _as_moves(self, origin: Floats, pair: Floats, destination: Floats) -> Moves:
        trajectories, regions, *rest = self._shape
        if pair[0, 0, 0].size == 1:
            pair, rest = pair[..., 0, 0], []
        pair = _contiguous(pair, (trajectories, regions, regions, *rest))
        return Moves(_contiguous(origin, self._shape), pair, _contiguous(destination, self._shape))

    def _internal_migration(self) -> tuple[list[Schedule], int] | None:
        """The schedules of origin, pair and destination, and how many of them change in time."""
        if "internal_migration" not in self._forecasts:
            return None
        factors = self._forecasts["internal_migration"]
        sides = factors.migration_factors(self._base.regions)
        places = (("origin",), ("origin", "destination"), ("destination",))
        schedules = [
            _build_schedule(grid, side_places, factors.age_shift, spreading.MIGRATION, self._base)
            for grid, side_places in zip(sides, places, strict=True)
        ]
        return schedules, sum("year" in grid.labels for grid in sides)


def component_schedule(component: str, factors: Factors, base: BasePopulation) -> Schedule:
    """The schedule of any component but internal migration."""
    profiles = {
        "fertility": spreading.FERTILITY,
        "mortality": spreading.mortality_profile(base.national),
    }
    profile = (
        spreading.ARRIVALS
        if factors.kind == "count"
        else profiles.get(component, spreading.MIGRATION)
    )
    schedule = _build_schedule(
        product(factors.grids), ("region",), factors.age_shift, profile, base
    )
    if component != "fertility":
        return schedule
    ages, weights = base.ages, (np.array(base.sexes) == "female")[:, None] * 1.0
    if "age" not in factors.labels:
        weights = weights * (overlap(ages.edges) @ standards.FERTILITY / np.diff(ages.edges))

    def for_women(year: int) -> list[Floats]:
        halves = [rates * weights for rates in schedule(year)]
        if ages.lower[0] == 0 and any(rates[..., 0].any() for rates in halves):
            raise refuse(
                "[fertility]", f"girls aged {ages.labels[0]} have children", "Give ages of mothers"
            )
        return halves

    return for_women


def _build_schedule(
    grid: Grid,
    places: tuple[str, ...],
    age_shift: float,
    profile: spreading.AgeProfile,
    base: BasePopulation,
) -> Schedule:
    values = grid.along(("trajectory", "year", *places, "sex", "age"))
    spread, is_by_cohort = None, False
    if "age" in grid.labels:
        groups = AgeGroups.from_labels(grid.labels["age"])
        groups = groups.of_mothers() if profile is spreading.FERTILITY else groups
        is_annual = base.step == 1 and abs(age_shift) == 0.5
        is_by_cohort = is_annual and {*np.diff(groups.edges)[1:-1]} == {1}
        edges = groups.at_event(0 if is_by_cohort else age_shift)
        spread = spreading.make_spreader(edges, profile, base.ages)

    def schedule(year: int) -> list[Floats]:
        in_year = spread(values[:, year]) if spread else values[:, year]
        return (
            _split_into_halves(in_year, age_shift > 0, profile.weights is None)
            if is_by_cohort
            else [in_year]
        )

    constant = cache(schedule)
    return schedule if "year" in grid.labels else lambda _: constant(0)


def _split_into_halves(cohorts: Floats, is_by_start: bool, are_counts: bool) -> list[Floats]:
    """Turn values by age at the start or the end of the step into values for its two halves.

    Ages at the start have no value for the newborn, who take the youngest's rates.
    """
    if is_by_start and are_counts:
        return [cohorts, one_group_older(cohorts)]
    ages = np.arange(cohorts.shape[-1])
    if is_by_start:
        return [cohorts, cohorts[..., [0, *ages[:-2], ages[-1]]]]
    early, late = cohorts[..., [*ages[1:], ages[-1]]], cohorts.copy()
    if are_counts:
        # The open group is counted once, and the newborn have only the second half to arrive in.
        early[..., -1], late[..., 0] = 0, 2 * cohorts[..., 0]
    return [early, late]


def check_possible(rates: HalfStepRates, base: BasePopulation) -> None:
    """Refuse rates so high that their units must be wrong."""
    for component, limit in _HIGHEST_RATES.items():
        values = rates.of(component)
        if not values.max() <= limit:
            _, region, _, age = np.unravel_index(values.argmax(), values.shape)
            fault = (
                f"a rate of {values.max():.3g} a person-year is impossible (region "
                f"{base.regions[region]!r}, age {base.ages.labels[age]})"
            )
            remedy = "Give rates per person, not counts or rates per 1,000"
            raise refuse(f"[{component}]", fault, f"{remedy}; or fit the model to more years")


def _mean(schedule: Schedule, years: range) -> list[Floats]:
    if len(years) == 1:
        return schedule(years[0])
    return list(np.mean([schedule(year) for year in years], axis=0))


def _contiguous(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Broadcast to a contiguous, writeable array. Any other would compile the loops again."""
    whole = values if values.shape == shape else np.broadcast_to(values, shape)
    return np.require(whole, np.float64, ("C", "W"))
