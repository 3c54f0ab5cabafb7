"""All that a plugin imports from popproj, besides the toolkit in `popproj.bayes`."""

from dataclasses import dataclass
from typing import Literal

import polars as pl

from popproj.bayes import Model, Posterior, sample
from popproj.components.contract import Fit, Forecast, Forecaster, Request
from popproj.components.factor_table import FactorTable
from popproj.components.options import Source
from popproj.demography.history import History
from popproj.demography.standards import standard_fertility, standard_mortality
from popproj.errors import InputError, Problem
from popproj.sampling import Sampling, random_stream
from popproj.tables.events import Events
from popproj.tables.grid import Grid

__all__ = [
    "Events",
    "FactorTable",
    "Fit",
    "Forecast",
    "Forecaster",
    "Grid",
    "History",
    "InputError",
    "ModelFit",
    "Problem",
    "Request",
    "Sampling",
    "Source",
    "fit_model",
    "random_stream",
    "standard_fertility",
    "standard_mortality",
]


@dataclass(frozen=True)
class ModelFit:
    """The fit of one toolkit model to one table."""

    posterior: Posterior

    @property
    def diagnostics(self) -> pl.DataFrame:
        return self.posterior.diagnostics

    def forecast(self, request: Request) -> Forecast:
        rates = self.posterior.forecast(
            request.trajectories, request.years, request.seed, request.year_starts
        )
        return self.answer(rates)

    def fitted(self, request: Request, *, replicate: bool) -> Forecast:
        return self.answer(
            self.posterior.fitted(request.trajectories, request.seed, replicate=replicate)
        )

    def answer(self, rates: Grid) -> Forecast:
        """The forecast whose one factor is these rates, in the table's own ages."""
        events = self.posterior.events
        kind: Literal["rate", "count"] = "count" if events.exposure is None else "rate"
        return Forecast([rates.to_frame()], kind, events.age_shift)


def fit_model(model: Model, events: Events, sampling: Sampling) -> ModelFit:
    """Its forecasts are rates, or counts if the table has no exposure."""
    return ModelFit(sample(model, events, sampling))
