"""Forecasts people per dwelling, with its uncertainty."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popproj.demography.base_population import BasePopulation
from popproj.inputs.age_rates import AgeRates, count_past_people
from popproj.inputs.loading import Inputs
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.sampling import mirrored_stream
from popproj.steering.housing.plans import PAST_YEARS, DwellingPlans
from popproj.steering.protocols import StepContext

# A round schedule of heads per person. Only its shape matters, as it is scaled to the dwellings.
_STANDARD_HEADSHIP = {16: 0.0, 22: 0.25, 30: 0.48, 45: 0.55, 65: 0.6, 80: 0.7}
# The weight of the occupancy that the trend implies, once so many years of building are known.
_TREND_WEIGHT, _YEARS_FOR_TREND = 0.5, 5
# The usual sd of a year's change in log occupancy, and the most that the past may show.
_USUAL_SD, _LARGEST_SD = 0.005, 0.03
# A region's past is pooled with the others' as if they gave this many changes of its own.
_POOLED_CHANGES = 10
# The correlation of one year's change with the next, and the share of variance that regions share.
_PERSISTENCE, _COMMON_SHARE = 0.7, 0.3
# The share of a past fall that is left a year later.
_DAMPING = 0.9


class Occupancy(NamedTuple):
    """People per dwelling, [trajectory, region].

    `by_age` follows from the ages of the trend's people. `blended` also has the crowding or the
    vacancies that the trend and the past pace of building imply.
    """

    by_age: Floats
    blended: Floats


@dataclass(frozen=True)
class OccupancyModel:
    """The occupancy of the regions of `plans`.

    `headship` is [date, region, sex, age], at the base date and after each step. `falls` is the
    past yearly change in log households per dwelling, as far as it goes on. `sds` is the sd of a
    year's change in log occupancy, and `trend_weights` the weight of what the trend implies.
    """

    plans: DwellingPlans
    headship: Floats
    falls: Floats
    sds: Floats
    trend_weights: Floats

    @classmethod
    def fit(
        cls, plans: DwellingPlans, headship: AgeRates | None, inputs: Inputs, base: BasePopulation
    ) -> "OccupancyModel":
        """Learn from the past stocks of `inputs`, which lack any special population."""
        rates = headship or _build_standard_headship(base)
        years, people, heads = count_past_people(inputs, rates)
        times = years - base.years[0]
        dwellings = np.column_stack([stock.at(times) for stock in plans.counts])
        filled = ratio(heads[:, plans.indices], dwellings, np.nan)
        logs = np.log(np.where((filled > 0) & (times >= -PAST_YEARS)[:, None], filled, np.nan))
        falls, sds = _fit_past_changes(times, logs, people[-1, plans.indices])
        if (given_sd := inputs.config.housing.occupancy_sd) is not None:
            sds = np.full(len(sds), given_sd)
        known_years = np.array([stock.past_years for stock in plans.counts])
        return cls(
            plans,
            rates.select((*base.years, base.years[-1] + base.step), base.ages)[:, plans.indices],
            # Rates that go beyond the base year already say how households will change.
            falls * (len(rates.years) == 1 or rates.years[-1] <= base.years[0]),
            sds,
            _TREND_WEIGHT * np.minimum(known_years / _YEARS_FOR_TREND, 1),
        )

    def count_heads(self, people: Floats, date: int) -> Floats:
        """The heads among people, [trajectory, region, sex, age], after `date` steps."""
        return np.asarray(np.vecdot(people[:, self.plans.indices], self.headship[date]).sum(axis=2))

    def draw_errors(self, step: StepContext) -> Floats:
        """Draw the error of log occupancy after each step, [step, trajectory, region]."""
        base = step.base
        shape = (len(base.years) * base.step, 1 + len(base.regions))
        streams = (mirrored_stream(step.seed, number, "occupancy") for number in step.trajectories)
        normals = np.stack([sign * rng.standard_normal(shape) for rng, sign in streams], axis=1)
        changes = (1 - _COMMON_SHARE) ** 0.5 * normals[..., 1 + self.plans.indices]
        changes += _COMMON_SHARE**0.5 * normals[..., :1]
        for year in range(1, len(changes)):
            changes[year] *= (1 - _PERSISTENCE**2) ** 0.5
            changes[year] += _PERSISTENCE * changes[year - 1]
        return np.asarray(self.sds * changes.cumsum(axis=0)[base.step - 1 :: base.step])

    def forecast(
        self, start: Floats, trend: Floats, errors: Floats, adjusted: Floats, step: StepContext
    ) -> Occupancy:
        """The occupancy after a step, given the people at the base date and the trend's by then.

        `errors` are the step's draws. `adjusted` is the factor by which totals have moved each
        region, which counts as a lasting change in its occupancy.
        """
        plans, years = self.plans, (step.index + 1) * step.base.step
        people = trend[:, plans.indices].sum(axis=(2, 3))
        sizes = ratio(people, self.count_heads(trend, step.index + 1))
        filled = ratio(self.count_heads(start, 0), plans.opening)
        fall = self.falls * (_DAMPING ** np.arange(1, years + 1)).sum()
        by_age = sizes * filled * np.exp(fall)
        # A region with no dwellings or no households yet takes the occupancy of the others.
        is_known, weights = by_age > 0, (by_age > 0) * plans.opening
        usual = ratio((by_age * weights).sum(axis=1), weights.sum(axis=1))
        by_age = np.where(is_known, by_age, usual[:, None])
        implied = ratio(people, plans.extrapolated[step.index])
        share = self.trend_weights * (is_known & (implied > 0))
        blended = (by_age * adjusted) ** (1 - share) * implied**share
        # What the trend implies has the trend's own uncertainty.
        return Occupancy(by_age * np.exp(errors), blended * np.exp(errors * np.sqrt(1 - share)))


def _build_standard_headship(base: BasePopulation) -> AgeRates:
    middles = np.array(base.ages.lower) + base.step / 2
    rates = np.interp(middles, list(_STANDARD_HEADSHIP), list(_STANDARD_HEADSHIP.values()))
    return AgeRates((0,), base.ages, np.broadcast_to(rates, (1, *base.people.shape)))


def _fit_past_changes(times: Floats, logs: Floats, people: Floats) -> tuple[Floats, Floats]:
    """Each lasting fall and yearly sd, from log households per dwelling, [time, region]."""
    known = np.isfinite(logs.T)
    changes = [np.diff(column[is_known]) for column, is_known in zip(logs.T, known, strict=True)]
    gaps = [np.diff(times[is_known]) for is_known in known]
    spans, counts = np.array([(years.sum(), len(years)) for years in gaps]).T
    slopes = ratio(np.array([each.sum() for each in changes]), spans)
    slopes = _pool(slopes.clip(-_LARGEST_SD, _LARGEST_SD), spans, people, 0)
    # Households shrink for decades on end, but crowding has limits, and small slopes come and go.
    falls = np.minimum(slopes, 0) * np.minimum(spans / _YEARS_FOR_TREND, 1)
    falls *= falls**2 / (falls**2 + _USUAL_SD**2)
    # The part of a fall that the forecast continues is expected, so is left out of the variance.
    expected = falls * (_DAMPING ** np.arange(1, _YEARS_FOR_TREND + 1)).mean()
    squares = [
        ((change - fall * years) ** 2 / [*map(_variance_of_sum, years)]).sum()
        for change, fall, years in zip(changes, expected, gaps, strict=True)
    ]
    variances = np.minimum(ratio(np.array(squares), counts), _LARGEST_SD**2)
    return falls, np.sqrt(_pool(variances, counts, people, _USUAL_SD**2))


def _pool(values: Floats, amounts: Floats, people: Floats, usual: float) -> Floats:
    """Shrink each region towards the mean of all, and that towards the usual figure.

    `amounts` are the regions' numbers of observations.
    """
    weights = ratio(people * amounts, np.array((people * amounts).sum()))
    evidence = amounts[people > 0].sum()
    mean = (evidence * (weights @ values) + usual) / (evidence + 1)
    return np.asarray((amounts * values + _POOLED_CHANGES * mean) / (amounts + _POOLED_CHANGES))


def _variance_of_sum(years: float) -> float:
    """The variance of the change over so many years, over that of one year's."""
    lags = np.arange(1, years)
    return float(years + 2 * ((years - lags) * _PERSISTENCE**lags).sum())
