"""Turns a model declared with `popproj.bayes` into a forecaster."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from popproj.bayes import Model, Posterior, sample
from popproj.bayes.model.overrides import apply_overrides
from popproj.components.contract import FactorFrames, Fit, Forecast, Request
from popproj.demography.history import TABLES_OF, History
from popproj.numerics.sampling import Sampling
from popproj.tables.events import Events
from popproj.tables.grid import Grid


@dataclass(frozen=True)
class ModelFit:
    """The fit of one model to one table: rates, or counts if the table has no exposure."""

    posterior: Posterior

    def __repr__(self) -> str:
        return repr(self.posterior)

    @property
    def diagnostics(self) -> pl.DataFrame:
        return self.posterior.diagnostics

    def forecast(self, request: Request) -> Forecast:
        return self.answer(
            self.posterior.forecast(
                request.trajectories, request.years, request.seed, request.year_starts
            )
        )

    def fitted(self, request: Request, *, replicate: bool) -> Forecast:
        return self.answer(
            self.posterior.fitted(request.trajectories, request.seed, replicate=replicate)
        )

    def answer(self, *factors: Grid) -> Forecast:
        """Wrap factors as a forecast, with the kind and age shift of the fitted table."""
        events = self.posterior.events
        return Forecast(
            FactorFrames(factors), "count" if events.exposure is None else "rate", events.age_shift
        )


@dataclass(frozen=True)
class ModelOptions:
    """The options by which a user changes a model's priors and terms."""

    priors: dict[str, Any] = field(default_factory=dict)
    terms: dict[str, Any] = field(default_factory=dict)

    @property
    def changes_time(self) -> bool:
        """Whether the user has changed a prior or a term whose name has `time` in it."""

        def has_time(changes: dict[str, Any]) -> bool:
            return any(
                "time" in name or (isinstance(value, dict) and has_time(value))
                for name, value in changes.items()
            )

        return has_time(self.priors) or has_time(self.terms)

    def apply(self, model: Model, events: Events, component: str) -> Model:
        """Apply the user's priors and terms to `model`."""
        return apply_overrides(model, events, self.priors, self.terms, f"[{component}]")


@dataclass(frozen=True)
class TableModel(ModelOptions, ABC):
    """A forecaster that fits one model to one table. A subclass need only declare the model."""

    @abstractmethod
    def model(self, events: Events) -> Model:
        """Declare the model for this table."""

    def events(self, history: History, component: str) -> Events:
        """The table to fit. By default it is the component's table in the history."""
        return history.events(TABLES_OF[component][0])

    def check(self, history: History, request: Request) -> None:
        """Raise an InputError if the table is missing, or the options do not suit the model."""
        events = self.events(history, request.component)
        self.apply(self.model(events), events, request.component)

    def posterior(self, history: History, component: str, sampling: Sampling) -> Posterior:
        """Sample the model's posterior, given the component's table."""
        events = self.events(history, component)
        # Time starts at the first year that has a usable cell.
        is_usable = events.usable_exposure.reshape(len(events.times), -1).any(axis=1)
        events = events.in_years(events.labels["year"][int(is_usable.argmax()) :])
        return sample(self.apply(self.model(events), events, component), events, sampling)

    def fit(self, history: History, component: str, sampling: Sampling) -> Fit:
        return ModelFit(self.posterior(history, component, sampling))
