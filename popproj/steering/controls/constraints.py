"""The control totals of one quantity, as weighted sums of groups of the engine's cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from popproj.demography.base_population import BasePopulation
from popproj.inputs.areas import Areas
from popproj.numerics.arrays import Booleans, Floats, Integers
from popproj.numerics.raking import multiply
from popproj.steering.controls.tables import ControlTable
from popproj.tables.ages import AGE_LIMIT, AgeGroups

# Totals that were written with a few decimals still agree.
_MAX_MISS, _MAX_RELATIVE_MISS = 1e-4, 1e-9


@dataclass(frozen=True)
class Constraints:
    """All the tables of one key of [control].

    Cells that count towards exactly the same totals form a group. `groups` numbers each cell's
    group, [region, stratum, age], and the numbers run through an array of this `shape`. `sums` is
    each group's weight in each total, [total, group], with the tables' totals one after another.
    """

    name: str
    tables: tuple[ControlTable, ...]
    groups: Integers
    shape: tuple[int, int, int]
    sums: sparse.csr_array

    @classmethod
    def of(
        cls, name: str, tables: Sequence[ControlTable], base: BasePopulation, areas: Areas
    ) -> "Constraints":
        weights = [areas.weights(table.cells["region"]) for table in tables]
        _, examples, places = np.unique(
            np.vstack(weights), axis=1, return_index=True, return_inverse=True
        )
        strata = base.strata.number({name for table in tables for name in table.cells})
        firsts = np.unique(strata, return_index=True)[1]
        bounds = [AgeGroups.from_labels(table.cells.get("age", ["0+"])).edges for table in tables]
        ages = AgeGroups(tuple(sorted({0, AGE_LIMIT}.union(*bounds))))
        blocks = []
        for table, by_area, edges in zip(tables, weights, bounds, strict=True):
            rows = base.strata.number(table.cells)[firsts]
            by_sex = (np.arange(rows.max() + 1)[:, None] == rows) * 1.0
            by_age = np.diff(np.array(edges)[:, None] > np.array(ages.lower), axis=0)
            factors = (sparse.csr_array(part) for part in (by_area[:, examples], by_sex))
            blocks.append(sparse.kron(sparse.kron(*factors, "csr"), by_age * 1.0, "csr"))
        shape = (len(examples), len(firsts), len(ages))
        axes = np.ix_(places.ravel(), strata, ages.containing(base.ages))
        sums = sparse.csr_array(sparse.vstack(blocks))
        return cls(name, tuple(tables), np.ravel_multi_index(axes, shape), shape, sums)

    @cached_property
    def members(self) -> sparse.csr_array:
        """One where a group holds a cell, [group, cell]."""
        cells = np.arange(self.groups.size)
        return sparse.csr_array((np.ones(len(cells)), (self.groups.ravel(), cells)))

    def add_up(self, cells: Floats) -> Floats:
        """Add [trajectory, region, sex, age] up to [trajectory, group]."""
        return multiply(self.members, cells.reshape(len(cells), -1))

    def find_totals(self, years: range, trajectories: range) -> tuple[Floats, Floats]:
        """The totals for these years together, [trajectory, total], and the share of them given.

        A stock has one year. A total that no year gives is NaN.
        """
        totals, shares = [], []
        for table in self.tables:
            parts = np.array([table.in_year(year, trajectories) for year in years[:: table.span]])
            shares.append(np.isfinite(parts).mean(axis=0))
            totals.append(np.where(shares[-1] > 0, np.nansum(parts, axis=0), np.nan))
        return np.hstack(totals), np.hstack(shares)

    def find_misses(self, counts: Floats, totals: Floats) -> Booleans:
        """Which totals the groups' counts do not add up to."""
        gaps = np.abs(multiply(self.sums, counts) - totals)
        return np.asarray(gaps > _MAX_MISS + _MAX_RELATIVE_MISS * np.abs(totals))

    def locate(self, total: int) -> tuple[ControlTable, int]:
        """The table of a total, and its cell there."""
        for table in self.tables:
            if total < (size := int(np.prod([*map(len, table.cells.values())]))):
                break
            total -= size
        return table, total
