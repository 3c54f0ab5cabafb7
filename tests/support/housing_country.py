"""A synthetic town beside two larger regions, for the tests of housing."""

import polars as pl

import popproj
from helpers import FIVE_YEAR, SEXES, configuration, factor, given, table

PEOPLE = {"City": 360_000, "Rest": 180_000, "Town": 36_000}
TOWN_DWELLINGS, OCCUPANCY = 15_000, 2.4
# With one rate at every age, households do not depend on the ages of the people.
FLAT_HEADSHIP = {"headship": factor(0.4, age=["0+"])}


def dwellings(**counts):
    """A table from each region's counts by year."""
    rows = [(region, *count) for region, years in counts.items() for count in years.items()]
    schema = {"region": pl.String, "year": pl.Int32, "count": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")


def town_plan(extra, year=2025):
    return dwellings(Town={2020: TOWN_DWELLINGS, year: TOWN_DWELLINGS + extra})


def still_country(plan, people=PEOPLE, housing=(), projection=(), **sections):
    """No births or deaths, and moves that cancel: the trend leaves every total as it is."""
    population = table(
        lambda region, **_: people[region] / 36,
        region=people,
        sex=SEXES,
        age=FIVE_YEAR,
        year=[2020],
    )
    pull = factor(lambda destination: 0.1 * people[destination] / 576_000, destination=people)
    return configuration(
        population,
        projection={"end_year": 2025, **dict(projection)},
        housing={"dwellings": plan, "occupancy_sd": 0, **dict(housing)} if plan is not None else {},
        **{"internal_migration": given(pull), "results": FLAT_HEADSHIP} | sections,
    )


def living_country(plan, **options):
    """The same with births, deaths and international migration, and the standard headship."""
    ages = {label: 5 * index + 2.5 for index, label in enumerate(FIVE_YEAR)}
    arrivals = factor(
        lambda region, age, **_: PEOPLE[region] / 600 * (20 < ages[age] < 35),
        region=PEOPLE,
        sex=SEXES,
        age=FIVE_YEAR,
    )
    by_region = factor(lambda region: 1.3 if region == "Town" else 1, region=PEOPLE)
    models = {
        "fertility": given(1.7, times=[by_region]),
        "mortality": given(factor(lambda age: 5e-5 * 1.09 ** ages[age], age=FIVE_YEAR)),
        "immigration": given(arrivals, kind="count"),
        "emigration": given(0.007),
        "results": {},
    }
    return still_country(plan, **models | options)


def totals(results, year=2025, scenario="baseline"):
    """Each region's mean people."""
    query = f"""SELECT region, sum(count) / count(DISTINCT trajectory) FROM scenario_population
                WHERE year = {year} AND scenario = '{scenario}' GROUP BY ALL"""
    return dict(results.sql(query).rows())


def project_totals(config, year=2025):
    return totals(popproj.run(config), year)
