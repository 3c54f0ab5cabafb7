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
    """A `Fit` that draws its forecasts from one posterior. A `TableModel` returns one.

    Its forecasts are rates, or counts if the fitted table has no exposure. To change them, inherit
    from this class and override `forecast` or `answer`.

    Parameters
    ----------
    posterior
        The fitted model, as `sample` returns it.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.bayes import Model, Term, random_walk, sample
    >>> from popproj.plugin import Events, ModelFit, Request, Sampling
    >>> events = Events("immigration", {"year": (2022, 2023, 2024)}, np.array([900.0, 990, 1080]))
    >>> model = Model([Term("time", year=random_walk(0.1))])
    >>> fit = ModelFit(sample(model, events, Sampling(method="approximate")))
    >>> forecast = fit.forecast(Request("immigration", range(1, 11), years=(2025, 2026), seed=1))
    >>> forecast.kind, forecast.factors[0].columns
    ('count', ['trajectory', 'year', 'value'])
    """

    posterior: Posterior

    def __repr__(self) -> str:
        return repr(self.posterior)

    @property
    def diagnostics(self) -> pl.DataFrame:
        """The posterior's table of estimates and convergence."""
        return self.posterior.diagnostics

    def forecast(self, request: Request) -> Forecast:
        """Draw the forecast for some trajectories and years.

        Parameters
        ----------
        request
            The trajectories and years that are wanted, and the seed.

        Returns
        -------
        Forecast
            One factor, over the trajectories, the years and the table's other dimensions.
        """
        return self.answer(
            self.posterior.forecast(
                request.trajectories, request.years, request.seed, request.year_starts
            )
        )

    def fitted(self, request: Request, *, replicate: bool) -> Forecast:
        """Draw the estimates for the years of the fitted table.

        Parameters
        ----------
        request
            The trajectories that are wanted, and the seed. Its years are not used.
        replicate
            If false, each cell's noise is drawn given its count. If true, it is drawn afresh from
            its prior, as a check with replicate data needs.

        Returns
        -------
        Forecast
            One factor, over the trajectories and the table's dimensions.
        """
        return self.answer(
            self.posterior.fitted(request.trajectories, request.seed, replicate=replicate)
        )

    def answer(self, *factors: Grid) -> Forecast:
        """Wrap grids as a forecast. Both `forecast` and `fitted` call this.

        Parameters
        ----------
        *factors
            The grids whose product is the forecast.

        Returns
        -------
        Forecast
            The factors, with the kind and the age shift of the fitted table.
        """
        events = self.posterior.events
        return Forecast(
            FactorFrames(factors), "count" if events.exposure is None else "rate", events.age_shift
        )


@dataclass(frozen=True)
class ModelOptions:
    """The options by which a user changes a model's priors and terms.

    `TableModel` has them already. Inherit from this class in a forecaster that fits several models,
    and call `apply` on each.

    Parameters
    ----------
    priors
        New priors for the model's unknowns, by the names that its diagnostics show. A number
        fixes an unknown, and text such as `"HalfNormal(0.3)"` is a prior.
    terms
        Changes to the model's terms, by name. False drops a term, and True adds one with default
        priors. A dictionary gives the prior along each dimension, as in
        `{"year": "random_walk(HalfNormal(0.1))"}`.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.bayes import HalfNormal, Model, Term, independent
    >>> from popproj.plugin import Events, ModelOptions
    >>> labels = {"year": (2023, 2024), "region": ("North", "South")}
    >>> events = Events("immigration", labels, np.array([[520.0, 1010], [495, 990]]))
    >>> model = Model([Term("region", region=independent(HalfNormal(1)))])
    >>> options = ModelOptions(priors={"sd_region": "HalfNormal(0.3)"}, terms={"time": True})
    >>> changed = options.apply(model, events, "immigration")
    >>> [term.name for term in changed.terms], changed.priors
    (['region', 'time'], {'sd_region': HalfNormal(scale=0.3)})
    """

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
        """Apply the user's priors and terms to a model.

        Parameters
        ----------
        model
            The model as it was declared.
        events
            The table to which it will be fitted. If that has `breaks`, terms are added for them.
        component
            The component's name, for messages.

        Returns
        -------
        Model
            A copy of the model, with the changes.

        Raises
        ------
        InputError
            If any change cannot be made. It lists all such changes.
        """
        return apply_overrides(model, events, self.priors, self.terms, f"[{component}]")


@dataclass(frozen=True)
class TableModel(ModelOptions, ABC):
    """A forecaster that fits one model to one table. A subclass need only declare the model.

    Inherit from it and write the method `model`. The forecaster then has the options `priors` and
    `terms`, saved fits, and both methods of sampling. For options of your own, make the subclass a
    frozen dataclass.

    Parameters
    ----------
    priors
        New priors for the model's unknowns, by the names that its diagnostics show. A number
        fixes an unknown, and text such as `"HalfNormal(0.3)"` is a prior.
    terms
        Changes to the model's terms, by name. False drops a term, and True adds one with default
        priors. A dictionary gives the prior along each dimension, as in
        `{"year": "random_walk(HalfNormal(0.1))"}`.

    Examples
    --------
    >>> from popproj.bayes import HalfNormal, Model, Term, autoregressive, independent, smooth
    >>> from popproj.plugin import TableModel
    >>> from popproj.testing import check_forecaster
    >>> class Cycles(TableModel):
    ...     def model(self, events):
    ...         age = Term("age", age=smooth(1.0, length=15).centred())
    ...         region = Term("region", region=independent(1.0))
    ...         time = Term("time", year=autoregressive(HalfNormal(0.1), persistence=0.8))
    ...         return Model([age, region, time])
    >>> check_forecaster(Cycles(), "emigration", ["schema", "same_in_any_chunk"])
    """

    @abstractmethod
    def model(self, events: Events) -> Model:
        """Declare the model. Every subclass must have this method.

        Parameters
        ----------
        events
            The table to be fitted, on whose years or dimensions the priors may depend.

        Returns
        -------
        Model
            The terms and priors, before the user's changes.
        """

    def events(self, history: History, component: str) -> Events:
        """Choose the table to fit. Override this to fit another table, or another exposure.

        Parameters
        ----------
        history
            The observed tables, up to the base date.
        component
            The component's name, such as `"emigration"`.

        Returns
        -------
        Events
            By default, the component's own table, such as `deaths` for mortality.
        """
        return history.events(TABLES_OF[component][0])

    def check(self, history: History, request: Request) -> None:
        """Check, before any fitting, that the table is there and the options suit the model.

        Parameters
        ----------
        history
            The observed tables, up to the base date.
        request
            A request like those that the run will make.

        Raises
        ------
        InputError
            If the table is missing, or one of the user's changes cannot be made.
        """
        events = self.events(history, request.component)
        self.apply(self.model(events), events, request.component)

    def posterior(self, history: History, component: str, sampling: Sampling) -> Posterior:
        """Sample the posterior of the model, with the user's changes.

        Any years before the table's first usable cell are left out.

        Parameters
        ----------
        history
            The observed tables, up to the base date.
        component
            The component's name, such as `"emigration"`.
        sampling
            The seed, the method, and when chains stop.

        Returns
        -------
        Posterior
            The fitted model. Call this from a `fit` of your own, to wrap it in another kind of fit.
        """
        events = self.events(history, component)
        # Time starts at the first year that has a usable cell.
        is_usable = events.usable_exposure.reshape(len(events.times), -1).any(axis=1)
        events = events.in_years(events.labels["year"][int(is_usable.argmax()) :])
        return sample(self.apply(self.model(events), events, component), events, sampling)

    def fit(self, history: History, component: str, sampling: Sampling) -> Fit:
        """Fit the model to the component's table.

        Parameters
        ----------
        history
            The observed tables, up to the base date.
        component
            The component's name, such as `"emigration"`.
        sampling
            The seed, the method, and when chains stop.

        Returns
        -------
        Fit
            A `ModelFit` of the posterior.
        """
        return ModelFit(self.posterior(history, component, sampling))
