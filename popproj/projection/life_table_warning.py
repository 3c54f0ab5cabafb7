"""Warns if it matters whether given death rates are a life table's, and nobody has said."""

from dataclasses import replace

import numpy as np

from popproj.components.age_schedules import component_schedule, is_used_as_given
from popproj.components.contract import CheckableForecaster, Request
from popproj.components.factors import read_factors
from popproj.demography.base_population import BasePopulation
from popproj.demography.spreading import SINGLE_AGES
from popproj.errors import ValidationLog
from popproj.inputs.loading import Inputs
from popproj.projection.starting_population import draw_starting_population
from popproj.tables.ages import AgeGroups

_MAX_UNSTATED_DIFFERENCE = 0.01


def warn_of_unstated_rates(inputs: Inputs, base: BasePopulation, log: ValidationLog) -> None:
    """Warn of given death rates that would differ as a life table's, unless the user said which."""
    spec, settings = inputs.specs["mortality"], inputs.config.projection
    if not isinstance(spec.forecaster, CheckableForecaster):
        return
    request = Request(
        "mortality", range(1, 2), settings.years[:1], settings.seed, formula=settings.formula
    )
    forecast = spec.forecaster.check(inputs.history, request)
    if not forecast or forecast.from_life_table is not None or forecast.kind == "count":
        return
    factors = read_factors(forecast, request, inputs.history, spec.label)
    ages = AgeGroups.from_labels(factors.labels.get("age", ["0+"]))
    if len(ages) == 1 or (ages.lower[-1] >= 95 and np.diff(ages.lower).max() <= 5):
        return
    source, remedy = f"{inputs.config.source} [mortality]", "life_table = true or false"
    if is_used_as_given(factors, base) and settings.formula != "rogers":
        message = (
            "the death rates end at max_age, so each holds for everyone in its group, as in the "
            f"textbook. To let mortality differ by age within groups, set {remedy}"
        )
        log.warn(source, message)
        return
    deaths = []
    singles = draw_starting_population(base, factors, request.trajectories, 0, False).singles
    for from_life_table in (False, True):
        stated = replace(factors, from_life_table=from_life_table)
        rates = component_schedule("mortality", stated, base, singles, SINGLE_AGES)(0)[0]
        deaths.append((rates * singles).sum())
    if abs(deaths[1] - deaths[0]) > _MAX_UNSTATED_DIFFERENCE * deaths[0]:
        message = (
            f"the death rates are taken as observed in this population, and give {deaths[0]:,.0f} "
            f"deaths a year. As a life table's they would give {deaths[1]:,.0f}. "
            f"Say which they are by {remedy}"
        )
        log.warn(source, message)
