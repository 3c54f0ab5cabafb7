"""Gives ages or sexes to totals that have none, and gross flows to net migration."""

from dataclasses import replace

import numpy as np

from popproj.demography import standards
from popproj.demography.risk import Denominator
from popproj.errors import refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import DIMENSIONS, Grid, shape_of
from popproj.tables.schemas import SEXES

_AGES = AgeGroups.regular(5, 85)
_MOTHERS = AgeGroups(tuple(range(15, 51, 5)))
_WOMEN_TO_MEN = 0.7


def standard_schedule(table: str, oldest: int) -> Grid:
    """Relative rates by age, in groups that end by the population's open age."""
    if table == "births":
        return Grid(
            {"age": _MOTHERS.labels}, standards.standard_fertility(np.array(_MOTHERS.edges))
        )
    ages = AgeGroups((*(age for age in _AGES.lower if age <= oldest), _AGES.edges[-1]))
    edges = np.array(ages.edges, dtype=float)
    if table != "deaths":
        return Grid({"age": ages.labels}, standards.standard_migration(edges))
    rates = np.outer(standard_sexes(table).values, standards.standard_mortality(edges))
    return Grid({"sex": SEXES, "age": ages.labels}, rates)


def standard_sexes(table: str) -> Grid:
    """Relative rates."""
    return Grid({"sex": SEXES}, np.array([_WOMEN_TO_MEN if table == "deaths" else 1.0, 1.0]))


def by_schedule(events: Events, schedule: Grid, denominator: Denominator, source: str) -> Events:
    """Each total is shared in proportion to the schedule's rate times the people at risk."""
    labels = {"age": schedule.labels.get("age", ()), **events.labels}
    if events.name != "births" and "sex" in denominator.grid.labels:
        labels.setdefault("sex", denominator.grid.labels["sex"])
    labels = {name: labels[name] for name in DIMENSIONS if name in labels}
    for name, levels in schedule.labels.items():
        if not set(labels.get(name, [None])) <= set(levels):
            raise refuse(source, f"its schedule does not match its {name}", "Give one for each")
        schedule = schedule.select(name, labels[name])
    split = replace(events, labels=labels, counts=np.zeros(shape_of(labels)), doubts=None)
    weights = _people(split, denominator, source) * schedule.along(labels) + 1e-300
    new = tuple(axis for axis, name in enumerate(labels) if name not in events.labels)
    totals = Grid(events.labels, events.counts).along(labels)
    return replace(split, counts=totals * weights / weights.sum(axis=new, keepdims=True))


def gross_flows(net: Events, turnover: float, denominator: Denominator, source: str) -> Events:
    """Arrivals or departures, whose difference is the net figure and whose product is that of two
    flows at the rate `turnover`."""
    pattern = np.ones(1)
    if "age" in net.labels:
        pattern = standards.standard_migration(net.age_edges)
    people = _people(net, denominator, source)
    usual = people * pattern
    usual *= turnover * ratio(
        *(own.reshape(len(own), -1).sum(axis=1) for own in (people, usual))
    ).reshape(-1, *[1] * (usual.ndim - 1))
    sign = 1 if net.name == "immigration" else -1
    return replace(net, counts=(np.sqrt(net.counts**2 + 4 * usual**2) + sign * net.counts) / 2)


def _people(events: Events, denominator: Denominator, source: str) -> Floats:
    """The exposure, with the nearest year's where a year has none."""
    if (
        absent := {"region" if own == "origin" else own for own in events.exposure_labels}
        - denominator.grid.labels.keys()
    ):
        raise refuse(source, f"{denominator.source} has no {absent.pop()}", "Add it there")
    exposure = denominator.exposure(events)
    known = np.flatnonzero(np.isfinite(exposure).reshape(len(exposure), -1).any(axis=1))
    if not len(known):
        fault = f"no year has a population at risk in {denominator.source}"
        raise refuse(source, fault, "Give both tables the same years")
    nearest = known[np.abs(known - np.arange(len(exposure))[:, None]).argmin(axis=1)]
    return np.asarray(np.nan_to_num(exposure[nearest]))
