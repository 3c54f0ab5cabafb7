"""A small synthetic country of citizens and foreigners, whose rates are given."""

import numpy as np
import polars as pl

import popproj
from helpers import SEXES, SINGLE, configuration, factor, given, table

GROUPS, REGIONS = ("citizen", "foreign"), ("A", "B", "C")
SECTION = {"groups": {"column": "nationality"}}


def _age(label):
    return int(label.rstrip("+"))


def _people(region, nationality, sex, age, year):
    share = 0.1 + 0.4 * np.exp(-(((_age(age) - 30) / 15) ** 2)) * (region != "C")
    everyone = 2000 * (1 + REGIONS.index(region)) * np.exp(-((_age(age) / 80) ** 4))
    return round(everyone * (share if nationality == "foreign" else 1 - share))


POPULATION = table(_people, region=REGIONS, nationality=GROUPS, sex=SEXES, age=SINGLE, year=[2020])
EVERYONE = POPULATION.group_by("region", "sex", "age", "year").agg(pl.sum("count"))

SAME_RATES = {
    "fertility": given(factor(0.06, age=[*map(str, range(15, 45))])),
    "mortality": given(
        factor(lambda age: 0.0005 + 3e-5 * np.exp(0.095 * _age(age)), age=SINGLE), life_table=True
    ),
    "emigration": given(0.01),
    "immigration": given(factor(20, region=REGIONS, sex=SEXES, age=SINGLE), kind="count"),
    "internal_migration": given(
        factor(
            lambda origin, **_: 0.01 + 0.02 * (origin == "A"), origin=REGIONS, destination=REGIONS
        )
    ),
}
CHANGES = {
    "subgroup_change": given(factor(0.04, nationality=["foreign"], new_nationality=["citizen"])),
    "child_subgroup": given(
        factor(0.25, mother_nationality=["foreign"], child_nationality=["citizen"])
    ),
}


def by_group(citizen, foreign):
    return pl.DataFrame({"nationality": GROUPS, "value": [float(citizen), float(foreign)]})


OWN_RATES = SAME_RATES | {
    "fertility": SAME_RATES["fertility"] | {"times": [by_group(0.9, 1.3)]},
    "mortality": SAME_RATES["mortality"] | {"times": [by_group(1, 0.8)]},
    "emigration": given(by_group(0.004, 0.05)),
    "immigration": SAME_RATES["immigration"] | {"times": [by_group(0.2, 0.8)]},
    "internal_migration": SAME_RATES["internal_migration"] | {"times": [by_group(1, 1.5)]},
}


def configure(projection=(), population=POPULATION, rates=OWN_RATES | CHANGES, **sections):
    projection = {"end_year": 2025} | dict(projection)
    return configuration(population, projection=projection, **rates | SECTION | sections)


def project(projection=(), **sections):
    return popproj.run(configure(projection, **sections))


def largest_imbalance(results, table="scenario_accounts"):
    return results.sql(
        f"""SELECT max(abs(population_start + births - deaths + internal_in - internal_out
            + immigration - emigration + subgroup_in - subgroup_out + adjustment - population_end)
            / (population_start + 1000)) FROM {table}"""
    ).item()
