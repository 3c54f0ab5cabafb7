"""Puts the base year's population into the engine's ages."""

import numpy as np

from popproj.demography.base_population import MIN_OPEN_AGE, BasePopulation
from popproj.demography.graduation import graduate
from popproj.demography.open_group import OpenGroup
from popproj.demography.subgroups import stack_stocks
from popproj.inputs.loading import Inputs
from popproj.tables.ages import AgeGroups
from popproj.tables.strata import Strata


def build_base_population(inputs: Inputs) -> tuple[BasePopulation, list[str]]:
    """Build the base population, with warnings about any counts that had to be rounded."""
    settings, history = inputs.config.projection, inputs.history
    assert history.population is not None
    strata = Strata(history.groups, history.sexes)
    stocks = stack_stocks(history) if strata.groups else history.population
    given = stocks.select("year", [settings.base_year])
    groups = AgeGroups.from_labels(given.labels["age"])
    # Rogers's treatment of the open group is part of his formula.
    open_age = max(settings.max_age, 0 if settings.formula == "rogers" else MIN_OPEN_AGE)
    has_wide_open_group = groups.lower[-1] < max(open_age, MIN_OPEN_AGE)
    girls = inputs.girls_share
    shares = np.array([girls if sex == "female" else 1 - girls for sex in history.sexes])
    warnings = []
    base = BasePopulation(
        history.regions,
        history.sexes,
        AgeGroups.regular(settings.step, open_age),
        settings.max_age,
        settings.years[:: settings.step],
        settings.step,
        graduate(strata.lay_out(given, ("year", "region"))[0], groups),
        np.tile(shares, strata.group_count),
        groups,
        OpenGroup.of(stocks) if has_wide_open_group else None,
        strata.groups,
        history.group_column,
    )
    if settings.chance and (fractions := np.count_nonzero(given.values % 1)):
        warnings.append(
            f"{inputs.tables['population'].source}: {fractions:,} counts of the base year are "
            "rounded to whole people at random, which keeps each region's total to within one. "
            "Set chance = false to keep fractions."
        )
    return base, warnings
