"""A synthetic country of five regions in two provinces, with given and uncertain rates."""

import numpy as np
import polars as pl

from helpers import SEXES, SINGLE, configuration, factor, given, table
from popproj.config.loading import load_config
from popproj.engine.cohorts import EVENTS
from popproj.execution.progress import quiet
from popproj.execution.workers import Workers
from popproj.inputs.loading import load_inputs
from popproj.projection.loop import project_steps
from popproj.workflow.preparation import PreparedProjection
from small_runs import uncertain

SIZES = {"A": 900, "B": 300, "C": 100, "D": 400, "E": 20}
REGIONS = list(SIZES)
HIERARCHY = pl.DataFrame({"region": REGIONS, "province": ["North"] * 3 + ["South"] * 2})
MEMBERS = {"All regions": "ABCDE", "North": "ABC", "South": "DE"} | {name: name for name in SIZES}
TRAJECTORIES = 5


def years_old(age):
    return int(age.rstrip("+"))


def count_people(region, age, **_):
    return round(SIZES[region] * np.exp(-((years_old(age) / 85) ** 6)))


PEOPLE = table(count_people, region=REGIONS, sex=SEXES, age=SINGLE, year=[2020])
BY_REGION = factor(lambda region: 0.8 + 0.1 * REGIONS.index(region), region=REGIONS)
YOUNG = factor(lambda age: 1 + 3 * (18 <= years_old(age) < 35), age=SINGLE)
MODELS = {
    "fertility": given(uncertain(1.7, TRAJECTORIES), times=[BY_REGION]),
    "mortality": given(
        factor(lambda age: 5e-5 * 1.09 ** years_old(age), age=SINGLE),
        times=[uncertain(1, TRAJECTORIES, seed=1), BY_REGION],
    ),
    "immigration": given(0.004, times=[YOUNG, uncertain(1, TRAJECTORIES, seed=2)]),
    "emigration": given(0.003, times=[YOUNG]),
    "internal_migration": given(0.003, times=[YOUNG]),
}


def configure(chance=False, step=1, steps=2, projection=(), results=(), **sections):
    settings = {"trajectories": TRAJECTORIES, "chance": chance, "step": step}
    return configuration(
        PEOPLE,
        projection=settings | {"end_year": 2020 + steps * step} | dict(projection),
        results={"hierarchy": HIERARCHY, **dict(results)},
        **MODELS | sections,
    )


def take_steps(config, folder, trajectories=range(1, TRAJECTORIES + 1)):
    """The baseline's steps, with events by age, and without storing anything."""
    prepared = PreparedProjection.of(load_inputs(load_config(config), project=True))
    job, _ = prepared.build_job(Workers(), folder, quiet)
    return list(project_steps(job, trajectories, job.draw_forecasts(trajectories), by_age=True))


def tabulate(steps, name, areas=("All regions",), by=(), scale=1.0):
    """The population or events of some areas as a control table, in whole 20-year age groups."""
    rows = []
    for step in steps:
        base, account = step.context.base, step.account
        cells = account.by_age[name].sum(axis=0) if name in EVENTS else account.population
        year = step.context.year + base.step * (name not in EVENTS)
        labels = {"sex": SEXES, "age": ["0-19", "20-39", "40-59", "60-79", "80+"]}
        cells = np.add.reduceat(cells, [base.ages.lower.index(20 * n) for n in range(5)], axis=-1)
        for (number, region, sex, age), count in np.ndenumerate(cells):
            rows += [
                (
                    step.context.trajectories[number],
                    year,
                    area,
                    SEXES[sex],
                    labels["age"][age],
                    count,
                )
                for area in areas
                if REGIONS[region] in MEMBERS[area]
            ]
    keys = ["trajectory", "year", "region", "sex", "age"]
    frame = pl.DataFrame(rows, schema=[*keys, "count"], orient="row")
    sums = frame.group_by(*keys[:3], *by).agg(pl.col("count").sum() * scale)
    return sums.sort(*keys[:3], *by)
