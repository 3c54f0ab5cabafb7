"""The default models of immigration and emigration."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from popproj.bayes import (
    HalfNormal,
    Model,
    Normal,
    Term,
    Uniform,
    autoregressive,
    correlated,
    independent,
    persistence_for,
    smooth,
)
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
    with_balanced_children,
)

# Close together where leaving school and home make migration change from one age to the next.
_KNOTS = (0, 3, 7, 11, *range(14, 21), 22, 24, *range(27, 73, 5), 80, 90)
_SHIFT_KNOTS = (2, 12, 17, 22, 27, 32, 42, 57, 72)
_AGE_PROFILE = (smooth(1.0, 20) + independent(0.4)).at(_KNOTS).centred()
# Without the bound and the one-year shocks, a survey's noise would pass for lasting change.
_AGE_SHIFT = autoregressive(Uniform(0.03, 0.1), 0.97) + independent(HalfNormal(0.15))
_CORRELATED_TERMS = ("time", "region_time")
_GROWTH_YEARS, _GROWTH_DAMPING, _MAX_GROWTH = 10, 0.9, 0.06

# `region` is not pooled, and the interactions are centred in time. Otherwise the mean-reverting
# series would absorb part of the permanent differences, which would then decay in the forecast.
_TERMS = [
    Term("age", age=(smooth(HalfNormal(1.5), 20) + independent(HalfNormal(0.3))).centred()),
    Term("sex", sex=independent(0.5).centred("equal")),
    Term("sex_age", sex=independent(HalfNormal(0.2)).centred("equal"), age=_AGE_PROFILE),
    Term("region", region=independent(1.0)),
    Term("region_sex", region=independent(), sex=independent(HalfNormal(0.1)).centred("equal")),
    Term("region_age", region=independent(HalfNormal(0.3)), age=_AGE_PROFILE),
    Term(
        "sex_time",
        sex=independent().centred("equal"),
        year=autoregressive(HalfNormal(0.03), 0.95).at(10).centred("equal"),
    ),
    Term(
        "age_time",
        age=smooth(length=8).at(_SHIFT_KNOTS).centred(),
        year=_AGE_SHIFT.at(10).centred("equal"),
    ),
]


@dataclass(frozen=True)
class Departures(TableModel):
    """Rates by age, sex, region and time, with interactions and mean-reverting levels."""

    @property
    def follows_net(self) -> bool:
        return not self.changes_time

    def model(self, events: Events) -> Model:
        # Levels are stationary: a random walk would give absurd upper tails by year 30. Without
        # the independent shocks, one odd year would pass for a lasting change.
        mean_reverting = autoregressive(HalfNormal(0.07), persistence_for(events.times))
        level = mean_reverting + independent(HalfNormal(0.07))
        return Model(
            [
                *_TERMS,
                Term("time", year=level),
                Term("region_time", region=independent(), year=level),
            ],
            intercept=Normal(-5, 10),
            redistributing=("sex_time", "age_time"),
            noise_lasts=True,
            dispersed=True,
        )

    def fit(self, history: History, component: str, sampling: Sampling) -> Fit:
        return DeparturesFit(self.posterior(history, component, sampling))


@dataclass(frozen=True)
class Arrivals(Departures):
    """Counts by age, sex, region and time, with interactions and mean-reverting levels.

    They are fitted in proportion to each region's population, and forecast for a population that
    continues its recent growth. Using the projected population instead would make arrivals raise
    later arrivals.
    """

    def events(self, history: History, component: str) -> Events:
        events = super().events(history, component)
        return replace(events, exposure=_region_size(events).along(events.labels) * events.interval)

    def fit(self, history: History, component: str, sampling: Sampling) -> "ArrivalsFit":
        per_capita = MigrationFit(self.posterior(history, component, sampling))
        return ArrivalsFit(per_capita, _region_size(super().events(history, component)))


def _region_size(events: Events) -> Grid:
    """The population by year and region. A year without one is interpolated from the others."""
    exposure = np.zeros(events.counts.shape) if events.exposure is None else events.exposure
    size = Grid(events.labels, exposure / events.interval).sum_to(["year", "region"])
    columns = size.values.reshape(len(events.times), -1).T
    filled = [
        np.interp(events.times, events.times[series > 0], series[series > 0])
        if (series > 0).any()
        else np.ones(len(series))
        for series in columns
    ]
    return Grid(size.labels, np.transpose(filled).reshape(size.values.shape))


@dataclass(frozen=True)
class MigrationFit(ModelFit):
    """A fit whose girls and boys migrate alike."""

    def forecast(self, request: Request) -> Forecast:
        rates = self.posterior.forecast(
            request.trajectories, request.years, request.seed, request.year_starts
        )
        return self.answer(with_balanced_children(rates))


@dataclass(frozen=True)
class DeparturesFit(MigrationFit):
    """A fit of emigration, whose shocks can be correlated with those of immigration."""

    def joined(self, others: Mapping[str, Fit]) -> Fit:
        if not isinstance(arrivals := others.get("immigration"), ArrivalsFit):
            return self
        return DeparturesFit(
            correlated(arrivals.per_capita.posterior, self.posterior, _CORRELATED_TERMS)[1]
        )


@dataclass(frozen=True)
class ArrivalsFit:
    """A fit of immigration per head of population, with the past population of each region."""

    per_capita: ModelFit
    size: Grid

    @property
    def diagnostics(self) -> pl.DataFrame:
        return self.per_capita.diagnostics

    def joined(self, others: Mapping[str, Fit]) -> Fit:
        if not isinstance(departures := others.get("emigration"), DeparturesFit):
            return self
        posterior, _ = correlated(
            self.per_capita.posterior, departures.posterior, _CORRELATED_TERMS
        )
        return replace(self, per_capita=MigrationFit(posterior))

    def forecast(self, request: Request) -> Forecast:
        return _as_counts(
            self.per_capita.forecast(request), _extrapolate_size(self.size, request.years)
        )

    def fitted(self, request: Request, *, replicate: bool) -> Forecast:
        return _as_counts(self.per_capita.fitted(request, replicate=replicate), self.size)


def _extrapolate_size(size: Grid, years: tuple[int, ...]) -> Grid:
    """Extrapolate each region's population at its recent rate of growth, damped year by year."""
    past = np.array(size.labels["year"])
    start = min(int(np.searchsorted(past, past[-1] - _GROWTH_YEARS)), max(len(past) - 2, 0))
    growth = np.log(size.values[-1] / size.values[start]) / max(past[-1] - past[start], 1)
    damped_years = (
        _GROWTH_DAMPING
        * (1 - _GROWTH_DAMPING ** (np.array(years) - past[-1]))
        / (1 - _GROWTH_DAMPING)
    )
    # A larger change is one of boundaries or of definitions, and will not go on.
    growth = np.where(np.abs(growth) < _MAX_GROWTH, growth, 0)
    values = size.values[-1] * np.exp(np.multiply.outer(damped_years, growth))
    return Grid({**size.labels, "year": years}, values)


def _as_counts(per_capita: Forecast, size: Grid) -> Forecast:
    return replace(per_capita.times(size), kind="count")
