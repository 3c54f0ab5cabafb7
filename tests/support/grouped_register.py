"""A synthetic country of three groups, simulated without any of popproj's arithmetic.

The foreigners are many and differ in every way. The `few` are like the citizens.
"""

from functools import cache

import numpy as np
import polars as pl

from register_country import AGE, MOBILITY, age_labels, bump

FIRST, BASE = 2010, 2020
REGIONS, GROUPS, SEXES = (
    ("East", "North", "West"),
    ("citizen", "few", "foreign"),
    ("female", "male"),
)
TFR, RELATIVE_MORTALITY = np.array([1.5, 1.5, 2.4]), np.array([1, 1, 0.7])
MOTHERS_AGE, EMIGRATION = np.array([32, 32, 26]), np.array([0.003, 0.003, 0.03])
NATURALISATION, CITIZEN_CHILDREN = 0.03, 0.25
MORTALITY = (3e-4 + 2.5e-5 * np.exp(0.097 * AGE)) * np.array([[0.65], [1.05]])
_FIVE_YEARS = list(range(0, 86, 5))


def _tabulate(counts, dimensions, ages=None):
    labels = {"year": range(FIRST, BASE + 1), "region": REGIONS, "sex": SEXES}
    if ages:
        counts, labels["age"] = np.add.reduceat(counts, ages, axis=-1), age_labels(ages)
    columns = {
        name: np.array(labels.get(name, GROUPS))[index.ravel()]
        for name, index in zip(dimensions.split(), np.indices(np.shape(counts)), strict=True)
    }
    return pl.DataFrame(columns | {"count": np.ravel(counts)})


@cache
def _simulate():
    """Stocks and events, [year, region, group, sex, age]. Events go by age at the year's end."""
    rng = np.random.default_rng(5)
    alive = np.exp(-np.cumsum(MORTALITY, axis=-1))
    ages = np.array([alive, alive, alive * (0.25 + bump(32, 14))])
    sizes = np.outer([1, 0.4, 0.7], [600_000, 400, 150_000])[..., None, None]
    people = rng.poisson(sizes * ages / ages.sum(axis=(1, 2), keepdims=True))
    fertility = np.array([bump(age, 5.5) * (AGE >= 15) * (AGE < 50) for age in MOTHERS_AGE])
    fertility *= (TFR / fertility.sum(axis=1))[:, None]
    arrivals = MOBILITY * np.exp(-AGE / 40) * np.array([10, 0.007, 50])[:, None, None]
    records = [{"population": people}]
    for _ in range(FIRST, BASE):
        cohorts = np.concatenate([0 * people[..., :1], people[..., :-1]], axis=-1)
        cohorts[..., -1] += people[..., -1]
        births = rng.poisson(fertility * cohorts[:, :, 0])
        children = births.sum(axis=-1)[..., None] * np.eye(3, dtype=int)
        children[:, 2, 0] = rng.binomial(children[:, 2, 2], CITIZEN_CHILDREN)
        children[:, 2, 2] -= children[:, 2, 0]
        cohorts[..., 0] = rng.multinomial(children.sum(axis=1), [100 / 205, 105 / 205])
        exposed = np.where(AGE == 0, 0.5, 1)
        deaths = rng.binomial(cohorts, exposed * MORTALITY * RELATIVE_MORTALITY[:, None, None])
        abroad = rng.binomial(cohorts - deaths, exposed * MOBILITY * EMIGRATION[:, None, None])
        people = cohorts - deaths - abroad
        changes = rng.binomial(people[:, 2], exposed * NATURALISATION)
        arriving = rng.poisson(exposed * arrivals * np.ones((3, 1, 2, 1)))
        people = people + arriving + changes[:, None] * np.array([1, 0, -1])[:, None, None]
        events = {"births": births, "deaths": deaths, "emigration": abroad}
        events |= {"immigration": arriving, "changes": changes, "children": children}
        records.append({"population": people, **events})
    return {name: np.array([each[name] for each in records if name in each]) for name in records[1]}


def tables(*without_groups):
    """The entries of [data]. The named ones are added up over the groups."""
    counts, cells = _simulate(), "year region nationality sex age"
    frames = {
        name: _tabulate(counts[name], cells, _FIVE_YEARS)
        for name in ("population", "deaths", "immigration", "emigration")
    }
    births = _tabulate(counts["births"], "year region nationality age", _FIVE_YEARS)
    frames["births"] = births.filter(pl.col("age").is_in(age_labels(_FIVE_YEARS)[3:10]))
    frames["subgroup_changes"] = _tabulate(
        counts["changes"], "year region sex age", _FIVE_YEARS
    ).with_columns(nationality=pl.lit("foreign"), new_nationality=pl.lit("citizen"))
    frames["child_subgroups"] = _tabulate(
        counts["children"], "year region mother_nationality child_nationality"
    )
    for name in without_groups:
        keys = [key for key in frames[name].columns if key not in ("nationality", "count")]
        frames[name] = frames[name].group_by(keys, maintain_order=True).agg(pl.sum("count"))
    return {
        name: {"path": frame, "age_at": "end"}
        if name not in ("population", "child_subgroups")
        else frame
        for name, frame in frames.items()
    }


def configure(data=None, projection=(), **sections):
    """Three years from the last stock, with quick fits."""
    settings = {"base_year": BASE, "end_year": BASE + 3, "trajectories": 40, "workers": 0}
    return {
        "projection": settings | dict(projection),
        "groups": {"column": "nationality"},
        "data": data or tables(),
        "sampling": {"method": "approximate"},
        "results": {"report": False},
        **sections,
    }
