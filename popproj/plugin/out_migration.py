"""Helpers for a model of internal migration that forecasts only out-migration."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from popproj.components.contract import FactorFrames, Fit, Forecast, Request
from popproj.components.factors import parts_of
from popproj.demography.history import History
from popproj.demography.transitions import quasi_independent
from popproj.numerics.arrays import ratio
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_RECENT_PERIODS = 5


def departures(history: History) -> Events:
    """The table of moves out of each region, for a model that forecasts only who leaves.

    A table of flows is summed over destinations, without the moves within a region. A total is
    unknown if any of its flows is, and it keeps the uncertainty of suppressed and rounded flows.
    `flow_totals` fills in blank and suppressed flows instead.

    Parameters
    ----------
    history
        A history that has the table `internal_migration`, or `internal_out` and `internal_in`.

    Returns
    -------
    Events
        The moves and their exposure, [year, region, ...], with any sex and age as further axes.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.plugin import Events, History, departures
    >>> regions = ("A", "B", "C")
    >>> labels = {"year": (2024,), "origin": regions, "destination": regions}
    >>> counts = np.array([[[0.0, 180, 50], [110, 0, 90], [20, 60, 0]]])
    >>> moves = Events("internal_migration", labels, counts, np.full((1, 3, 1), 10_000.0))
    >>> history = History(2025, 0.0, regions, ("female", "male"), {"internal_migration": moves})
    >>> departures(history).counts
    array([[230., 200.,  80.]])
    """
    if "internal_migration" not in history.tables:
        return history.events("internal_out")
    flows = history.events("internal_migration")
    labels = {
        "region" if name == "origin" else name: levels
        for name, levels in flows.exposure_labels.items()
    }
    diagonal = np.eye(len(history.regions)).reshape(
        *flows.counts.shape[1:3], *[1] * (flows.counts.ndim - 3)
    )
    totals = flows.with_counts(labels, lambda cells: np.where(diagonal, 0, cells).sum(axis=2))
    return replace(
        totals,
        name="internal_out",
        exposure=None if flows.exposure is None else flows.exposure[:, :, 0],
    )


def with_destinations(leaving: Fit, history: History) -> Fit:
    """Extend a fit of who leaves each region to a fit of flows between regions.

    Movers are shared among destinations as in the last five periods that have moves, with half a
    move added to each count. With only in and out totals, the shares are those of
    quasi-independence. They are the same for every trajectory, year, sex and age.

    Parameters
    ----------
    leaving
        A fit whose forecasts are by `region`, such as one to the table that `departures` gives.
    history
        A history that has the table `internal_migration`, or `internal_out` and `internal_in`.

    Returns
    -------
    Fit
        A fit whose forecasts are by `origin` and `destination`. Its last factor has the shares.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.plugin import Events, History, Request, Sampling
    >>> regions = ("A", "B", "C")
    >>> labels = {"year": (2024,), "origin": regions, "destination": regions}
    >>> counts = np.array([[[0.0, 180, 50], [110, 0, 90], [20, 60, 0]]])
    >>> moves = Events("internal_migration", labels, counts, np.full((1, 3, 1), 10_000.0))
    >>> history = History(2025, 0.0, regions, ("female", "male"), {"internal_migration": moves})
    >>> from popproj.bayes import Model, Term, independent
    >>> from popproj.plugin import TableModel, departures, with_destinations
    >>> class Leaving(TableModel):
    ...     def events(self, history, component):
    ...         return departures(history)
    ...
    ...     def model(self, events):
    ...         return Model([Term("region", region=independent(1.0))])
    ...
    ...     def fit(self, history, component, sampling):
    ...         return with_destinations(super().fit(history, component, sampling), history)
    >>> fit = Leaving().fit(history, "internal_migration", Sampling(method="approximate"))
    >>> request = Request("internal_migration", range(1, 11), years=(2025,), seed=1)
    >>> rates, shares = fit.forecast(request).factors
    >>> shares.filter(origin="A")["value"].round(2).to_list()
    [0.0, 0.78, 0.22]
    """

    def sum_recent(name: str, *places: str) -> Any:
        events = history.events(name)
        counts = Grid(events.labels, np.nan_to_num(events.counts)).sum_to(["year", *places]).values
        has_moves = counts.reshape(len(counts), -1).any(axis=1)
        return counts[has_moves][-_RECENT_PERIODS:].sum(axis=0) + 0.5

    if "internal_migration" in history.tables:
        flows = sum_recent("internal_migration", "origin", "destination") * (
            1 - np.eye(len(history.regions))
        )
    else:
        flows = quasi_independent(
            sum_recent("internal_out", "region"), sum_recent("internal_in", "region")
        )
    shares = ratio(flows, flows.sum(axis=1, keepdims=True))
    return _OutMigrationFit(
        leaving, Grid(dict.fromkeys(("origin", "destination"), history.regions), shares)
    )


@dataclass(frozen=True)
class _OutMigrationFit:
    """A fit of out-migration, with fixed shares [origin, destination] of each region's movers."""

    leaving: Any
    shares: Grid

    def forecast(self, request: Request) -> Forecast:
        forecast: Forecast = self.leaving.forecast(request)
        parts = (
            part.rename(region="origin")
            if isinstance(part, Grid)
            else part.rename({"region": "origin"}, strict=False)
            for part in parts_of(forecast)
        )
        return replace(forecast, factors=FactorFrames((*parts, self.shares)))

    @property
    def diagnostics(self) -> pl.DataFrame | None:
        return getattr(self.leaving, "diagnostics", None)
