"""A small synthetic country with every component, for the tests of stored detail."""

import polars as pl

import popproj
from helpers import SEXES, SINGLE, configuration, factor, given, table
from small_runs import uncertain

ALL_DETAIL = ["components", "cohorts", "life_tables", "area_indicators"]
HIERARCHY = pl.DataFrame(
    {
        "region": [*"AABC"],
        "board": ["North", "=South", "=South", "North"],
        "weight": [0.3, 0.7, 1, 1],
    }
)
WEIGHTS = {"North": {"A": 0.3, "C": 1}, "=South": {"A": 0.7, "B": 1}}


def years_of(age):
    return int(age.rstrip("+"))


def death_rate(region, sex, age):
    level = {"A": 1, "B": 2, "C": 0.7}[region] * {"female": 1, "male": 1.6}[sex]
    return level * (0.01 * (age == "0") + 3e-5 * 1.095 ** years_of(age))


def birth_rate(region, age):
    peak = {"A": 25, "B": 32, "C": 29}[region]
    return max(0.12 - 0.012 * abs(years_of(age) - peak), 0) * (1 + 0.5 * (region == "B"))


def people(region, sex, age, **_):
    """The regions differ in size and in age, so a pooled rate is far from a mean of theirs."""
    size, slope = {"A": (3000, 25), "B": (200, -3), "C": (900, 8)}[region]
    return size - slope * years_of(age) + 40 * (sex == "female")


def configure_detail(sexes=SEXES, projection=(), results=(), **sections):
    cells = {"region": "ABC", "sex": sexes, "age": SINGLE}
    models = {
        "fertility": given(
            factor(birth_rate, region="ABC", age=SINGLE[15:50]), times=[uncertain(1, 3)]
        ),
        "mortality": given(factor(death_rate, **cells), times=[uncertain(1, 3, seed=1)]),
        "immigration": given(factor(lambda age, **_: 9 * (age < "4"), **cells), kind="count"),
        "emigration": given(0.004),
        "internal_migration": given(factor(lambda origin: 0.01 * ord(origin) / 65, origin="ABC")),
    }
    return configuration(
        table(people, **cells, year=[2020]),
        projection={"trajectories": 3, "end_year": 2022, **dict(projection)},
        results={"detail": ALL_DETAIL, "hierarchy": HIERARCHY, **dict(results)},
        **models | sections,
    )


def project_detail(folder, **options):
    return popproj.run(configure_detail(**options), folder)


LOW_MORTALITY = {"low": {"changes": [{"component": "mortality", "scale": 0.8}]}}
