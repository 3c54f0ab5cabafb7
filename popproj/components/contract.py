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
    """The trajectories and years for which a forecast is wanted.

    Trajectories are numbered from 1, and each must depend on `seed` and its number alone. Each year
    starts at `year + year_starts`. With `by_cell`, the caller will look at single cells, so draw
    their noise even if that takes a factor over all dimensions. `formula` is the projection's.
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
    """A component's forecast, as a product of factors.

    Each of `factors` is a frame with `value` and any of the dimensions. By its `kind`, the product
    is a rate per person-year, a count per year, or a year's probability. People are `age_shift`
    years older at the event than the age labels say. Fertility without ages is total fertility.
    With [groups], a factor may have `subgroup`. Otherwise popproj estimates how the groups differ.

    A group's rate is taken to hold among the region's own people. `from_life_table` says that death
    rates hold among a life table's survivors instead. None means that the user has not said which.
    """

    factors: Sequence[pl.DataFrame]
    kind: Literal["rate", "count", "probability"] = "rate"
    age_shift: float = 0.0
    from_life_table: bool | None = False

    def times(self, factor: pl.DataFrame | Grid) -> "Forecast":
        """This forecast multiplied by one more factor."""
        parts = self.factors.parts if isinstance(self.factors, FactorFrames) else self.factors
        return replace(self, factors=FactorFrames((*parts, factor)))


class Fit(Protocol):
    """A fitted model, which draws forecasts on request."""

    def forecast(self, request: Request) -> Forecast: ...


@runtime_checkable
class Forecaster(Protocol):
    """A model of a component, which can be fitted to a history.

    An entry point names such a class. Its dataclass fields are the model's options.
    """

    def fit(self, history: History, component: str, sampling: Sampling) -> Fit: ...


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
