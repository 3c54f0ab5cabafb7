"""Scales the population to its control totals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popproj.demography.base_population import BasePopulation
from popproj.errors import InputError, ValidationLog, refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.raking import multiply, rake
from popproj.numerics.rounding import round_in_groups, round_systematically
from popproj.numerics.sampling import random_stream
from popproj.steering.controls.constraints import Constraints
from popproj.steering.controls.whole_counts import WholeCounts
from popproj.steering.protocols import StepContext, Stocks

# The people put in an empty cell, so that it can be scaled. They are too few to matter elsewhere.
_TINY = 1e-12


@dataclass(frozen=True)
class PopulationControl:
    """Scales the ordinary population until, with the special one, it makes each given total."""

    constraints: Constraints

    def warn_of_changed_base(self, base: BasePopulation, log: ValidationLog) -> None:
        """Warn if totals of the base year differ from the base population."""
        constraints, year = self.constraints, base.years[0]
        totals, _ = constraints.find_totals(range(year, year + 1), range(1, 2))
        people = constraints.add_up(base.people[None])
        if np.abs(np.nan_to_num(multiply(constraints.sums, people) - totals)).max() > 0.5:
            change = self._scale(people, self._fill_empty_cells(base.people[None]), totals) - people
            sources = [
                each.source for each in constraints.tables if year in each.grid.labels["year"]
            ]
            message = f"the base population is scaled to the totals of {year}, which moves its"
            remedy = "Remove that year to keep the base as it is"
            log.warn(sources[0], f"{message} total by {change.sum():+z,.0f}. {remedy}")

    def change_stocks(self, stocks: Stocks, step: StepContext) -> Stocks:
        constraints, year = self.constraints, step.year + step.base.step
        totals, _ = constraints.find_totals(range(year, year + 1), step.trajectories)
        if np.isnan(totals).all():
            return stocks
        special = np.broadcast_to(stocks.special, step.base.people.shape)
        totals = totals - multiply(constraints.sums, constraints.add_up(special[None]))
        cells = self._fill_empty_cells(stocks.ordinary)
        counts = self._scale(constraints.add_up(stocks.ordinary), cells, totals)
        for trajectory, total in np.argwhere(constraints.find_misses(counts, totals)):
            raise self._refuse(total, year, step.trajectories[trajectory])
        streams = [random_stream(step.seed, "control", each, year) for each in step.trajectories]
        if step.has_whole_people:
            counts = self._round(counts, totals, streams, step)
        people = cells * ratio(counts, constraints.add_up(cells))[:, constraints.groups]
        if step.has_whole_people:
            # Each group has its own offset, or a small region would be rounded up in all at once.
            offsets = np.array([rng.random(counts.shape[1]) for rng in streams])
            rows = people.reshape(len(people), -1)
            people = round_in_groups(rows, constraints.groups.ravel(), offsets).reshape(cells.shape)
        return stocks._replace(ordinary=np.ascontiguousarray(people))

    def _fill_empty_cells(self, people: Floats) -> Floats:
        """Where a group has nobody, newcomers go where people of all ages live."""
        is_empty = (self.constraints.add_up(people) == 0)[:, self.constraints.groups]
        sizes = people.sum(axis=(2, 3), keepdims=True) + 1
        return np.asarray(people + is_empty * _TINY * sizes / sizes.sum(axis=1, keepdims=True))

    def _scale(self, people: Floats, filled: Floats, totals: Floats) -> Floats:
        """The groups' people at the totals. Empty groups stay so, if the totals allow it."""
        constraints = self.constraints
        counts = rake(people, constraints.sums, totals)
        if (is_missed := constraints.find_misses(counts, totals).any(axis=1)).any():
            everywhere = constraints.add_up(filled[is_missed])
            counts[is_missed] = rake(everywhere, constraints.sums, totals[is_missed])
        return counts

    def _round(
        self, counts: Floats, totals: Floats, streams: list[np.random.Generator], step: StepContext
    ) -> Floats:
        counts = np.round(counts, 6)
        whole = round_systematically(counts, np.array([rng.random() for rng in streams]))
        # A total that this breaks is mended, if it can be, by rounding some group the other way.
        weights = np.stack([whole - counts, counts - whole], axis=1).clip(0) + 1e-6 * (
            counts[:, None] / (counts[:, None] + 1)
        )
        for row, number in enumerate(step.trajectories):
            total = self._whole_counts.meet(totals[row], whole[row], weights[row], streams[row])
            if total is not None:
                raise self._refuse(total, step.year + step.base.step, number)
        return whole

    @cached_property
    def _whole_counts(self) -> WholeCounts:
        return WholeCounts(self.constraints.sums)

    def _refuse(self, total: int, year: int, trajectory: int) -> InputError:
        table, cell = self.constraints.locate(total)
        fault = (
            f"in {year}, trajectory {trajectory} cannot meet the total of {table.describe(cell)} "
            "together with the others"
        )
        rows = table.find_rows(range(year, year + 1), cell)
        return refuse(table.source, fault, "Give fewer totals, or set chance = false", rows)
