"""A factor of a forecast that a user supplies as a file or a frame."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from popproj.components.contract import Request
from popproj.components.factor_checks import factor_grid
from popproj.demography.history import History
from popproj.errors import ValidationLog, refuse
from popproj.reading.checking import read_table
from popproj.reading.regions import check_groups_are_known, check_regions_are_known
from popproj.tables.schemas import FACTOR, with_groups
from popproj.tables.table import ROW

_ANY_NUMBER = {"remedy": "Give a number"}


@dataclass(frozen=True)
class FactorTable:
    """A user's table of values, checked and ready to serve as one factor of a forecast.

    Use it in a model that has a file as an option. Make one with `read` when the model is fitted,
    and call `select` for each request.

    Attributes
    ----------
    source
        The table's name in messages.
    frame
        Its rows, with standard labels. Any trajectories are renumbered 1, 2, 3 and so on, in the
        order of their own numbers.
    history
        The history whose regions, sexes and groups the table must match.

    Examples
    --------
    >>> import polars as pl
    >>> from popproj.plugin import FactorTable, History, Request
    >>> history = History(2025, 0.0, ("North", "South"), ("female", "male"), tables={})
    >>> trend = pl.DataFrame({"year": [2025, 2026, 2027], "value": [1.0, 0.9, 0.8]})
    >>> table = FactorTable.read(trend, history, "emigration")
    >>> table.select(Request("emigration", range(1, 11), years=(2025, 2026), seed=1)).rows()
    [(2025, 1.0), (2026, 0.9)]
    """

    source: str
    frame: pl.DataFrame
    history: History

    @classmethod
    def read(
        cls, data: Any, history: History, component: str, *, sign: int | None = None
    ) -> "FactorTable":
        """Read and check a user's table.

        Parameters
        ----------
        data
            A frame or a file, with `value` and any of the component's dimensions.
        history
            The history whose regions and groups the table must match.
        component
            The component's name, such as `"emigration"`.
        sign
            With 1 or -1, values may be negative, as net migration is. The factor then has the
            absolute values of those with this sign, and 0 in place of the others.

        Returns
        -------
        FactorTable
            The checked table.

        Raises
        ------
        InputError
            If the table has any problems. It lists all of them.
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
        """Select the rows that a request needs.

        Parameters
        ----------
        request
            The trajectories and years that are wanted.

        Returns
        -------
        DataFrame
            One factor of a `Forecast`, with exactly one row for each cell.

        Raises
        ------
        InputError
            If the table lacks one of the request's cells, or has too few trajectories.
        """
        if "trajectory" in self.frame.columns:
            available, needed = self.frame["trajectory"][-1], max(request.trajectories)
            if available < needed:
                fault = f"it has {available} trajectories, and {needed} are asked for"
                raise refuse(self.source, fault, f"Set trajectories = {available}, or add more")
        return factor_grid(self.frame, request, self.history, self.source).to_frame()
