"""Small synthetic inputs and runs that the tests of several packages share."""

import numpy as np
import polars as pl

from helpers import (
    FIVE_YEAR,
    SEXES,
    SINGLE,
    configuration,
    factor,
    given,
    project,
    table,
)

BALANCE = """SELECT max(abs(population_start + births - deaths + internal_in - internal_out
             + immigration - emigration + adjustment - population_end)) FROM scenario_accounts"""
AREA_REGIONS = ["=1+1", "{=A1}", "C"]


def project_areas(folder):
    """Three regions with a hierarchy, age groups and headship. Two have names like formulas."""
    people = table(
        lambda age, **_: {"0": 100, "1": 200, "2": 300}.get(age, 0),
        region=AREA_REGIONS,
        sex=SEXES,
        age=SINGLE,
        year=[2020],
    )
    # The first two regions' arrivals are opposite, so their sum is certain.
    arrivals = factor(
        lambda trajectory, region, **_: {"=1+1": trajectory, "{=A1}": 12 - trajectory, "C": 0}[
            region
        ],
        trajectory=range(1, 12),
        region=AREA_REGIONS,
        sex=SEXES,
        age=["30"],
    )
    hierarchy = pl.DataFrame(
        {"region": [*AREA_REGIONS, "West", "=1+1"], "parent": ["West", "West", "C", "Land", "Land"]}
    )
    detail = {
        "hierarchy": hierarchy,
        "age_groups": {"babies": "0", "one": "1", "two": "2"},
        "headship": factor(0.5, age=["2+"]),
    }
    return project(
        folder,
        population=people,
        projection={"trajectories": 11},
        immigration=given(arrivals, kind="count"),
        results=detail,
    )


def simulated_series(periods=120, frequency=12, first_year=2010, level=0.01, noise=0.02, seed=0):
    rng, time = np.random.default_rng(seed), np.arange(periods)
    logs = rng.normal(0, level, periods).cumsum() + rng.normal(0, noise, periods)
    counts = 1000 * np.exp(logs + 0.1 * np.sin(2 * np.pi * time / frequency))
    unit = "month" if frequency == 12 else "quarter"
    return pl.DataFrame(
        {"year": first_year + time // frequency, unit: time % frequency + 1, "count": counts}
    )


def two_regions(step=1, level=1.0, **sections):
    def draws(median, seed):
        values = level * median * np.random.default_rng(seed).lognormal(0, 0.15, 12)
        return pl.DataFrame({"trajectory": range(1, 13), "value": values})

    by_age = factor(lambda age: 5e-5 * 1.09 ** int(age.rstrip("+")), age=SINGLE)
    regional = factor(lambda region: 1 + 0.2 * (region == "B"), region="AB")
    return configuration(
        projection={"trajectories": 12, "end_year": 2030, "step": step, "chunk_size": 5},
        fertility=given(draws(1.8, 0), times=[regional]),
        mortality=given(by_age, times=[draws(1, 1), regional]),
        immigration=given(factor(5, region="AB", sex=SEXES, age=SINGLE), kind="count"),
        emigration=given(0.004),
        internal_migration=given(factor(lambda origin: 0.01 + 0.02 * (origin == "A"), origin="AB")),
        **sections,
    )


def uncertain(median, count=60, seed=0):
    draws = median * np.random.default_rng(seed).lognormal(0, 0.15, count)
    return pl.DataFrame({"trajectory": range(1, count + 1), "value": draws})


def project_uncertain(folder, chance=False, **sections):
    cells = factor(10, region="AB", sex=SEXES, age=FIVE_YEAR)
    models = {
        "fertility": given(uncertain(1.8)),
        "mortality": given(
            factor(lambda age: 1e-4 * 1.09 ** int(age.rstrip("+")), age=SINGLE),
            times=[uncertain(0.5, seed=1)],
        ),
        "immigration": given(cells, times=[uncertain(1, seed=2)], kind="count"),
        "emigration": given(0.002),
        "internal_migration": given(0.01),
    }
    settings = {"trajectories": 60, "end_year": 2026, "chance": chance, "chunk_size": 25}
    return project(folder, projection=settings, **models | sections)
