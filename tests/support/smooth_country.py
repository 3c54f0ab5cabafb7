"""A synthetic country whose mortality follows Gompertz's law, described in any age groups."""

import numpy as np

import popproj
from helpers import SEXES, SINGLE, factor, given, project, table
from popproj.tables.ages import AGE_LIMIT, AgeGroups

AGE = np.arange(101)
DEATH_RATES = 0.0003 + 2.5e-5 * np.exp(0.098 * (AGE + 0.5)) + 0.004 * (AGE == 0)
SURVIVORS = popproj.life_table(DEATH_RATES, AGE).person_years


def labels(lower):
    return AgeGroups((*lower, AGE_LIMIT)).labels


def in_fives(open_age):
    return list(range(0, open_age + 1, 5))


def people_by_age(lower=AGE, year=2020, **regions):
    """Each region's people of either sex, added up from single ages into groups."""
    ages, sums = (
        labels(lower),
        {name: np.add.reduceat(each, lower) for name, each in regions.items()},
    )
    return table(
        lambda region, age, **_: sums[region][ages.index(age)],
        region=list(regions),
        sex=SEXES,
        age=ages,
        year=[year],
    )


def rates_by_age(rates, **options):
    return given(factor(lambda age: rates[SINGLE.index(age)], age=SINGLE), **options)


def rates_among(rates, lower, place="region", **regions):
    """The rates that each region's people would show in these age groups."""
    ages = labels(lower)
    means = {
        name: np.add.reduceat(people * rates, lower) / np.add.reduceat(people, lower)
        for name, people in regions.items()
    }
    values = factor(
        lambda region, age: means[region][ages.index(age)], region=list(regions), age=ages
    )
    return values.rename({"region": place})


def project_smooth(folder, **options):
    defaults = {
        "population": people_by_age(A=1000 * SURVIVORS),
        "fertility": given(1.8),
        "mortality": rates_by_age(DEATH_RATES),
    }
    return project(folder, **defaults | options)


def stocks_in(results, year, lower, scenario="baseline"):
    """The mean population, [region, group], of both sexes together."""
    rows = results.sql(
        """SELECT region, age, sum(count) / count(DISTINCT trajectory) AS people
           FROM scenario_population WHERE year = ? AND scenario = ? GROUP BY ALL ORDER BY ALL""",
        [year, scenario],
    )
    ages = rows["age"].unique().sort().to_list()
    people = rows["people"].to_numpy().reshape(-1, len(ages))
    return np.add.reduceat(people, [ages.index(age) for age in lower], axis=1)
