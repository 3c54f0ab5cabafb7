"""For a model of internal migration that forecasts only who leaves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from popproj.components.contract import Fit, Forecast, Frames, Request
from popproj.components.factors import parts_of
from popproj.demography.history import History
from popproj.demography.transitions import quasi_independent
from popproj.numerics.arrays import ratio
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_RECENT = 5


def departures(history: History) -> Events:
    """Moves out of each region, from its totals or from a table of flows."""
    if "internal_migration" not in history.tables:
        return history.events("internal_out")
    flows = history.events("internal_migration")
    labels = {
        "region" if name == "origin" else name: own for name, own in flows.exposure_labels.items()
    }
    same = np.eye(len(history.regions)).reshape(
        *flows.counts.shape[1:3], *[1] * (flows.counts.ndim - 3)
    )
    totals = flows.with_counts(labels, lambda cells: np.where(same, 0, cells).sum(axis=2))
    return replace(
        totals,
        name="internal_out",
        exposure=None if flows.exposure is None else flows.exposure[:, :, 0],
    )


def with_destinations(leaving: Fit, history: History) -> Fit:
    """Sends those whom `leaving` forecasts by region where movers went in the last periods."""

    def recent(name: str, *places: str) -> Any:
        events = history.events(name)
        counts = Grid(events.labels, np.nan_to_num(events.counts)).sum_to(["year", *places]).values
        has_moves = counts.reshape(len(counts), -1).any(axis=1)
        return counts[has_moves][-_RECENT:].sum(axis=0) + 0.5

    if "internal_migration" in history.tables:
        flows = recent("internal_migration", "origin", "destination") * (
            1 - np.eye(len(history.regions))
        )
    else:
        flows = quasi_independent(recent("internal_out", "region"), recent("internal_in", "region"))
    shares = ratio(flows, flows.sum(axis=1, keepdims=True))
    return _WithDestinations(
        leaving, Grid(dict.fromkeys(("origin", "destination"), history.regions), shares)
    )


@dataclass(frozen=True)
class _WithDestinations:
    leaving: Any
    shares: Grid

    def forecast(self, request: Request) -> Forecast:
        forecast: Forecast = self.leaving.forecast(request)
        parts = (
            own.rename(region="origin")
            if isinstance(own, Grid)
            else own.rename({"region": "origin"}, strict=False)
            for own in parts_of(forecast)
        )
        return replace(forecast, factors=Frames((*parts, self.shares)))

    @property
    def diagnostics(self) -> pl.DataFrame | None:
        return getattr(self.leaving, "diagnostics", None)
