"""Turns forecasts, in each model's own age groups, into the engine's rates for every step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from popproj.components.age_schedules import (
    Schedule,
    build_schedule,
    component_schedule,
    do_infants_die_early,
    is_used_as_given,
)
from popproj.components.factors import Factors
from popproj.demography import spreading
from popproj.demography.base_population import MIN_OPEN_AGE, BasePopulation
from popproj.demography.life_table import MortalityPattern
from popproj.engine.linear import find_leaving_shares
from popproj.engine.rates import GroupChanges, HalfStepRates, Moves, Rates
from popproj.errors import refuse
from popproj.numerics.arrays import Floats, as_contiguous, ratio
from popproj.numerics.sparse_matrices import Matrices, SparseMatrices
from popproj.projection.group_schedules import schedule_changes, schedule_children
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, SparseGrid
from popproj.tables.schemas import GROUP_COMPONENTS

# More than this many events a person-year is a fault of units, and would stall the engine.
_HIGHEST_RATES = {"fertility": 3.0} | dict.fromkeys(
    ("mortality", "emigration", "immigration", "internal_migration", "subgroup_change"), 200.0
)
# The places by which the three factors of moves between regions vary.
MOVE_PLACES = (("origin",), ("origin", "destination"), ("destination",))


class Schedules:
    """The engine's rates, step by step.

    Ages are spread a year at a time, which keeps the arrays small. `singles` are the starting
    population by single age. Forecasts that are counts, but for immigration, are left out: they
    become rates only in the step, when the people at risk are known.
    """

    def __init__(
        self,
        forecasts: Mapping[str, Factors],
        base: BasePopulation,
        singles: Floats,
        trajectories: int,
    ) -> None:
        self._mortality = mortality = forecasts["mortality"]
        forecasts = {
            name: factors
            for name, factors in forecasts.items()
            if factors.kind == "rate" or name == "immigration"
        }
        self._forecasts, self._base, self._singles = forecasts, base, singles
        self._shape = (trajectories, *base.people.shape)
        self._zeros = np.zeros(self._shape)
        self._by_cell: dict[str, Schedule | None] = dict.fromkeys(
            ("fertility", "mortality", "emigration", "admission", "arrivals")
        )
        for name in forecasts.keys() - {"internal_migration", *GROUP_COMPONENTS}:
            field = {"rate": "admission", "count": "arrivals"}[forecasts[name].kind]
            self._by_cell[field if name == "immigration" else name] = component_schedule(
                name, forecasts[name], base, singles
            )
        self._sparse_pairs: SparseMatrices | None = None
        self._moves = self._schedule_moves()
        changes, children = map(forecasts.get, GROUP_COMPONENTS)
        self._changes = schedule_changes(changes, base, singles) if changes else None
        self._children = schedule_children(children, base) if children else None
        self._life_table_ages = AgeGroups.regular(1, max(base.max_age, MIN_OPEN_AGE))
        self._single_age_mortality = None
        is_coarser = base.ages != self._life_table_ages or is_used_as_given(mortality, base)
        if is_coarser and mortality.kind == "rate" and "age" in mortality.labels:
            self._single_age_mortality = component_schedule(
                "mortality", mortality, base, singles, self._life_table_ages
            )

    def rates(self, years: range) -> HalfStepRates:
        """The mean rates of these years of the forecast."""
        cells = {
            name: [
                as_contiguous(half_values, self._shape) for half_values in _mean(schedule, years)
            ]
            if schedule
            else [self._zeros]
            for name, schedule in self._by_cell.items()
        }
        sides, changes = self._average_move_factors(years), self._average_group_changes(years)
        children = self._children(years) if self._children else None

        def half(index: int) -> Rates:
            values: dict[str, Any] = {name: halves[index] for name, halves in cells.items()}
            return Rates(
                **values,
                moves=self._as_moves(years, *(halves[index] for halves in sides)),
                groups=self._base.strata.group_count,
                changes=changes[index] if changes else None,
                child_groups=children,
            )

        early = half(0)
        has_cohorts = max(len(changes), *map(len, (*cells.values(), *sides))) > 1
        rates = HalfStepRates(early, half(-1) if has_cohorts else early)
        check_possible(rates, self._base)
        return rates

    def mortality_pattern(self, years: range, rates: HalfStepRates) -> MortalityPattern:
        """How deaths fall within the engine's age groups. `rates` are those of the same years."""
        base, mortality = self._base, self._mortality
        infants_die_early = do_infants_die_early(mortality, base)
        if self._single_age_mortality is None:
            return MortalityPattern(base.ages, base.ages, None, infants_die_early)
        singles = np.mean(_mean(self._single_age_mortality, years), axis=0)
        groups = rates.of("mortality")[..., base.ages.containing(self._life_table_ages)]
        relative = ratio(singles, groups, 1.0)
        return MortalityPattern(base.ages, self._life_table_ages, relative, infants_die_early)

    def _average_group_changes(self, years: range) -> list[GroupChanges]:
        """The changes of group, if there are any, for one or both halves of the step."""
        if self._changes is None:
            return []
        (pairs, schedule), base = self._changes, self._base
        shape = (*self._shape[:2], len(pairs), len(base.sexes), len(base.ages))
        return [
            GroupChanges(len(base.groups), pairs, as_contiguous(half, shape))
            for half in _mean(schedule, years)
        ]

    def _average_move_factors(self, years: range) -> list[list[Floats]]:
        """The factors of origin, pair and destination, each for one or both halves of the step."""
        if self._moves is None:
            return [[self._zeros], [np.zeros((1, 1, 1, 1, 1))], [self._zeros]]
        schedules, changing = self._moves
        if len(years) == 1 or changing < 2:
            return [_mean(schedule, years) for schedule in schedules]

        # The mean of a product is not the product of the means, so the factors are multiplied out.
        def dense(year: int) -> list[Floats]:
            [origin], [pair], [destination] = (schedule(year) for schedule in schedules)
            return [origin[:, :, None] * pair * destination[:, None]]

        return [[np.ones(self._shape)], _mean(dense, years), [np.ones(self._shape)]]

    def _as_moves(self, years: range, origin: Floats, pair: Floats, destination: Floats) -> Moves:
        trajectories, regions, *rest = self._shape
        if pair[0, 0, 0].size == 1:
            pair, rest = pair[..., 0, 0], []
        pairs: Matrices
        if sparse := self._sparse_pairs:
            pairs = sparse[:, min(years[0], sparse.shape[1] - 1)].repeated((trajectories,))
        else:
            pairs = as_contiguous(pair, (trajectories, regions, regions, *rest))
        return Moves(
            as_contiguous(origin, self._shape), pairs, as_contiguous(destination, self._shape)
        )

    def _schedule_moves(self) -> tuple[list[Schedule], int] | None:
        """The schedules of origin, pair and destination, and how many of them change in time."""
        if "internal_migration" not in self._forecasts:
            return None
        factors = self._forecasts["internal_migration"]
        sides = [*factors.migration_factors(self._base.regions)]
        changing = sum("year" in grid.labels for grid in sides)
        is_steady = changing < 2 and "year" not in sides[1].labels
        if isinstance(sides[1], SparseGrid) and (self._base.step == 1 or is_steady):
            self._sparse_pairs, sides[1] = sides[1].by_year, Grid({}, np.ones(()))
        schedules = [
            build_schedule(
                grid, side_places, factors, spreading.MIGRATION, self._base, self._singles
            )
            for grid, side_places in zip(sides, MOVE_PLACES, strict=True)
        ]
        return schedules, changing


def check_possible(rates: HalfStepRates, base: BasePopulation) -> None:
    """Refuse rates so high that their units must be wrong."""
    for component, limit in _HIGHEST_RATES.items():
        if component == "subgroup_change" and not rates.early.changes:
            continue
        values = rates.of(component)
        if not values.max() <= limit:
            where = _describe_highest(values, base)
            fault = f"a rate of {values.max():.3g} a person-year is impossible ({where})"
            remedy = "Give rates per person, not counts or rates per 1,000"
            raise refuse(f"[{component}]", fault, f"{remedy}; or fit the model to more years")


def check_leaving_shares(rates: HalfStepRates, base: BasePopulation, year: int) -> None:
    """Refuse rates at which the linear formula would take more than all of a cohort."""
    shares = find_leaving_shares(rates, base.step)
    if shares.max() > 1 + 1e-9:
        fault = (
            f"in {year}, {shares.max():.3g} times a cohort would emigrate, move or change group "
            f"({_describe_highest(shares, base)} at the end of the year)"
        )
        remedy = 'Give shares that add up to at most 1, or use formula = "exponential"'
        raise refuse("[projection]", fault, remedy)


def _describe_highest(values: Floats, base: BasePopulation) -> str:
    _, region, stratum, age = map(int, np.unravel_index(values.argmax(), values.shape))
    group = base.strata.describe(stratum)
    return f"region {base.regions[region]!r}{group}, age {base.ages.labels[age]}"


def _mean(schedule: Schedule, years: range) -> list[Floats]:
    if len(years) == 1:
        return schedule(years[0])
    return list(np.mean([schedule(year) for year in years], axis=0))
