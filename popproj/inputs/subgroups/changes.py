"""Builds the tables of people and of children who join another group, and gives their effects."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from popproj.config.sections import Config
from popproj.demography import risk
from popproj.demography.history import History
from popproj.demography.recording import build_events
from popproj.errors import ValidationLog, refuse
from popproj.inputs.subgroups.sharing import find_exposure
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.events import Events
from popproj.tables.grid import GROUPS, Grid, shape_of
from popproj.tables.table import Table, keys_of, sum_counts

# A region's shares are taken towards the country's, as if it had this many more births.
_PRIOR_BIRTHS = 20.0


def build_changes(
    table: Table, config: Config, groups: Mapping[str, History], log: ValidationLog
) -> Events:
    """The changes of group, whose exposure is the person-years of the old group."""
    is_same = pl.col("subgroup") == pl.col("new_subgroup")
    if total := table.frame.filter(is_same)["count"].sum():
        log.warn(
            table.source, f"{total:,.0f} people whose new group is their old one are set aside"
        )
    table = replace(
        table, frame=table.frame.with_columns(count=pl.when(is_same).then(0.0).otherwise("count"))
    )
    events = _build_pair_events("subgroup_changes", table, config, groups, log)
    leaving, exposures = _sum_to(events, *events.labels.keys() - GROUPS), []
    for history in groups.values():
        assert history.population is not None
        denominator = risk.Denominator("the population", history.population, history.stock_date)
        merged = risk.match_denominator(leaving, denominator, table.source, ValidationLog())
        exposures.append(denominator.exposure(merged))
    if ages := merged.labels.get("age"):
        labels = {**events.labels, "age": ages}
        events = events.with_counts(
            labels, lambda cells: np.add.reduceat(cells, range(len(ages)), -1)
        )
    axis = list(events.labels).index("subgroup")
    events = replace(events, exposure=np.expand_dims(np.stack(exposures, axis), axis + 1))
    risk.review_exposure(events, denominator, table.source, log)
    return events


def build_children(
    table: Table, config: Config, groups: Mapping[str, History], log: ValidationLog
) -> Events:
    """The births by the mother's group and the child's.

    A cell's exposure is all the births to mothers of its group.
    """
    frame = sum_counts(table.frame, keys_of(table.frame, "sex"))
    is_same = pl.col("subgroup") == pl.col("new_subgroup")
    if frame.filter(is_same).is_empty():
        fault = "it has no children who are in their mothers' groups, so it gives no shares"
        raise refuse(table.source, fault, "Give all births")
    events = _build_pair_events("child_subgroups", replace(table, frame=frame), config, groups, log)
    axis = list(events.labels).index("new_subgroup")
    return replace(events, exposure=events.counts.sum(axis=axis, keepdims=True))


def _build_pair_events(
    name: str, table: Table, config: Config, groups: Mapping[str, History], log: ValidationLog
) -> Events:
    """The table with every pair of groups and every region. One that has no row has no events."""
    history = next(iter(groups.values()))
    # Most pairs of groups have no rows, which is not worth a warning.
    messages = ValidationLog()
    events = build_events(
        name, table, config.timing(name), history.base_year + history.stock_date, messages
    )
    log.warnings += [text for text in messages.warnings if "absent rows" not in text]
    for dimension, levels in {"region": history.regions, "sex": history.sexes}.items():
        if events.labels.get(dimension, levels) != levels:
            absent = {*levels}.symmetric_difference(events.labels[dimension]).pop()
            fault = f"it and the population differ in {dimension} {absent!r}"
            raise refuse(
                table.source, fault, "Give both the same, with 0 where there are no events"
            )
    labels = {**events.labels, **dict.fromkeys(GROUPS, tuple(groups))}
    cells = np.ix_(
        *([labels[name].index(level) for level in events.labels[name]] for name in labels)
    )

    def widen(counts: Floats) -> Floats:
        wide = np.zeros(shape_of(labels))
        wide[cells] = counts
        return wide

    return events.with_counts(labels, widen)


def _sum_to(events: Events, *dimensions: str) -> Events:
    summed = Grid(events.labels, events.counts).sum_to(dimensions)
    return replace(events, labels=summed.labels, counts=summed.values, exposure=None, doubts=None)


def split_changes(changes: Events, groups: Mapping[str, History]) -> list[dict[str, Events]]:
    """Each group's tables subgroup_out and subgroup_in, by region, sex and age.

    Changes that lack one of those follow the people of the old group.
    """
    stocks = next(iter(groups.values())).population
    assert stocks is not None
    labels = {name: changes.labels.get(name, stocks.labels[name]) for name in stocks.labels}
    cells = replace(changes, labels=labels, counts=np.zeros(shape_of(labels)), doubts=None)
    exposure = np.array([find_exposure(cells, history) for history in groups.values()])
    absent = tuple(axis for axis, name in enumerate(labels, 1) if name not in changes.labels)
    people = np.nan_to_num(exposure) + 1e-9
    shares = people / people.sum(axis=absent, keepdims=True)
    counts = Grid(changes.labels, changes.counts).along((*GROUPS, *labels))
    leaving = counts.sum(axis=1) * shares
    entering = sum(from_group * share for from_group, share in zip(counts, shares, strict=True))
    return [
        {
            name: replace(cells, name=name, counts=side[index], exposure=exposure[index])
            for name, side in (("subgroup_out", leaving), ("subgroup_in", np.asarray(entering)))
        }
        for index in range(len(groups))
    ]


def count_by_child(births: list[Events], children: Events) -> list[Events]:
    """Turn each group's births by the mother's group into those by the child's."""
    counts = Grid(children.labels, np.nan_to_num(children.counts))
    regional = counts.sum_to([*GROUPS, "region"]).along((*GROUPS, "region"))
    national = regional.sum(axis=2, keepdims=True) + 1e-9 * np.eye(len(births))[..., None]
    regional = regional + _PRIOR_BIRTHS * national / national.sum(axis=1, keepdims=True)
    shares = ratio(regional, regional.sum(axis=1, keepdims=True))
    shares = shares.reshape(len(births), len(births), 1, -1, *[1] * (births[0].counts.ndim - 2))
    by_child = sum(events.counts * share for events, share in zip(births, shares, strict=True))
    return [
        replace(events, counts=cells)
        for events, cells in zip(births, np.asarray(by_child), strict=True)
    ]
