"""The age patterns of fertility and mortality that bayesPop gets, for past and future periods."""

from dataclasses import dataclass

import numpy as np

from popproj.components.age_schedules import component_schedule
from popproj.demography.life_table import life_table
from popproj.errors import refuse
from popproj.exporting.chunk_mapping import MapChunks
from popproj.numerics.arrays import Floats, interpolation_weights, ratio
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import project_steps
from popproj.projection.step_cells import StepCells
from popproj.tables.ages import AgeGroups

_SINGLE_AGES = AgeGroups.regular(1, 100)
_MAX_DRAWS, _MAX_YEARS_BACK, _MIN_PERIODS_BACK = 100, 30, 3
# bayesPop's Lee-Carter fails on a past without change. Where no past is known it gets the same
# yearly fall at every age, from which it learns to scale all ages alike. The size does not matter.
_ASSUMED_FALL = {"fertility": 0.0, "mortality": 0.005}
# From these ages to 99, bayesPop fits a logistic curve to the death rates; by the step's length.
_LOGISTIC_FROM = {1: 90, 5: 80}


@dataclass(frozen=True)
class MeanRates:
    """The mean over trajectories of the rates in the periods that begin in the years `starts`.

    `fertility` is [period, region, age group of the projection], and `mortality` is [period,
    region, sex, group of `life_table_ages`]. Future rates are those after steering.
    """

    starts: range
    fertility: Floats
    mortality: Floats
    life_table_ages: AgeGroups

    @classmethod
    def of(cls, job: ProjectionJob, map_chunks: MapChunks) -> "MeanRates":
        """Average the first trajectories, and put the fitted past before them."""
        base, deaths = job.base, job.history.tables.get("deaths")
        years = min(base.years[0] - deaths.labels["year"][0], _MAX_YEARS_BACK) if deaths else 0
        first = base.years[0] - max(years // base.step, _MIN_PERIODS_BACK) * base.step
        starts = range(first, base.years[-1] + 1, base.step)
        count = min(job.settings.trajectories, _MAX_DRAWS)
        fertility, mortality = (
            sum(sums, np.zeros(())) / count
            for sums in zip(*map_chunks(_sum_rates, count), strict=True)
        )
        fertility = _add_past(job, "fertility", fertility, base.ages, starts)
        mortality = _add_past(job, "mortality", mortality, _SINGLE_AGES, starts)
        ages = AgeGroups(tuple(sorted({1, *base.ages.edges})))
        return cls(starts, fertility[:, :, 0], _abridge(mortality, ages), ages)

    def check_mortality(self, job: ProjectionJob, is_fixed: bool) -> None:
        """Refuse death rates of which bayesPop cannot take the logarithm or the logit.

        If mortality `is_fixed`, bayesPop takes the rates below the oldest ages as they are.
        """
        ages = np.array(self.life_table_ages.lower)
        is_old = ages >= _LOGISTIC_FROM[job.base.step]
        is_zero = (self.mortality <= 0) & (is_old | (not is_fixed))
        # It passes over rates above 1, but its curve needs two ages.
        is_high = (self.mortality >= 1) & np.isin(ages, ages[is_old][:2])
        if len(cells := np.argwhere(is_zero | is_high)):
            _, region, sex, age = cell = cells[0]
            fault = (
                f"bayesPop cannot take a death rate of {self.mortality[tuple(cell)]:.3g} at age "
                f"{self.life_table_ages.labels[age]} ({job.base.sexes[sex]}, region "
                f"{job.base.regions[region]!r})"
            )
            raise refuse("[mortality]", fault, "Give rates between 0 and 1, or export to propop")


def _sum_rates(job: ProjectionJob, trajectories: range) -> tuple[Floats, Floats]:
    """The sums of fertility and of mortality over trajectories, [step, region, sex, age]."""
    fertility, mortality = [], []
    for step in project_steps(job, trajectories, job.draw_forecasts(trajectories)):
        cells = StepCells.of(step)
        by_age = cells.pattern.by_age(cells.mortality).sum(axis=0)
        mortality.append(by_age[..., cells.pattern.ages.containing(_SINGLE_AGES)])
        fertility.append(cells.fertility.sum(axis=0))
    return np.array(fertility), np.array(mortality)


def _add_past(
    job: ProjectionJob, component: str, future: Floats, ages: AgeGroups, starts: range
) -> Floats:
    """The rates of all periods. Those between the fitted years and the future are interpolated."""
    middles = np.array(starts) + (job.base.step - 1) / 2
    known = _fit_past(job, component, ages) | dict(
        zip(middles[-len(future) :], future, strict=True)
    )
    years = np.array(list(known))
    weights = interpolation_weights(middles, years).T
    weights *= np.exp(_ASSUMED_FALL[component] * (years[0] - middles).clip(0))[:, None]
    rates = [np.broadcast_to(values, future.shape[1:]) for values in known.values()]
    return np.tensordot(weights, np.array(rates), 1)


def _fit_past(job: ProjectionJob, component: str, ages: AgeGroups) -> dict[float, Floats]:
    """The mean fitted rates by year, before the base. A past without change counts as one year."""
    trajectories = range(1, min(job.settings.trajectories, _MAX_DRAWS) + 1)
    [fit] = (fit for fit in job.fits if fit.component == component)
    if not (past := fit.fitted(trajectories, replicate=False)):
        return {}
    singles = job.draw_start(job.draw_forecasts(trajectories), trajectories).singles
    schedule = component_schedule(component, past, job.base, singles, ages)
    strata = job.base.strata

    def average_groups(rates: Floats) -> Floats:
        return strata.split(rates).mean(axis=-3) if rates.shape[-2] == len(strata) else rates

    rates = [
        (year, average_groups(np.mean(schedule(index), axis=(0, 1))))
        for index, year in enumerate(fit.events_of(past).labels["year"])
        if year < job.base.years[0]
    ]
    return dict(rates[-1:] if all(np.allclose(rate, rates[0][1]) for _, rate in rates) else rates)


def _abridge(rates: Floats, ages: AgeGroups) -> Floats:
    """The life table's death rates in the groups `ages`, from those of single ages."""
    lived = life_table(rates, _SINGLE_AGES.lower).person_years[..., :-1]
    deaths, years = (
        np.add.reduceat(values, ages.lower[:-1], axis=-1)
        for values in (rates[..., :-1] * lived, lived)
    )
    return np.concatenate([ratio(deaths, years), rates[..., -1:]], axis=-1)
