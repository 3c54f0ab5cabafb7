"""What a plugin provides: a forecaster, which gives a fit, which gives factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, runtime_checkable

import polars as pl

from popproj.demography.history import History
from popproj.numerics.sampling import Sampling
from popproj.tables.grid import Grid

CONTRACT_VERSION = 1
"""A forecaster may name the one it was built for, as its `contract_version`."""


@dataclass(frozen=True)
class Request:
    """Trajectories, numbered from 1, for the years that start at `year + year_starts`.

    A trajectory must depend on `seed` and its own number alone. With `by_cell`, the caller will
    look at single cells: draw their noise, even if that takes a factor over all dimensions.
    """

    component: str
    trajectories: range
    years: tuple[int, ...]
    seed: int
    year_starts: float = 0.0
    by_cell: bool = False


@dataclass(frozen=True)
class Frames(Sequence[pl.DataFrame]):
    """Factors that become frames only when someone looks. The core takes a grid as it is."""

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
    """The product of `factors`, each a frame with `value` and any of the dimensions.

    It is a rate per person-year, a count per year, or a year's probability. People are
    `age_shift` years older at the event than the age labels say. Fertility without ages is total
    fertility.
    """

    factors: Sequence[pl.DataFrame]
    kind: Literal["rate", "count", "probability"] = "rate"
    age_shift: float = 0.0

    def times(self, factor: pl.DataFrame | Grid) -> "Forecast":
        """With one more factor."""
        own = self.factors.parts if isinstance(self.factors, Frames) else self.factors
        return replace(self, factors=Frames((*own, factor)))


class Fit(Protocol):
    def forecast(self, request: Request) -> Forecast: ...


@runtime_checkable
class Forecaster(Protocol):
    """An entry point names a class of these. Its dataclass fields are the model's options."""

    def fit(self, history: History, component: str, sampling: Sampling) -> Fit: ...


@runtime_checkable
class Checks(Protocol):
    """A forecaster that can tell before any fitting whether it could answer a request."""

    def check(self, history: History, request: Request) -> Forecast | None:
        """Raise an InputError if it could not. An answer, if it has one, is checked in turn."""


@runtime_checkable
class Sampled(Protocol):
    """A fit that can say how well it converged."""

    @property
    def diagnostics(self) -> pl.DataFrame | None:
        """Columns: parameter, mean, sd, rhat, ess_bulk, ess_tail and, optionally, method."""


@runtime_checkable
class Joins(Protocol):
    """A fit whose forecasts depend on those of other components."""

    def joined(self, others: Mapping[str, Fit]) -> Fit:
        """The fit to use beside these, which are the other components' own."""


@runtime_checkable
class Retrospective(Protocol):
    """A fit that also estimates the years of its table."""

    def fitted(self, request: Request, *, replicate: bool) -> Forecast:
        """A replicate has fresh cell noise, in place of what each cell's own count says."""
