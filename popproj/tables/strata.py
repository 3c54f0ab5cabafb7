"""The engine's third axis, which has each group's sexes in turn."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from popproj.numerics.arrays import Floats, Integers
from popproj.tables.grid import Grid


@dataclass(frozen=True)
class Strata:
    """The groups and sexes of a population. Without `groups`, the strata are just the sexes.

    Arrays of cells are [..., stratum, age].
    """

    groups: tuple[str, ...]
    sexes: tuple[str, ...]

    def __len__(self) -> int:
        return self.group_count * len(self.sexes)

    @property
    def group_count(self) -> int:
        return max(len(self.groups), 1)

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The dimensions that the axis stands for, in order."""
        return ({"subgroup": self.groups} if self.groups else {}) | {"sex": self.sexes}

    def describe(self, stratum: int) -> str:
        """Text such as `, group 'foreign'` for a message, or empty text if there are no groups."""
        return f", group {self.groups[stratum // len(self.sexes)]!r}" if self.groups else ""

    def select(self, sex: str | None = None, groups: Collection[str] = ()) -> Floats:
        """One for the strata of this sex and these groups, and zero for the rest."""
        by_group = np.isin(self.groups, list(groups)) if groups else np.ones(self.group_count)
        return np.outer(by_group, np.isin(self.sexes, sex or self.sexes)).ravel().astype(float)

    def number(self, dimensions: Collection[str]) -> Integers:
        """Each stratum's position in a table that has only these of `subgroup` and `sex`."""
        group, sex = np.divmod(np.arange(len(self)), len(self.sexes))
        group = group * ("subgroup" in dimensions)
        return group * len(self.sexes) + sex if "sex" in dimensions else group

    def lay_out(self, grid: Grid, before: Sequence[str]) -> Floats:
        """A grid's values as [*before, stratum, age], with length one where nothing varies."""
        values = grid.along((*before, "subgroup", "sex", "age"))
        *outer, groups, sexes, ages = values.shape
        if groups * sexes > 1 and self.groups:
            values = np.broadcast_to(values, (*outer, len(self.groups), len(self.sexes), ages))
        return values.reshape(*outer, -1, ages)

    def split(self, cells: Floats) -> Floats:
        """View cells as [..., group, sex, age]."""
        return cells.reshape(*cells.shape[:-2], self.group_count, -1, cells.shape[-1])

    def sum_groups(self, cells: Floats) -> Floats:
        """Add up cells into [..., sex, age]."""
        return np.asarray(self.split(cells).sum(axis=-3)) if self.groups else cells

    def pool_groups(self, rates: Floats, weights: Floats) -> Floats:
        """Everyone's rates, [..., sex, age]. The `weights` must be above zero."""
        return self.sum_groups(rates * weights) / self.sum_groups(weights) if self.groups else rates

    def repeat(self, cells: Floats) -> Floats:
        """Give every group the same [..., sex or 1, age]."""
        if cells.shape[-2] == 1 or not self.groups:
            return cells
        return np.concatenate([cells] * len(self.groups), axis=-2)
