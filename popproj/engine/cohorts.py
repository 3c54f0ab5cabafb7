"""One step in expectation. A cohort spends half of it at its first age, and half at the next.

Cell arrays are [trajectory, region, sex, age]. Everyone moves up one group at the middle of the
step, and the children born in the step enter then.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popproj.engine.rates import GroupChanges, HalfStepRates, Rates
from popproj.engine.uniformisation import evolve
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.sparse_matrices import Matrices, SparseMatrices

MOST_DENSE_REGIONS = 500
"""Up to this many regions, results have the flow of every pair."""
Solver = Callable[[Floats, Rates, float], tuple[Floats, Floats]]
COMPONENT_OF_EVENTS = {
    "births": "fertility",
    "deaths": "mortality",
    "internal_in": "internal_migration",
    "internal_out": "internal_migration",
    "immigration": "immigration",
    "emigration": "emigration",
}
EVENTS = tuple(COMPONENT_OF_EVENTS)
GROUP_EVENTS = ("subgroup_out", "subgroup_in")
"""The two sides of a change of group, in the order of a pair's."""
SIGNS = {
    name: 1 if name in ("births", "internal_in", "immigration", "subgroup_in") else -1
    for name in (*EVENTS, *GROUP_EVENTS)
}
"""Whether each event adds to a population or takes from it."""


class StepAccount(NamedTuple):
    """The closing population and the events of one step.

    The population is [trajectory, region, sex, age]. `flows` is [trajectory, origin, destination],
    with each group's origins in turn, and `changes` is [trajectory, region, old group, new group,
    sex]. The rest are [trajectory, region, sex]. Beyond `MOST_DENSE_REGIONS`, expected flows are
    as `ExpectedStep.count_flows` gives them.

    `by_age` is empty unless it was asked for. It has each of `EVENTS` as [half, trajectory, region,
    sex, age at the event], so `by_cohort` can add it up. Births have the child's sex and the
    mother's age. It adds up to the other figures. With changes of group it has `GROUP_EVENTS`.
    """

    population: Floats
    births: Floats
    deaths: Floats
    internal_in: Floats
    internal_out: Floats
    immigration: Floats
    emigration: Floats
    adjustment: Floats
    flows: Matrices
    changes: Floats
    by_age: Mapping[str, Floats] = {}

    @property
    def subgroup_out(self) -> Floats:
        return np.asarray(self.changes.sum(axis=3).reshape(self.births.shape))

    @property
    def subgroup_in(self) -> Floats:
        return np.asarray(self.changes.sum(axis=2).reshape(self.births.shape))


@dataclass(frozen=True)
class ExpectedStep:
    """The expected stocks and person-years of one step.

    `early` and `late` are the person-years of each half. `births` has no age, nor has
    `dying_at_birth`, the share of them who die at once. `held` is as for `follow_cohorts`.
    """

    years: float
    rates: HalfStepRates
    start: Floats
    end: Floats
    births: Floats
    early: Floats
    late: Floats
    dying_at_birth: Floats | float = 0.0
    held: Mapping[str, Floats] = field(default_factory=dict)

    @cached_property
    def exposure(self) -> Floats:
        return self.early + self.late

    def sum_over_halves(self, count: Callable[[Rates, Floats], Floats]) -> Floats:
        """Add up, over both halves, a count that is in proportion to the person-years."""
        if self.rates.are_same:
            return count(self.rates.early, self.exposure)
        return count(self.rates.early, self.early) + count(self.rates.late, self.late)

    def events(self, component: str) -> Floats:
        """A component's expected events, [trajectory, region, sex]."""
        counts = self.sum_over_halves(lambda rates, lived: np.vecdot(rates.of(component), lived))
        if component == "immigration":
            return counts + self.rates.mean(lambda half: half.arrivals.sum(axis=-1)) * self.years
        if component == "mortality":
            counts = counts + self.births * self.dying_at_birth
        return counts + _count_held_events(component, self.rates, self.held, self.years)

    def events_by_half(self, component: str) -> Floats:
        """The events that come of a component's rate, [half, trajectory, region, sex, age]."""
        held = self.held.get(component, 0) * self.years / 2
        halves = ((self.rates.early, self.early), (self.rates.late, self.late))
        events = np.array([rates.of(component) * (lived + held) for rates, lived in halves])
        if component == "mortality":
            events[1, ..., 0] += self.births * self.dying_at_birth
        return events

    def events_by_age(self, name: str) -> Floats:
        """One of `EVENTS`, as in `StepAccount.by_age`."""
        halves = ((self.rates.early, self.early), (self.rates.late, self.late))
        if name == "births":
            events = _count_children(self.rates, self.early, self.late, self.held, self.years)
            return np.asarray(events * ratio(self.births, events.sum(axis=(0, 4)))[..., None])
        if name == "internal_in":
            return np.array([rates.moves.arriving(lived) for rates, lived in halves])
        events = self.events_by_half(COMPONENT_OF_EVENTS[name])
        if name == "immigration":
            events += np.array([rates.arrivals * self.years / 2 for rates, _ in halves])
        return events

    def changes_by_half(self) -> Floats:
        """The changes of group, [half, trajectory, region, pair, sex, age]. There must be some."""
        halves = ((self.rates.early.changes, self.early), (self.rates.late.changes, self.late))
        return np.array([each.rates * each.of_old_group(lived) for each, lived in halves if each])

    @property
    def held_deaths(self) -> Floats:
        """The deaths of those who are held, [trajectory, region, sex]."""
        return _count_held_events("mortality", self.rates, self.held, self.years)

    def count_flows(self, groups: int) -> Matrices:
        """The moves of both sexes, [trajectory and group, origin, destination].

        They are sparse if the rates are. `groups` may be one, for everyone's.
        """
        early, late, rows = self.rates.early.moves, self.rates.late.moves, len(self.end) * groups
        if not isinstance(early.pair, SparseMatrices):
            return self.count_every_flow(groups)

        def by_group(*halves: Floats) -> Floats:
            cells = np.concatenate(halves, axis=-1) if len(halves) > 1 else halves[0]
            by_region = cells.reshape(*cells.shape[:2], groups, -1)
            return by_region.swapaxes(1, 2).reshape(rows, cells.shape[1], -1)

        if self.rates.are_same:
            sides = by_group(early.origin * self.exposure), by_group(early.destination)
        else:
            senders = by_group(early.origin * self.early, late.origin * self.late)
            sides = senders, by_group(early.destination, late.destination)
        return early.pair[np.arange(rows) // groups].times_products(*sides)

    def count_every_flow(self, groups: int) -> Floats:
        """The same as dense matrices, which are exact for the pairs that are not listed too."""
        flows = self.sum_over_halves(lambda rates, lived: rates.moves.flows(lived))
        return np.asarray(flows.reshape(len(flows) * groups, -1, *flows.shape[2:]).sum(axis=1))

    def account(self, by_age: bool = False) -> StepAccount:
        """The account of the step without chance."""
        groups, (trajectories, regions, _) = self.rates.early.groups, self.births.shape
        flows = (self.count_flows if regions > MOST_DENSE_REGIONS else self.count_every_flow)(
            groups
        )
        arriving = self.sum_over_halves(lambda rates, lived: rates.moves.arriving(lived))
        account = StepAccount(
            population=self.end,
            births=self.births,
            deaths=self.events("mortality"),
            internal_in=arriving.sum(axis=-1),
            internal_out=self.events("internal_migration"),
            immigration=self.events("immigration"),
            emigration=self.events("emigration"),
            adjustment=self.held_deaths,
            flows=flows
            if isinstance(flows, SparseMatrices)
            else flows.reshape(trajectories, -1, regions),
            changes=no_changes(self.births, groups),
            by_age={name: self.events_by_age(name) for name in EVENTS if by_age},
        )
        if changes := self.rates.early.changes:
            by_half = self.changes_by_half()
            return with_changes(account, changes, by_half.sum(axis=0), by_half if by_age else None)
        return account


def no_changes(births: Floats, groups: int) -> Floats:
    """`StepAccount.changes` where nobody changes group."""
    return np.zeros((*births.shape[:2], groups, groups, births.shape[2] // groups))


def with_changes(
    account: StepAccount, changes: GroupChanges, counts: Floats, by_half: Floats | None
) -> StepAccount:
    """Record the `counts` of each pair of groups, and their ages if they are given `by_half`."""
    by_age = dict(account.by_age)
    if by_half is not None:
        by_age |= {name: changes.sum_by_group(by_half, at) for at, name in enumerate(GROUP_EVENTS)}
    return account._replace(changes=changes.by_groups(counts.sum(axis=-1)), by_age=by_age)


def follow_cohorts(
    people: Floats,
    rates: HalfStepRates,
    sex_shares: Floats,
    years: float,
    solvers: tuple[Solver, Solver] = (evolve, evolve),
    *,
    dying_at_birth: Floats | float = 0.0,
    held: Mapping[str, Floats] | None = None,
) -> ExpectedStep:
    """Project `people` through one step of `years`, in expectation.

    `sex_shares` is each sex's share of births. `solvers` project the first and the second half.
    `held` has further people, by cell, who are at risk of fertility or of mortality. They do not
    age or move, and any who die are replaced, which the account shows as an adjustment.
    """
    held = held or {}
    middle, early = solvers[0](people, rates.early, years / 2)
    end, late = solvers[1](one_group_older(middle), rates.late, years / 2)
    births = count_births(rates, early, late, sex_shares, held, years)
    infants = rates.late.map_ages(lambda cells: np.ascontiguousarray(cells[..., :1]))
    infants = replace(infants, arrivals=np.zeros_like(infants.arrivals))
    survivors, infant_exposure = solvers[1](
        (births * (1 - dying_at_birth))[..., None], infants, years / 2
    )
    end[..., :1] += survivors
    late[..., :1] += infant_exposure
    return ExpectedStep(years, rates, people, end, births, early, late, dying_at_birth, held)


def count_births(
    rates: HalfStepRates,
    early: Floats,
    late: Floats,
    sex_shares: Floats,
    held: Mapping[str, Floats],
    years: float,
) -> Floats:
    """The births, [trajectory, region, sex], given the person-years of each half."""
    if rates.early.sex_shares is None and rates.early.groups == 1:
        children = np.vecdot(rates.early.fertility, early) + np.vecdot(rates.late.fertility, late)
        children += _count_held_events("fertility", rates, held, years)
        return np.asarray(children.sum(axis=2, keepdims=True) * sex_shares)
    births = _count_children(rates, early, late, held, years).sum(axis=(0, 4))
    return np.asarray(births * sex_shares if rates.early.sex_shares is None else births)


def _count_children(
    rates: HalfStepRates, early: Floats, late: Floats, held: Mapping[str, Floats], years: float
) -> Floats:
    """Births as in `StepAccount.by_age`. If the rates have no `sex_shares`, of both sexes."""
    further = held.get("fertility", 0) * years / 2
    return np.array(
        [
            half.sum_children(half.fertility * (lived + further))
            * (1 if half.sex_shares is None else half.sex_shares)
            for half, lived in ((rates.early, early), (rates.late, late))
        ]
    )


def _count_held_events(
    component: str, rates: HalfStepRates, held: Mapping[str, Floats], years: float
) -> Floats:
    if component not in held:
        return np.zeros(rates.early.mortality.shape[:-1])
    return np.asarray(np.vecdot(rates.of(component), held[component]) * years)


def by_cohort(events: Floats) -> Floats:
    """Add up events, [half, ..., age at the event], by the age at the end of the step."""
    return np.asarray(one_group_older(events[0]) + events[1])


def by_first_age(cohorts: Floats) -> Floats:
    """Give each age at the start of the step the value of its cohort."""
    return np.concatenate([cohorts[..., 1:], cohorts[..., -1:]], axis=-1)


def one_group_older(people: Floats) -> Floats:
    """Move everyone up one age group. The open group keeps its people."""
    older = np.empty(people.shape)
    older[..., 0], older[..., 1:] = 0, people[..., :-1]
    older[..., -1] += people[..., -1]
    return older
