"""Turns a drawn forecast into what the caller asked for: its ages, and its measure."""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import standards
from popproj.errors import ValidationLog, refuse, suggestion
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, Labels, product
from popproj.tables.schemas import GROUP_COMPONENTS
from popproj.trajectories.drawing import Drawing
from popproj.trajectories.exposure import Exposure

Ages = Literal["table", "single"]
Measure = Literal["rate", "probability", "count"]


@dataclass(frozen=True)
class Selection:
    """A checked request for a forecast, and the `cells` that each trajectory will have.

    `ages` are the groups that single ages are put in, or None if the model's are kept as they are.
    """

    drawing: Drawing
    cells: Labels
    ages: AgeGroups | None
    measure: Measure
    exposure: Exposure | None
    chance: bool
    warnings: list[str]

    @classmethod
    def of(
        cls,
        drawing: Drawing,
        trajectories: range,
        ages: Ages,
        measure: Measure | None,
        exposure: Any,
        chance: bool,
    ) -> "Selection":
        """Check the request against one trajectory, before the others are drawn."""
        check_choices(drawing.fit.component, ages, measure)
        sample, cells = drawing.draw_sample(trajectories[0])
        component, log = drawing.fit.component, ValidationLog()
        kind: Measure = "count" if sample.kind == "count" else "rate"
        if measure is None:
            measure = "count" if exposure is not None or chance else kind
            if kind == "count" and component != "immigration" and not chance:
                message = "the values are counts a year, and not rates"
                log.warn(
                    component, f"{message}. For rates, give population or exposure in the data"
                )
        _check_measure(component, sample, ages, measure, exposure is not None, chance)
        groups = _choose_groups(component, sample, ages, measure, drawing.base.max_age)
        cells = {**cells, "trajectory": tuple(trajectories)}
        cells |= {"age": groups.labels} if groups else {}
        edges = np.array(groups.edges, float) if groups else drawing.find_edges(sample)
        if groups is None and edges is not None:
            _warn_of_shifted_ages(component, sample.age_shift, log)
        people, column = None, drawing.fit.history.group_column
        if exposure is not None:
            people = Exposure.read(exposure, component, cells, edges, column, log)
        return cls(drawing, cells, groups, measure, people, chance, log.warnings)

    @property
    def trajectories(self) -> range:
        return range(self.cells["trajectory"][0], self.cells["trajectory"][-1] + 1)

    def draw_factors(self, trajectories: range) -> list[Grid]:
        """The factors of the model's rates or counts. One is merged into any that has its axes."""
        numbers = {"trajectory": tuple(trajectories)}
        grids = [
            grid.broadcast_to({**numbers, **grid.labels}) for grid in self._draw_grids(trajectories)
        ]
        widest: dict[tuple[str, ...], list[Grid]] = {}
        for grid in sorted(grids, key=lambda grid: -len(grid.labels)):
            names = next((names for names in widest if {*grid.labels} <= {*names}), (*grid.labels,))
            widest.setdefault(names, []).append(grid)
        return [product(grids) for grids in widest.values()]

    def _draw_grids(self, trajectories: range) -> tuple[Grid, ...]:
        if self.ages is None:
            return self.drawing.draw_in_groups(trajectories)
        return self.drawing.draw_in_single_ages(trajectories).list_factors(self.ages)

    def draw(self, trajectories: range) -> Grid:
        """The chosen measure in every cell."""
        cells = {**self.cells, "trajectory": tuple(trajectories)}
        if self.ages and self.measure == "probability":
            return self.drawing.draw_in_single_ages(trajectories).compute_probabilities(self.ages)
        grid = product(self._draw_grids(trajectories)).broadcast_to(cells)
        if self.exposure:
            is_count = self.measure == "count"
            grid = (self.exposure.count_events if is_count else self.exposure.divide_events)(grid)
        return replace(grid, values=self._draw_counts(grid)) if self.chance else grid

    def _draw_counts(self, means: Grid) -> Floats:
        fit, counts = self.drawing.fit, np.empty(means.values.shape)
        for row, trajectory in enumerate(means.labels["trajectory"]):
            for column, year in enumerate(means.labels["year"]):
                rng = random_stream(fit.seed, fit.component, "events", trajectory, year)
                counts[row, column] = rng.poisson(means.values[row, column])
        return counts


def check_choices(component: str, ages: Ages, measure: Measure | None) -> None:
    """Refuse a request that no model could meet. This is checked before anything is fitted."""
    for name, value, kind in (("ages", ages, Ages), ("measure", measure or "rate", Measure)):
        if value not in get_args(kind):
            raise refuse(name, f"{value!r} is not valid", suggestion(str(value), get_args(kind)))
    if component in GROUP_COMPONENTS and (ages == "single" or measure == "probability"):
        fault = f"{component} has neither single ages nor probabilities"
        raise refuse("ages" if ages == "single" else "measure", fault, "Leave it out")
    if measure == "probability" and component in ("fertility", "immigration"):
        raise refuse("measure", f"{component} has no probabilities", "Ask for rates or counts")


def _check_measure(
    component: str,
    forecast: Factors,
    ages: Ages,
    measure: Measure,
    has_exposure: bool,
    chance: bool,
) -> None:
    kind, has_ages = forecast.kind, "age" in forecast.labels
    if measure == "probability" and kind == "count":
        fault = f"{component} is forecast as counts, which give no probabilities"
        raise refuse("measure", fault, "Add population or exposure to the data")
    if has_exposure and measure in (kind, "probability"):
        fault = f"it is not needed, since {component} is forecast as {kind}s"
        other = "rate" if kind == "count" else "count"
        raise refuse("exposure", fault, f'Leave it out, or ask for measure="{other}"')
    if not has_exposure and measure not in (kind, "probability"):
        fault = f"{component} is forecast as {kind}s, so {measure}s need the people at risk"
        raise refuse("measure", fault, "Give exposure, a table of person-years")
    if chance and measure != "count":
        raise refuse("chance", "only counts are drawn", 'Ask for measure="count", or leave it out')
    if ages == "single" and kind == "count" and not (has_ages and component == "immigration"):
        fault = f"these counts of {component} cannot be split by single age"
        raise refuse("ages", fault, "Add population to the data, or keep the table's ages")
    if component == "fertility" and has_exposure and ages == "table" and not has_ages:
        fault = "fertility without ages is total fertility, and no rate per person-year"
        raise refuse("exposure", fault, 'Ask for ages="single", which follows a standard schedule')


def _warn_of_shifted_ages(component: str, age_shift: float, log: ValidationLog) -> None:
    if abs(age_shift) > 0.5:
        side = "older" if age_shift > 0 else "younger"
        message = (
            f"at the event, people are {abs(age_shift):g} years {side} than the table's "
            'ages say. For ages at the event, ask for ages="single"'
        )
        log.warn(component, message)


def _choose_groups(
    component: str, forecast: Factors, ages: Ages, measure: Measure, max_age: int
) -> AgeGroups | None:
    labels = forecast.labels.get("age")
    if ages == "table":
        return AgeGroups.from_labels(labels or ["0+"]) if measure == "probability" else None
    if component != "fertility":
        return AgeGroups.regular(1, max_age)
    if labels is None:
        first, *_, last = np.flatnonzero(standards.FERTILITY).tolist()
        return AgeGroups(tuple(range(first, last + 2)))
    edges = AgeGroups.from_labels(labels).of_mothers().at_event(forecast.age_shift)
    return AgeGroups(tuple(range(int(edges[0]), min(int(np.ceil(edges[-1])), max_age) + 1)))
