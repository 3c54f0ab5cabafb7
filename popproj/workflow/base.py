"""The population from which a projection starts, in the engine's ages."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from popproj.arrays import Floats
from popproj.demography import standards
from popproj.demography.graduation import drawn_people, graduate
from popproj.sampling import random_stream
from popproj.tables.ages import AgeGroups, overlap
from popproj.workflow.inputs import Inputs

# The prior ratio counts as this many births, so that a small country's is not all chance.
_PRIOR_BIRTHS = 10_000


@dataclass(frozen=True)
class Base:
    ages: AgeGroups
    people: Floats  # [region, sex, age]
    national: Floats  # [sex, single age], to the oldest age there is
    sex_shares: Floats  # [sex], of births
    given_ages: AgeGroups

    def drawn(self, seed: int, trajectory: int) -> Floats:
        """Whole people, with this trajectory's own split of the given age groups."""
        rng = random_stream(seed, "base", trajectory)
        return drawn_people(self.people, self.ages, self.given_ages, rng)


def base_population(inputs: Inputs) -> tuple[Base, list[str]]:
    """Also gives warnings about what had to be changed."""
    settings, history = inputs.config.projection, inputs.history
    assert history.population is not None
    given = history.population.select("year", [settings.base_year])
    groups = AgeGroups.from_labels(given.labels["age"])
    ages = AgeGroups.regular(settings.step, settings.max_age)
    singles = graduate(given.values[0], groups)
    people = singles @ overlap(ages.edges).T
    girls = _girls_share(inputs)
    shares = np.array([girls if sex == "female" else 1 - girls for sex in history.sexes])
    base, warnings = Base(ages, people, singles.sum(axis=0), shares, groups), []
    if settings.chance and (fractions := np.count_nonzero(given.values % 1)):
        change = base.drawn(settings.seed, 1).sum() - given.values.sum()
        warnings.append(
            f"{inputs.tables['population'].source}: {fractions:,} counts of the base year are "
            f"rounded to whole people, which changes the total by {change:+.1f}. "
            "Set chance = false to keep fractions."
        )
    return base, warnings


def _girls_share(inputs: Inputs) -> float:
    if (boys_per_girl := inputs.config.projection.sex_ratio_at_birth) is not None:
        return 1 / (1 + boys_per_girl)
    table = inputs.tables.get("births")
    if table is None or "sex" not in table.frame.columns:
        return standards.GIRLS_SHARE
    years = inputs.history.events("births").labels["year"]
    births = table.frame.filter(pl.col("year").is_in(years))
    if "male" not in births["sex"]:
        return 1.0
    girls, children = (
        float(births.filter(sex="female")["count"].sum()),
        float(births["count"].sum()),
    )
    return (girls + _PRIOR_BIRTHS * standards.GIRLS_SHARE) / (children + _PRIOR_BIRTHS)
