"""Lee and Carter's model, log rate = a[age] + b[age] k[year], for deaths or births."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from popproj.bayes import HalfNormal, IndexKind, Model, Term, independent, time_index
from popproj.plugin import (
    Events,
    Fit,
    Forecast,
    Grid,
    History,
    ModelFit,
    Request,
    Sampling,
    TableModel,
)


@dataclass(frozen=True)
class LeeCarter(TableModel):
    """Lee and Carter (1992): one time index, to which each age responds at its own pace.

    Sexes and regions have their own age patterns and share the rest. The index has a drift for
    mortality and is an AR(1) for fertility, unless `time_index` says otherwise. With
    `jump_off = "observed"`, the forecast starts from the last observed rates and not the fitted.
    """

    time_index: IndexKind | None = None
    jump_off: Literal["fitted", "observed"] = "fitted"

    def fit(self, history: History, component: str, sampling: Sampling) -> Fit:
        posterior = self.posterior(history, component, sampling)
        return ObservedJumpOff(posterior) if self.jump_off == "observed" else ModelFit(posterior)

    def model(self, events: Events) -> Model:
        kind = self.time_index or ("ar1" if events.name == "births" else "drift")
        # For n ages, b = (1 + age_pace) / n adds up to one, and k = n * time to zero.
        pace = Term("age_pace", age=independent(HalfNormal(2)).centred("equal"))
        return Model(
            [
                Term("age", age=independent(5.0).centred("equal")),
                Term("sex", sex=independent(1.0).centred("equal")),
                Term(
                    "sex_age",
                    sex=independent().centred("equal"),
                    age=independent(HalfNormal(0.5)).centred("equal"),
                ),
                Term("region", region=independent(HalfNormal(0.5))),
                Term(
                    "region_age",
                    region=independent(HalfNormal(0.5)),
                    age=independent().centred("equal"),
                ),
                Term("time", year=time_index(kind, HalfNormal(0.1)), loading=pace),
            ]
        )


@dataclass(frozen=True)
class ObservedJumpOff(ModelFit):
    """A fit whose forecast applies its changes to each cell's last observed rate."""

    def forecast(self, request: Request) -> Forecast:
        events = self.posterior.events
        exposure = events.usable_exposure
        last = len(exposure) - 1 - (exposure > 0)[::-1].argmax(axis=0)[None]
        counts, exposure = (
            np.take_along_axis(cells, last, 0) for cells in (events.counts, exposure)
        )
        smoothed = self.posterior.smoothed(request.trajectories, request.seed)
        expected = exposure * np.take_along_axis(smoothed.values, last[None], 1)[:, 0]
        # A rate of zero would stay zero for ever, so a cell with no events keeps its fitted rate.
        factors = np.divide(
            counts, expected, out=np.ones(expected.shape), where=counts * exposure > 0
        )
        labels = {name: levels for name, levels in smoothed.labels.items() if name != "year"}
        return super().forecast(request).times(Grid(labels, factors))
