"""The form in which workers hand a chunk of trajectories to the writer."""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from popproj.numerics.arrays import Floats
from popproj.numerics.sparse_matrices import PairList
from popproj.tables.grid import GROUPS, Grid, Labels, key_frame


class ResultBlock(NamedTuple):
    """A block of rows for a results table that has trajectories.

    Each array of `values` is [trajectory, *labels]. With `pairs`, it has only those of the origins
    and destinations, or of the old and new groups. NaN becomes null in a column that allows it. In
    `predicted_counts`, a count of NaN gets no row.
    """

    table: str
    trajectories: range
    labels: Labels
    values: Mapping[str, Floats]
    pairs: PairList | None = None

    @classmethod
    def of(cls, table: str, grid: Grid, column: str) -> "ResultBlock":
        """Build a block with one column from a grid whose first dimension is the trajectory."""
        labels = dict(grid.labels)
        trajectories = labels.pop("trajectory")
        return cls(
            table, range(trajectories[0], trajectories[-1] + 1), labels, {column: grid.values}
        )

    def list_cells(self) -> pl.DataFrame:
        """The keys of one trajectory's rows."""
        labels = {"scenario": ("baseline",), **self.labels}
        if self.pairs is None:
            return key_frame(labels)
        first, second = GROUPS if GROUPS[1] in labels else ("origin", "destination")
        names = key_frame({second: labels.pop(second)})[second]
        keys = key_frame(labels | {first: tuple(range(len(self.pairs.rows)))})
        ends = {first: self.pairs.rows, second: self.pairs.columns}
        return keys.with_columns(
            **{name: names.gather(at).gather(keys[first]) for name, at in ends.items()}
        )

    def of_group(self, group: str | None) -> "ResultBlock":
        """The block as one group's, in the table's companion. For no group it stays as it is."""
        labels = {**self.labels, "subgroup": (group,)}
        return self._replace(table=f"subgroup_{self.table}", labels=labels) if group else self
