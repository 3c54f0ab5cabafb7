"""Reads the section [control], and checks that its totals can all be met."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from popproj.config.sections import Config, ProjectionSettings
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog, listing
from popproj.inputs.areas import Areas
from popproj.numerics.arrays import Floats
from popproj.steering.controls.constraints import Constraints
from popproj.steering.controls.contradictions import check_consistent, check_moves_balance
from popproj.steering.controls.events import EventControls
from popproj.steering.controls.population import PopulationControl
from popproj.steering.controls.tables import ControlTable, read_control
from popproj.steering.special_population import SpecialPopulation

_MOVES = ("internal_in", "internal_out")


class Controls(NamedTuple):
    """The controls of the population and of events, or None where there are none."""

    population: PopulationControl | None
    events: EventControls | None


def load_controls(
    config: Config,
    base: BasePopulation,
    areas: Areas,
    special: SpecialPopulation | None,
    log: ValidationLog,
) -> Controls:
    """Read every table of totals. Their problems go to `log`."""
    settings, found = config.projection, {}
    steps = [range(year, year + base.step) for year in base.years]
    for name, sources in config.control.totals.items():
        tables = _read_sources(sources, name, settings, base, areas, log)
        if not tables:
            continue
        with log.catching():
            constraints = Constraints.of(name, tables, base, areas)
            periods, special_people = steps, [np.zeros(constraints.sums.shape[1])] * len(steps)
            if name == "population":
                periods = [range(year, year + 1) for year in (*base.years, settings.end_year)]
                special_people = [
                    _count_special(constraints, special, years[0], base) for years in periods
                ]
            check_consistent(constraints, periods, settings.trajectories, special_people)
            found[name] = constraints
    for name in found.keys() & _MOVES:
        _warn_of_moves_within_areas(found[name], areas, log)
    if found.keys() >= {*_MOVES}:
        with log.catching():
            tables = [table for name in _MOVES for table in found[name].tables]
            both = Constraints.of(" and ".join(_MOVES), tables, base, areas)
            check_moves_balance(both, found[_MOVES[0]].sums.shape[0], steps)
    population = PopulationControl(found.pop("population")) if "population" in found else None
    if population:
        population.warn_of_changed_base(base, log)
    return Controls(population, EventControls(found) if found else None)


def _read_sources(
    sources: tuple[Any, ...],
    name: str,
    settings: ProjectionSettings,
    base: BasePopulation,
    areas: Areas,
    log: ValidationLog,
) -> list[ControlTable]:
    tables: list[ControlTable] = []
    for number, data in enumerate(sources, start=1):
        with log.catching():
            # With a log of its own, a table is not stopped by the problems of those before it.
            levels = [
                *read_control(
                    data, name, settings, base, areas, ValidationLog(warnings=log.warnings)
                )
            ]
            # Frames all have the same name.
            if any(table.source == levels[0].source for table in tables):
                levels = [replace(each, source=f"{each.source} {number}") for each in levels]
            tables += levels
    return tables


def _count_special(
    constraints: Constraints, special: SpecialPopulation | None, year: int, base: BasePopulation
) -> Floats:
    people = special.in_year(year, base.ages) if special else 0 * base.people
    return np.asarray(constraints.add_up(people[None])[0])


def _warn_of_moves_within_areas(constraints: Constraints, areas: Areas, log: ValidationLog) -> None:
    for table in constraints.tables:
        names = table.cells["region"]
        sizes = (areas.weights(names) > 0).sum(axis=1)
        if wide := [repr(name) for name, size in zip(names, sizes, strict=True) if size > 1]:
            message = (
                f"{constraints.name} of {listing(wide)} is taken as the sum over its regions, so "
                "it must include the moves between them"
            )
            log.warn(table.source, message)
