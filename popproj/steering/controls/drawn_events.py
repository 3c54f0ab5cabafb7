"""Brings the events that chance has drawn to their control totals.

Single events are added where they are expected, or taken away where they were drawn. The closing
population of their cohorts follows, so every account still balances.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from popproj.engine.cohorts import SIGNS, ExpectedStep, StepAccount
from popproj.errors import refuse
from popproj.numerics.arrays import Floats, Integers, ratio
from popproj.numerics.sampling import random_stream
from popproj.steering.controls.constraints import Constraints
from popproj.steering.controls.whole_counts import NO_PAIRS, Cohorts, Pairs, WholeCounts
from popproj.steering.protocols import StepContext

# Arrivals come first, since those who arrive may then leave or die.
_ORDER = (
    ("births",),
    ("immigration",),
    ("internal_in", "internal_out"),
    ("emigration",),
    ("deaths",),
)
# Among very few people, a draw may allow no way to the totals. The step is then drawn again.
_DRAWS = 20


@dataclass(frozen=True)
class _EventKind:
    """One kind of event, or both ends of a move, with cells [name, region, half, sex, age].

    `totals` and `means` have a row for each trajectory. `cohorts` is each cell's place in a
    trajectory's closing population.
    """

    names: tuple[str, ...]
    constraints: list[Constraints]
    counter: WholeCounts
    totals: Floats
    means: Floats
    cohorts: Integers
    signs: Floats

    @classmethod
    def of(
        cls,
        names: tuple[str, ...],
        expected: ExpectedStep,
        constraints: Mapping[str, Constraints],
        totals: Mapping[str, Floats],
    ) -> "_EventKind":
        places = np.arange(expected.end[0].size).reshape(expected.end.shape[1:])
        cells, ages = np.stack([places, places], axis=1), np.arange(expected.end.shape[-1])
        cohorts = np.stack([places[..., np.minimum(ages + 1, ages[-1])], places], axis=1)
        cohorts = np.broadcast_to(cells[..., :1], cells.shape) if "births" in names else cohorts
        sums = [
            constraints[name].sums[:, constraints[name].groups.ravel()[cells.ravel()]]
            if name in totals
            else sparse.csr_array((0, cells.size))
            for name in names
        ]
        means = np.array([expected.events_by_age(name) for name in names])
        return cls(
            names,
            [constraints[name] for name in names if name in totals],
            WholeCounts(sparse.csr_array(sparse.block_diag(sums))),
            np.hstack([totals[name] for name in names if name in totals]),
            means.transpose(2, 0, 3, 1, 4, 5).reshape(len(expected.end), -1).clip(0),
            np.tile(cohorts.ravel(), len(names)),
            np.repeat([float(SIGNS[name]) for name in names], cells.size),
        )

    def meet(
        self, account: StepAccount, row: int, affinities: Floats, rng: np.random.Generator
    ) -> int | None:
        """Change one trajectory of the account in place. Returns any total that is not met."""
        drawn = np.array([account.by_age[name][:, row].swapaxes(0, 1) for name in self.names])
        counts, pairs = drawn.reshape(-1), NO_PAIRS
        if len(self.names) > 1:
            regions, groups = account.changes.shape[1:3]
            first_rows = (
                np.tile(np.arange(groups).repeat(drawn[0, 0, 0].size // groups), 2) * regions
            )
            pairs = Pairs(np.asarray(account.flows)[row], affinities[row], first_rows)
        missed = self.counter.meet(
            self.totals[row],
            counts,
            np.array([counts + 1e-6 * self.means[row], self.means[row]]),
            rng,
            Cohorts(account.population[row].reshape(-1), self.cohorts, self.signs),
            pairs,
        )
        for name, events in zip(self.names, counts.reshape(drawn.shape), strict=True):
            account.by_age[name][:, row] = events.swapaxes(0, 1)
            getattr(account, name)[row] = events.sum(axis=(1, 3))
        return missed


def bring_to_totals(
    account: StepAccount,
    expected: ExpectedStep,
    constraints: Mapping[str, Constraints],
    totals: Mapping[str, Floats],
    step: StepContext,
) -> StepAccount:
    """Return a drawn account whose events meet the `totals`, which are [trajectory, total]."""
    kinds = [
        _EventKind.of(names, expected, constraints, totals)
        for names in _ORDER
        if totals.keys() & names
    ]
    flows = np.zeros((len(expected.end), 0, 0))
    if any(len(kind.names) > 1 for kind in kinds):
        flows = expected.count_every_flow(expected.rates.early.groups)
        flows = flows.reshape(account.flows.shape)
    affinities = ratio(flows, flows.sum(axis=1, keepdims=True) * flows.sum(axis=2, keepdims=True))
    by_age = {name: events.copy() for name, events in account.by_age.items()}
    account = StepAccount._make([*(np.array(part, order="C") for part in account[:-1]), by_age])
    for row, number in enumerate(step.trajectories):
        for attempt in range(_DRAWS):
            if attempt:
                _copy_trajectory(step.draw(expected, by_age=True, attempt=attempt), account, row)
            rng = random_stream(step.seed, "control of events", number, step.year, attempt)
            misses = [(kind, kind.meet(account, row, affinities, rng)) for kind in kinds]
            if not (unmet := [(kind, total) for kind, total in misses if total is not None]):
                break
        else:
            _raise_unmet(*unmet[0], number, step)
    # Chance may have left a cohort without the people for its given events.
    lacking = np.maximum(-account.population, 0)
    return account._replace(
        population=account.population + lacking,
        adjustment=account.adjustment + lacking.sum(axis=-1),
    )


def _copy_trajectory(source: StepAccount, target: StepAccount, row: int) -> None:
    for new, old in zip(source[:-1], target[:-1], strict=True):
        np.asarray(old)[row] = np.asarray(new)[row]
    for name, events in target.by_age.items():
        events[:, row] = source.by_age[name][:, row]


def _raise_unmet(kind: _EventKind, total: int, trajectory: int, step: StepContext) -> None:
    for constraints in kind.constraints:
        if total < constraints.sums.shape[0]:
            table, cell = constraints.locate(total)
            fault = (
                f"in {step.year}, trajectory {trajectory} cannot meet the {constraints.name} of "
                f"{table.describe(cell)} in whole people"
            )
            raise refuse(table.source, fault, "Give wider areas or ages, or set chance = false")
        total -= constraints.sums.shape[0]
