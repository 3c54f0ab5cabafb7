"""Takes a component's rates or counts from the user instead of estimating them."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import polars as pl

from popproj.plugin import (
    FactorTable,
    Forecast,
    History,
    InputError,
    Problem,
    Request,
    Sampling,
    Source,
)


@dataclass(frozen=True)
class Given:
    """Your own rates, counts or trajectories.

    `values` is a number, or a table with a `value` column. `times` holds more of either, by which
    it is multiplied.
    """

    values: Source
    times: tuple[Source, ...] = ()
    kind: Literal["rate", "count"] = "rate"

    def check(self, history: History, request: Request) -> Forecast:
        return self.fit(history, request.component, Sampling()).forecast(request)

    def fit(self, history: History, component: str, sampling: Sampling) -> "GivenFit":
        factors = []
        problems: list[Problem] = []
        for source in (self.values, *self.times):
            try:
                factors.append(_read(source, history, component))
            except InputError as error:
                problems.extend(error.problems)
        if problems:
            raise InputError(*problems)
        return GivenFit(factors, self.kind)


def _read(source: Any, history: History, component: str) -> FactorTable:
    if isinstance(source, int | float):
        if isinstance(source, bool) or not 0 <= source < math.inf:
            fault = f"the given value {source!r} is not valid"
            raise InputError(Problem(f"[{component}]", fault, "Give a number of at least 0"))
        source = pl.DataFrame({"value": [float(source)]})
    return FactorTable.read(source, history, component)


@dataclass(frozen=True)
class GivenFit:
    factors: list[FactorTable]
    kind: Literal["rate", "count"]

    def forecast(self, request: Request) -> Forecast:
        return Forecast([factor.select(request) for factor in self.factors], self.kind)
