"""A factor of a forecast that a user supplies as a file or a frame."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from popproj.components.contract import Request
from popproj.components.factors import factor_grid
from popproj.demography.history import History
from popproj.errors import ValidationLog, refuse
from popproj.reading.checking import read_table
from popproj.reading.regions import check_groups_are_known, check_regions_are_known
from popproj.tables.schemas import FACTOR, with_groups
from popproj.tables.table import ROW

_ANY_NUMBER = {"remedy": "Give a number"}


@dataclass(frozen=True)
class FactorTable:
    """A user's table of values that serves as one factor of a forecast.

    Its trajectories, in the order of their numbers, become 1, 2, 3 and so on.
    """

    source: str
    frame: pl.DataFrame
    history: History

    @classmethod
    def read(
        cls, data: Any, history: History, component: str, *, sign: int | None = None
    ) -> "FactorTable":
        """Read and check a file or a frame. Raises an InputError with every problem.

        With a `sign` of 1 or -1, values may be negative. The factor has the size of those with that
        sign, and is zero for the others.
        """
        log = ValidationLog()
        schema = FACTOR.update_column("value", checks=[], metadata=_ANY_NUMBER) if sign else FACTOR
        column = history.group_column
        if component != "internal_migration" and column in ("origin", "destination"):
            schema = schema.remove_columns([column])
        schema = with_groups(schema, column, "subgroup new_subgroup")
        # A misspelt column would otherwise make one value stand for all its levels.
        table = read_table(data, component, schema, log, strict=True)
        check_regions_are_known(table, history.regions, "[data]", log)
        if column:
            check_groups_are_known(table, history.groups, log)
        log.raise_problems()
        frame = table.frame.drop(ROW)
        if sign:
            frame = frame.with_columns((pl.col("value") * sign).clip(lower_bound=0))
        if "trajectory" in frame.columns:
            frame = frame.with_columns(pl.col("trajectory").rank("dense")).sort("trajectory")
        return cls(table.source, frame, history)

    def select(self, request: Request) -> pl.DataFrame:
        """Select the rows for a request. Raises an InputError unless they cover all its cells."""
        if "trajectory" in self.frame.columns:
            available, needed = self.frame["trajectory"][-1], max(request.trajectories)
            if available < needed:
                fault = f"it has {available} trajectories, and {needed} are asked for"
                raise refuse(self.source, fault, f"Set trajectories = {available}, or add more")
        return factor_grid(self.frame, request, self.history, self.source).to_frame()
