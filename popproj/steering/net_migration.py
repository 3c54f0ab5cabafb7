"""Scales the forecast arrivals and departures of each region to its forecast net migration."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from popproj.engine.cohorts import ExpectedStep, one_group_older
from popproj.engine.rates import HalfStepRates
from popproj.engine.uniformisation import evolve
from popproj.net_migration.groups import GroupNetMigration
from popproj.net_migration.model import NetMigrationFit
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.sparse_matrices import Matrices
from popproj.steering.net_shifts import scale_moves
from popproj.steering.protocols import RateChange, StepContext

# Arrivals are multiplied by k, and departures by k to this power. Arrivals take most of the change
# because they vary more. They also need k to follow a region's size, whereas departures are rates.
_DEPARTURES_POWER = -0.3
# Between these ages, immigrants come to be in proportion to the country's people of their age.
_COHORT_AGES = (20, 35)
_ROUNDS = 12
# The reference population (see `NetMigration`) only sets multipliers, so it need not be exact.
_ROUGH_SOLVER = partial(evolve, tolerance=1e-3)
# The largest log of k, and the largest change to it in one round.
_LARGEST_LOG, _LARGEST_STEP = 3.0, 0.7


@dataclass(frozen=True)
class _GrossFlows:
    """A step's expected migrants, [trajectory, region]. `moves` has origins and destinations.

    Groups that have a net of their own count as further trajectories.
    """

    immigrants: Floats
    emigrants: Floats
    moves: Matrices | None

    @cached_property
    def reverse_moves(self) -> Matrices:
        assert self.moves is not None
        return self.moves.mT

    def scaled(self, abroad: Floats, within: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Immigrants, emigrants, moves in and moves out, at these logs of k."""
        flows = (
            self.immigrants * np.exp(abroad),
            self.emigrants * np.exp(_DEPARTURES_POWER * abroad),
        )
        if self.moves is None:
            return *flows, 0 * abroad, 0 * abroad
        origin, destination = np.exp(_DEPARTURES_POWER * within), np.exp(within)
        moves_in = destination * (self.reverse_moves @ origin[..., None])[..., 0]
        return *flows, moves_in, origin * (self.moves @ destination[..., None])[..., 0]


@dataclass(frozen=True)
class NetMigration:
    """Makes the gross flows of `components` meet the forecast of their net.

    The multipliers are solved in a reference population, projected with no chance and no steering.
    So every scenario gets the same ones, and people whom a scenario adds may leave again. `counts`
    turn any given counts into that population's rates. With `groups`, each has a part of the net.
    """

    fit: NetMigrationFit
    components: tuple[str, ...]
    counts: tuple[RateChange, ...] = ()
    groups: GroupNetMigration | None = None

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        base = step.base
        if not step.index:
            step.memory["net migration"] = self._draw(step), step.people, self._project(rates, step)
        paths, people, last = step.memory["net migration"]
        if "immigration" in self.components:
            now, then = map(base.strata.sum_groups, (people, step.people))
            factors = base.strata.repeat(_cohort_factors(now, then, base.ages.lower))
            rates = rates.map(lambda half: replace(half, arrivals=half.arrivals * factors))
            step.reported_multipliers.append(("immigration", factors))
        step = replace(step, people=people)
        early, late = _guess_person_years(people, last)
        expected = replace(last, rates=rates, early=early, late=late)
        totals = self._count_migrants(expected)
        abroad, within = _solve(totals, self._find_net(paths[:, step.index], expected, totals))
        spread = partial(self._spread, strata=len(base.strata))
        if "immigration" in self.components:
            for name, power in (("immigration", 1), ("emigration", _DEPARTURES_POWER)):
                factors = spread(np.exp(power * abroad))
                step.reported_multipliers.append((name, factors))
                rates = rates.scaled(name, factors)
        if totals.moves is not None:
            leaving, before = (totals.scaled(abroad, logs)[3] for logs in (within, 0 * within))
            factors = spread(ratio(leaving, before, 1.0))
            step.reported_multipliers.append(("internal_migration", factors))
            logs = spread(within)
            into, out_of = np.exp(logs), np.exp(_DEPARTURES_POWER * logs)
            rates = rates.map(lambda half: scale_moves(half, into, out_of))
        last = self._project(rates, step)
        step.memory["net migration"] = paths, last.end, last
        return rates

    def _draw(self, step: StepContext) -> Floats:
        """The net rates, [trajectory, step, region, whose]: everyone's, and then each group's."""
        base = step.base
        request = step.trajectories, len(base.years) * base.step, step.seed
        paths = self.fit.draw(*request)[..., None]
        if self.groups:
            paths = np.concatenate([paths, self.groups.draw(*request, len(base.regions))], axis=-1)
        return np.asarray(paths.reshape(len(paths), -1, base.step, *paths.shape[2:]).mean(axis=2))

    def _find_net(self, rates: Floats, expected: ExpectedStep, totals: _GrossFlows) -> Floats:
        """The net migrants at a step's `rates`, with the rows of `totals`."""
        total = rates[..., 0] * expected.exposure.sum(axis=(2, 3))
        if not self.groups:
            return np.asarray(total)
        count = len(self.groups.fits)
        lived = expected.exposure.reshape(*total.shape, count, -1).sum(axis=-1)
        # A group without a forecast of its own keeps the net of its gross flows.
        immigrants, emigrants, moves_in, moves_out = totals.scaled(*[0 * totals.immigrants] * 2)
        gross = (immigrants - emigrants + moves_in - moves_out).reshape(len(total), count, -1).mT
        parts = np.where(np.isnan(rates[..., 1:]), gross, rates[..., 1:] * lived)
        return self.groups.share(total[..., None], parts, lived).mT.reshape(-1, total.shape[1])

    def _sum_sexes(self, by_stratum: Floats) -> Floats:
        """Add up [trajectory, stratum, ...] into the rows of `_GrossFlows`."""
        rows = len(by_stratum) * (len(self.groups.fits) if self.groups else 1)
        return np.asarray(by_stratum.reshape(rows, -1, *by_stratum.shape[2:]).sum(axis=1))

    def _spread(self, rows: Floats, strata: int) -> Floats:
        """Turn the rows of `_GrossFlows` into values that broadcast to the cells."""
        if not self.groups:
            return rows[..., None, None]
        count = len(self.groups.fits)
        return rows.reshape(-1, count, rows.shape[1]).mT.repeat(strata // count, axis=2)[..., None]

    def _project(self, rates: HalfStepRates, step: StepContext) -> ExpectedStep:
        for change in self.counts:
            rates = change.change_rates(rates, step)
        return step.project(rates, _ROUGH_SOLVER)

    def _count_migrants(self, expected: ExpectedStep) -> _GrossFlows:
        immigrants, emigrants = (
            self._sum_sexes(expected.events(name).mT) * (name in self.components)
            for name in ("immigration", "emigration")
        )
        if "internal_migration" not in self.components:
            return _GrossFlows(immigrants, emigrants, None)
        moves = expected.count_flows(len(self.groups.fits) if self.groups else 1)
        return _GrossFlows(immigrants, emigrants, moves)


def _cohort_factors(people: Floats, start: Floats, ages: tuple[int, ...]) -> Floats:
    """The multipliers of immigrants, which follow their sex and age's share of the country.

    Older immigrants are largely those who return. With fixed numbers of them, a large cohort would
    lose people for no other reason than its size.
    """
    now, then = (
        ratio(cells.sum(axis=1, keepdims=True), cells.sum(axis=(1, 2, 3), keepdims=True))
        for cells in (people, start)
    )
    # The very old are too few for a ratio.
    least = 0.02 / then[0].size
    logs = np.log((now + least) / (then + least))
    return np.asarray(np.exp(logs * np.interp(ages, _COHORT_AGES, (0, 1))))


def _guess_person_years(people: Floats, last: ExpectedStep) -> tuple[Floats, Floats]:
    """The person-years of each half, if cohorts gain and lose as they did in the last step."""
    growth = ratio(people.sum(axis=(2, 3)), last.start.sum(axis=(2, 3)), 1.0)[..., None, None]
    change = (people - growth * last.start) * last.years / 2
    early, late = growth * last.early + change, growth * last.late + one_group_older(change)
    return np.maximum(early, 0), np.maximum(late, 0)


def _solve(totals: _GrossFlows, net: Floats) -> tuple[Floats, Floats]:
    """The logs of k, abroad and between regions, at which each region has this net.

    Newton's steps take the country and its regions in turn. Only the border can change the
    country's net, so regions share out whatever that gives.
    """

    def newton(gap: Floats, slope: Floats) -> Floats:
        return ratio(gap, slope).clip(-_LARGEST_STEP, _LARGEST_STEP)

    def add_up(cells: Floats) -> Floats:
        return np.asarray(cells.sum(axis=1, keepdims=True))

    abroad, within = np.zeros((2, *net.shape))
    for _ in range(_ROUNDS):
        immigrants, emigrants, moves_in, moves_out = totals.scaled(abroad, within)
        slope = immigrants - _DEPARTURES_POWER * emigrants
        gap = net - immigrants + emigrants - moves_in + moves_out
        national = newton(add_up(gap), add_up(slope))
        moves = moves_in - _DEPARTURES_POWER * moves_out
        shares = ratio(moves, add_up(moves))
        gap = gap - add_up(gap) * np.where(add_up(slope) > 0, ratio(slope, add_up(slope)), shares)
        # A move changes two regions at once, so full steps would overshoot where regions are few.
        regional = newton(gap, slope + moves * (1 + 2 * shares))
        abroad = (abroad + national + regional).clip(-_LARGEST_LOG, _LARGEST_LOG)
        within = (within + regional - add_up(regional * shares)).clip(-_LARGEST_LOG, _LARGEST_LOG)
    return abroad, within
