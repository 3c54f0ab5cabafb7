"""The plugin contract: a forecaster returns a fit, and a fit returns forecasts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, runtime_checkable

import polars as pl

from popproj.demography.history import History
from popproj.numerics.sampling import Sampling
from popproj.tables.grid import Grid

CONTRACT_VERSION = 1
"""The version of this contract. A forecaster may name the one it needs as `contract_version`."""


@dataclass(frozen=True)
class Request:
    """The trajectories and years for which popproj asks a fit for a forecast.

    A run asks for its trajectories in chunks, and in several processes. So each trajectory must
    depend only on `seed` and its own number: draw from `random_stream(seed, "my model", number)`.

    Attributes
    ----------
    component
        The component's name, such as `"emigration"`.
    trajectories
        The numbers of the trajectories, which are counted from 1. The range may have a step.
    years
        The calendar years to forecast.
    seed
        The run's seed.
    year_starts
        The fraction of the calendar year at which each forecast year starts. It is 0.5 for years
        that run from July to June.
    by_cell
        If true, the caller will look at single cells. The fit should then draw each cell's noise,
        even if that takes a factor over all dimensions.
    formula
        The projection's formula, `"exponential"` or `"linear"`. The linear one takes a probability
        as a share of the opening cohort.

    Examples
    --------
    >>> from popproj.plugin import Request, random_stream
    >>> request = Request("emigration", range(1, 4), years=(2025, 2026), seed=1)
    >>> shocks = [
    ...     random_stream(request.seed, "my model", number).normal(size=len(request.years))
    ...     for number in request.trajectories
    ... ]
    """

    component: str
    trajectories: range
    years: tuple[int, ...]
    seed: int
    year_starts: float = 0.0
    by_cell: bool = False
    formula: str = "exponential"


@dataclass(frozen=True)
class FactorFrames(Sequence[pl.DataFrame]):
    """A sequence of factors in which a grid is converted to a frame only when it is read.

    popproj itself reads `parts`, and so avoids the conversion.
    """

    parts: tuple[pl.DataFrame | Grid, ...]

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        part = self.parts[index]
        return part.to_frame() if isinstance(part, Grid) else part

    def __add__(self, others: Sequence[pl.DataFrame]) -> list[pl.DataFrame]:
        return [*self, *others]


@dataclass(frozen=True)
class Forecast:
    """A component's forecast, given as factors that are multiplied together.

    A factor needs only the dimensions along which it varies, so a large forecast can be small in
    memory. A forecast of fertility that has no ages is total fertility.

    Parameters
    ----------
    factors
        Polars frames, each with `value` and any of `trajectory`, `year`, `region`, `sex` and
        `age`. Internal migration has `origin` and `destination` in place of `region`. A factor
        covers every cell of its dimensions once, with a finite value of at least 0. In a run with
        groups it may have `subgroup`; otherwise popproj estimates how the groups differ.
    kind
        What the product is: a `"rate"` per person-year, a `"count"` per year, or a year's
        `"probability"`.
    age_shift
        How many years older people are at the event than their age labels say. It is 0.5 for ages
        at the start of the year, and -0.5 for ages at its end.
    from_life_table
        Whether death rates for age groups hold among a life table's survivors. If false, they hold
        among the region's own people. None means that the user has not said which.

    Examples
    --------
    A rate for each region, which falls by a tenth in the second year:

    >>> import polars as pl
    >>> from popproj.plugin import Forecast
    >>> levels = pl.DataFrame({"region": ["North", "South"], "value": [0.005, 0.01]})
    >>> trend = pl.DataFrame({"year": [2025, 2026], "value": [1.0, 0.9]})
    >>> forecast = Forecast([levels]).times(trend)
    >>> [factor.columns for factor in forecast.factors]
    [['region', 'value'], ['year', 'value']]
    """

    factors: Sequence[pl.DataFrame]
    kind: Literal["rate", "count", "probability"] = "rate"
    age_shift: float = 0.0
    from_life_table: bool | None = False

    def times(self, factor: pl.DataFrame | Grid) -> "Forecast":
        """Multiply this forecast by one more factor.

        Parameters
        ----------
        factor
            A frame like those in `factors`, or a `Grid`. A grid saves the cost of making a frame.

        Returns
        -------
        Forecast
            A copy that has the factor too.
        """
        parts = self.factors.parts if isinstance(self.factors, FactorFrames) else self.factors
        return replace(self, factors=FactorFrames((*parts, factor)))


class Fit(Protocol):
    """A fitted model, which draws forecasts on request.

    Any object with the method `forecast` is a fit, and need not inherit from this class. It is sent
    to other processes, so it must be possible to pickle it. It may also have these:

    - `fitted(request, replicate=...)` returns a `Forecast` for the years of its table.
    - `joined(others)` takes the other components' fits by name, and returns a fit whose shocks are
      correlated with theirs.
    - `diagnostics` is a frame of `parameter`, `mean`, `sd`, `rhat`, `ess_bulk` and `ess_tail`.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import polars as pl
    >>> from popproj.plugin import Forecast, Request
    >>> @dataclass
    ... class ConstantRate:
    ...     rate: float
    ...
    ...     def forecast(self, request):
    ...         return Forecast([pl.DataFrame({"value": [self.rate]})])
    >>> request = Request("emigration", range(1, 11), years=(2025, 2026), seed=1)
    >>> ConstantRate(0.004).forecast(request).factors[0].item()
    0.004
    """

    def forecast(self, request: Request) -> Forecast:
        """Draw the forecast for some trajectories and years.

        Parameters
        ----------
        request
            The trajectories and years that are wanted, and the seed.

        Returns
        -------
        Forecast
            The factors, which cover every requested trajectory and year.
        """


@runtime_checkable
class Forecaster(Protocol):
    """A model of a component, which can be fitted to a history.

    Any object with the method `fit` is a forecaster, and need not inherit from this class. A
    package registers the class as an entry point in the group `popproj.COMPONENT`. If it is a
    dataclass, its fields are the model's options in a configuration.

    It may also have a method `check(history, request)`, which raises an `InputError` before any
    fitting if the model cannot be used. For a model made with `popproj.bayes`, inherit from
    `TableModel`, which has both methods.

    Examples
    --------
    A model that keeps the crude rate of emigration as it has been:

    >>> import numpy as np
    >>> import polars as pl
    >>> from popproj.plugin import Forecast
    >>> from popproj.testing import check_forecaster
    >>> class CrudeRate:
    ...     def fit(self, history, component, sampling):
    ...         events = history.events("emigration")
    ...         return CrudeRateFit(np.nansum(events.counts) / events.usable_exposure.sum())
    >>> class CrudeRateFit:
    ...     def __init__(self, rate):
    ...         self.rate = rate
    ...
    ...     def forecast(self, request):
    ...         return Forecast([pl.DataFrame({"value": [self.rate]})])
    >>> check_forecaster(CrudeRate(), "emigration", ["schema", "complete_grid"])
    """

    def fit(self, history: History, component: str, sampling: Sampling) -> Fit:
        """Fit the model to a component's history.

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
            The fitted model.
        """


@runtime_checkable
class CheckableForecaster(Protocol):
    """A forecaster that can tell before any fitting whether it could answer a request."""

    def check(self, history: History, request: Request) -> Forecast | None:
        """Raise an InputError if it could not. Any forecast that it returns is checked too."""


@runtime_checkable
class SampledFit(Protocol):
    """A fit that can say how well it converged."""

    @property
    def diagnostics(self) -> pl.DataFrame | None:
        """The convergence diagnostics of each parameter.

        The columns are parameter, mean, sd, rhat, ess_bulk, ess_tail and, optionally, method.
        """


@runtime_checkable
class JoinableFit(Protocol):
    """A fit whose forecasts depend on those of other components."""

    def joined(self, others: Mapping[str, Fit]) -> Fit:
        """Return the fit to use alongside `others`, the other components' fits by name."""


@runtime_checkable
class RetrospectiveFit(Protocol):
    """A fit that also estimates the years of its table."""

    def fitted(self, request: Request, *, replicate: bool) -> Forecast:
        """Draw the estimates for the years of the table.

        With `replicate`, cell noise is drawn afresh and not conditioned on each cell's count.
        """
