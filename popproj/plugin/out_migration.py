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
    """The moves out of each region, from its totals or from a table of flows."""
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
    """Extend a fit of out-migration by region to a fit of origin-destination flows.

    Movers are shared among destinations as in the last five periods that have moves. With only in
    and out totals, the shares are those of quasi-independence.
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
