"""Finds the factors by which a projection's steps have changed one component's forecast."""

import numpy as np

from popproj.demography.spreading import cover_all_ages
from popproj.engine.rates import HalfStepRates, Rates, split_groups
from popproj.errors import refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.projection.loop import ScenarioStep
from popproj.projection.schedules import MOVE_PLACES
from popproj.tables.ages import overlap
from popproj.tables.grid import GROUPS, Grid, Labels, shape_of

# Added to all person-years, so that an empty cell gets a multiplier too.
_FEWEST_PEOPLE = 1e-9
# The share of a step's events that may be in cells whose forecast is zero.
_MOST_UNEXPLAINED = 0.01

_Places = tuple[str, ...]


class StepMultipliers:
    """Compares the rates that each step used with those that were forecast.

    The multipliers are for `cells`, whose ages at the event lie between `edges`. Where a cell spans
    several of the engine's, they are weighted by exposure. `kind` is that of the forecast.
    """

    def __init__(self, component: str, kind: str, cells: Labels, edges: Floats | None) -> None:
        self._component, self._kind, self._cells, self._edges = component, kind, cells, edges
        self._steps: list[dict[_Places, Floats]] = []

    def add(self, step: ScenarioStep) -> None:
        # Counts of events have no rates until the step has found them.
        is_solved = self._kind == "count" and self._component != "immigration"
        forecast = step.unsteered if is_solved else step.scheduled
        people = step.expected.exposure / step.context.base.step + _FEWEST_PEOPLE
        found = {}
        for places in self._list_places():
            if self._has_changed(step.rates, forecast, places):
                now, then = (self._count(rates, places, people) for rates in (step.rates, forecast))
                found[places] = self._divide(now, then, places, step)
        self._steps.append(found)

    def list_grids(self, steps: list[int]) -> list[Grid]:
        """The multipliers as factors of the forecast. `steps` has the step of each year."""
        grids = []
        for places in self._list_places():
            if any(places in found for found in self._steps):
                names = ("trajectory", "year", *places, *GROUPS, "sex", "age")
                labels = {name: self._cells[name] for name in names if name in self._cells}
                values = np.ones(shape_of(labels))
                for in_year, index in zip(values.swapaxes(0, 1), steps, strict=True):
                    if (found := self._steps[index].get(places)) is not None:
                        in_year[...] = found.reshape(in_year.shape)
                grids.append(Grid(labels, values))
        return grids

    def _list_places(self) -> list[_Places]:
        if self._component == "internal_migration":
            return list(MOVE_PLACES)
        # Nothing steers the groups of children.
        return [] if self._component == "child_subgroup" else [("region",)]

    def _list_arrays(self, rates: Rates, places: _Places) -> list[Floats]:
        if self._component == "immigration":
            return [rates.admission, rates.arrivals]
        if self._component == "internal_migration":
            return [getattr(rates.moves, "pair" if len(places) == 2 else places[0])]
        if self._component == "subgroup_change":
            return [rates.changes.rates] if rates.changes else []
        return [rates.of(self._component)]

    def _has_changed(self, used: HalfStepRates, forecast: HalfStepRates, places: _Places) -> bool:
        now, then = (self._list_arrays(rates.early, places) for rates in (used, forecast))
        return any(first is not second for first, second in zip(now, then, strict=True))

    def _count(self, rates: HalfStepRates, places: _Places, people: Floats) -> Floats:
        """A year's events, [trajectory, *places, group, new group or 1, sex, age].

        For moves, they are numbers in proportion to those.
        """
        if places == ("destination",):
            people = people.sum(axis=1, keepdims=True)
        elif len(places) == 2:
            people = people[:, :, None]

        def count(half: Rates) -> Floats:
            if self._component == "subgroup_change" and (changes := half.changes):
                return changes.by_groups(changes.rates * changes.of_old_group(people))
            rate, *arrivals = self._list_arrays(half, places)
            rate = rate[..., None, None] if rate.ndim == 3 else rate
            return split_groups(sum(arrivals, rate * people), half.groups)[..., None, :, :]

        return rates.mean(count)

    def _divide(
        self, used: Floats, forecast: Floats, places: _Places, step: ScenarioStep
    ) -> Floats:
        shares = np.ones((1, used.shape[-1]))
        if self._edges is not None:
            shares = cover_all_ages(self._edges) @ overlap(step.context.base.ages.edges).T
            shares /= shares.sum(axis=0)
        cells = enumerate((*places, *GROUPS, "sex"), start=1)
        absent = tuple(axis for axis, name in cells if name not in self._cells)
        used, forecast = (each.sum(absent, keepdims=True) @ shares.T for each in (used, forecast))
        if used[forecast == 0].sum() > _MOST_UNEXPLAINED * used.sum():
            fault = f"in {step.context.year} the run has {self._component} where its forecast is 0"
            remedy = "Give the model those figures, and take them out of the steering"
            raise refuse(f"[{self._component}]", fault, remedy)
        return ratio(used, forecast, 1.0)
