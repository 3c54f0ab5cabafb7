"""Takes a component's rates or counts from the user instead of estimating them."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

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

Kind = Literal["rate", "count", "probability"]
_AGE_SHIFTS = {"event": 0.0, "start": 0.5, "end": -0.5}
_SIGNS = {"immigration": 1, "emigration": -1}
_EXITS = ("emigration", "internal_migration", "subgroup_change")


@dataclass(frozen=True)
class Given:
    """Your own rates, probabilities, counts or trajectories.

    `values` is a number, or a table with a `value` column. `times` holds more of either, by which
    it is multiplied. With `age_at` of start or end, the ages are those of cohorts.
    `life_table` says whether death rates are a life table's, or were observed in the population.
    With `net`, `values` are net migration: gains are immigration, and losses emigration.
    """

    is_given: ClassVar[bool] = True

    values: Source
    times: tuple[Source, ...] = ()
    kind: Kind = "rate"
    age_at: Literal["event", "start", "end"] = "event"
    life_table: bool | None = None
    net: bool = False

    def check(self, history: History, request: Request) -> Forecast:
        return self.fit(history, request.component, Sampling()).forecast(request)

    def fit(self, history: History, component: str, sampling: Sampling) -> "GivenFit":
        factors = []
        problems: list[Problem] = []
        if self.net and component not in _SIGNS:
            raise InputError(Problem(f"[{component}]", "it cannot be net", "Remove net"))
        for source in (self.values, *self.times):
            try:
                sign = _SIGNS[component] if self.net and source is self.values else None
                factors.append(_read_factor(source, history, component, sign))
            except InputError as error:
                problems.extend(error.problems)
        if problems:
            raise InputError(*problems)
        return GivenFit(factors, self.kind, _AGE_SHIFTS[self.age_at], self.life_table)


def _read_factor(source: Any, history: History, component: str, sign: int | None) -> FactorTable:
    if isinstance(source, int | float):
        if isinstance(source, bool) or not (math.isfinite(source) and (sign or source >= 0)):
            fault = f"the given value {source!r} is not valid"
            raise InputError(Problem(f"[{component}]", fault, "Give a number of at least 0"))
        source = pl.DataFrame({"value": [float(source)]})
    return FactorTable.read(source, history, component, sign=sign)


@dataclass(frozen=True)
class GivenFit:
    """The user's factors, from which each request's rows are selected."""

    factors: list[FactorTable]
    kind: Kind
    age_shift: float = 0.0
    life_table: bool | None = None

    def forecast(self, request: Request) -> Forecast:
        # The linear formula has no person-years, so its rates of leaving are shares of a cohort.
        are_shares = request.formula == "linear" and request.component in _EXITS
        return Forecast(
            [factor.select(request) for factor in self.factors],
            "probability" if are_shares and self.kind == "rate" else self.kind,
            self.age_shift,
            self.life_table,
        )
