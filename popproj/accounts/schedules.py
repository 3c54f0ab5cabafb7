"""The account's first guess: totals split by a schedule, and gross flows for a net one."""

from dataclasses import replace

import numpy as np

from popproj.accounts.gross_flows import net_multiplier
from popproj.accounts.natural_change import FEMALE_TO_MALE_MORTALITY
from popproj.demography import standards
from popproj.demography.risk import Denominator
from popproj.demography.standards import CHILDHOOD
from popproj.errors import refuse
from popproj.numerics.arrays import Booleans, Floats, ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import DIMENSIONS, Grid, shape_of
from popproj.tables.schemas import SEXES

_AGES = AgeGroups.regular(5, 85)
_MOTHERS_AGES = AgeGroups(tuple(range(15, 51, 5)))


def standard_schedule(table: str, oldest: int) -> Grid:
    """Typical relative rates by age for a table, and by sex too for deaths.

    Except for births, the last group is open and starts no later than `oldest`, the population's
    open age.
    """
    if table == "births":
        return Grid(
            {"age": _MOTHERS_AGES.labels},
            standards.standard_fertility(np.array(_MOTHERS_AGES.edges)),
        )
    ages = AgeGroups((*(age for age in _AGES.lower if age <= oldest), _AGES.edges[-1]))
    edges = np.array(ages.edges, dtype=float)
    if table != "deaths":
        return Grid({"age": ages.labels}, standards.standard_migration(edges))
    rates = np.outer(standard_sex_schedule(table).values, standards.standard_mortality(edges))
    return Grid({"sex": SEXES, "age": ages.labels}, rates)


def standard_sex_schedule(table: str) -> Grid:
    """Typical relative rates by sex for a table."""
    return Grid(
        {"sex": SEXES}, np.array([FEMALE_TO_MALE_MORTALITY if table == "deaths" else 1.0, 1.0])
    )


def split_by_schedule(
    events: Events, schedule: Grid, denominator: Denominator, source: str
) -> Events:
    """Split each total in proportion to the schedule's rate times the people at risk."""
    labels = {"age": schedule.labels.get("age", ()), **events.labels}
    if events.name != "births" and "sex" in denominator.grid.labels:
        labels.setdefault("sex", denominator.grid.labels["sex"])
    labels = {name: labels[name] for name in DIMENSIONS if name in labels}
    for name, levels in schedule.labels.items():
        if not set(labels.get(name, [None])) <= set(levels):
            raise refuse(source, f"its schedule does not match its {name}", "Give one for each")
        schedule = schedule.select(name, labels[name])
    split = replace(events, labels=labels, counts=np.zeros(shape_of(labels)), doubts=None)
    weights = _fill_exposure(split, denominator, source) * schedule.along(labels) + 1e-300
    new_axes = tuple(axis for axis, name in enumerate(labels) if name not in events.labels)
    totals = Grid(events.labels, events.counts).along(labels)
    counts = totals * weights / weights.sum(axis=new_axes, keepdims=True)
    is_by_sex_alone = "sex" in events.labels and "age" not in events.labels
    if is_by_sex_alone and events.name not in ("births", "deaths") and "sex" not in schedule.labels:
        counts = _balance_children(counts, weights, np.array(split.ages.edges[1:]) <= CHILDHOOD)
    return replace(split, counts=counts)


def _balance_children(counts: Floats, weights: Floats, is_child: Booleans) -> Floats:
    """Give migrants' children, [..., sex, age], the sexes of `weights`, and keep each sex's total.

    Where one sex has few migrants, there are fewer children: at most half of that sex.
    """

    def add_up(cells: Floats, axis: int | tuple[int, int] = -1) -> Floats:
        return np.asarray(cells.sum(axis=axis, keepdims=True))

    if is_child.all():
        return counts
    totals, young, adults = add_up(counts), weights * is_child, weights * ~is_child
    children = young * ratio(add_up(counts * is_child, (-2, -1)), add_up(young, (-2, -1)))
    most = np.maximum(totals / 2, add_up(counts * is_child))
    children *= ratio(most, add_up(children), 1.0).clip(max=1).min(axis=-2, keepdims=True)
    balanced = children + (totals - add_up(children)) * adults / add_up(adults)
    # A sex whose total is unknown says nothing of the other's children.
    return np.where(np.isnan(balanced), counts, balanced)


def derive_gross_flow(
    net: Events, turnover: float, denominator: Denominator, source: str
) -> Events:
    """Derive immigration or emigration, whichever `net` is named for, from net migration.

    In each cell, the two flows differ by the net figure. Their product is that of two equal flows
    with the overall rate `turnover` and a standard age pattern.
    """
    pattern = np.ones(1)
    if "age" in net.labels:
        pattern = standards.standard_migration(net.age_edges)
    people = _fill_exposure(net, denominator, source)
    typical_flow = people * pattern
    typical_flow *= turnover * ratio(
        *(cells.reshape(len(cells), -1).sum(axis=1) for cells in (people, typical_flow))
    ).reshape(-1, *[1] * (typical_flow.ndim - 1))
    factors = net_multiplier(typical_flow + 1e-9, typical_flow + 1e-9, net.counts)
    factors = factors if net.name == "immigration" else 1 / factors
    return replace(net, counts=(typical_flow + 1e-9) * factors)


def _fill_exposure(events: Events, denominator: Denominator, source: str) -> Floats:
    """The exposure of each cell. A year that has none takes that of the nearest year."""
    if (
        absent := {"region" if name == "origin" else name for name in events.exposure_labels}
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
