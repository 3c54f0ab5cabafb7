"""A synthetic country whose register balances exactly, kept without any of popproj's arithmetic.

Its tables can be published with any part left out, so the account has a known truth to recover.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs

FIRST, BASE = 2004, 2020
REGIONS = ("City", "Coast", "Farms", "Hills", "Town")
SEXES = ("female", "male")
AGE = np.arange(101)
FIVE_YEARS = tuple(range(0, 86, 5))
MOVES = ("immigration", "emigration", "internal_in", "internal_out")


def by_region(*values):
    return np.array(values, dtype=float)[:, None, None]


def bump(centre, width):
    return np.exp(-0.5 * ((AGE - centre) / width) ** 2)


SIZES = by_region(900_000, 500_000, 300_000, 200_000, 400_000)
MORTALITY = (
    (0.004 * (AGE == 0) + 3e-4 + 2.5e-5 * np.exp(0.097 * AGE))
    * np.array([[0.65], [1.05]])
    * by_region(0.95, 1, 1, 1.1, 1)
)
FERTILITY = bump(30, 5.5) / bump(30, 5.5).sum() * by_region(1.5, 1.8, 2.0, 1.9, 1.7)[:, 0]
MOBILITY = 0.3 + 0.7 * np.exp(-AGE / 8) + 3 * bump(25, 6)
# Students come to the city, and the retired go to the coast.
ATTRACTION = SIZES * (
    1 + by_region(2, 0, -0.7, -0.7, 0) * bump(19, 1.5) + by_region(-0.6, 2, 0, 0, 0) * bump(63, 5)
)


@dataclass(frozen=True)
class Register:
    """Stocks and events, [year, region, sex, age]. Events go by age at the end of the year."""

    stocks: np.ndarray
    events: dict[str, np.ndarray]
    pairs: np.ndarray

    @property
    def net(self):
        events = self.events
        return (
            events["immigration"]
            - events["emigration"]
            + (events["internal_in"] - events["internal_out"])
        )

    def population(self, ages=AGE, years=range(FIRST, BASE + 1), stocks=None):
        stocks = self.stocks if stocks is None else stocks
        return tabulate(stocks, ages).filter(pl.col("year").is_in(list(years)))

    def table(self, name, ages=AGE, sexes=True, times=1):
        """The entry of [data] for a table. With `ages=None` it has totals alone."""
        if name == "births":
            return tabulate(self.events[name][..., None], None, sexes)
        frame = tabulate(self.events[name] * times, ages, sexes)
        return frame if ages is None else {"path": frame, "age_at": "end"}

    def tables(self, *names, **options):
        """The population, births and deaths in full, and these tables of migration."""
        tables = {"population": self.population()}
        tables |= {name: self.table(name) for name in ("births", "deaths")}
        return tables | {name: self.table(name, **options) for name in names}


def age_labels(starts):
    ends = [*starts[1:], None]
    return [
        f"{start}+" if end is None else f"{start}" if end == start + 1 else f"{start}-{end - 1}"
        for start, end in zip(starts, ends, strict=True)
    ]


def tabulate(counts, ages, sexes=True):
    counts = np.add.reduceat(counts, [0] if ages is None else list(ages), axis=-1)
    counts = counts if sexes else counts.sum(axis=2, keepdims=True)
    year, region, sex, age = (index.ravel() for index in np.indices(counts.shape))
    columns = {"year": FIRST + year, "region": np.array(REGIONS)[region]}
    columns |= {"sex": np.array(SEXES)[sex]} if sexes else {}
    columns |= {} if ages is None else {"age": np.array(age_labels(list(ages)))[age]}
    return pl.DataFrame(columns | {"count": counts.ravel()})


@cache
def register(seed=0, mortality=1.0):
    """Simulate the country, person by person in its counts."""
    rng = np.random.default_rng(seed)
    shape = np.exp(-np.cumsum(MORTALITY * mortality, axis=-1)) * np.exp(rng.normal(0, 0.04, 101))
    people = rng.poisson(SIZES * shape / shape.sum(axis=(1, 2), keepdims=True))
    stocks, events, pairs = [people], {}, []
    for year in range(BASE - FIRST):
        cohorts = np.concatenate([0 * people[..., :1], people[..., :-1]], axis=-1)
        cohorts[..., -1] += people[..., -1]
        expected = (FERTILITY * people[:, 0]).sum(axis=-1) * rng.lognormal(0, 0.02)
        cohorts[..., 0] = births = rng.poisson(expected[:, None] * [100 / 205, 105 / 205])
        rates = np.minimum(MORTALITY * mortality * 0.985**year, 0.6)
        deaths = rng.binomial(cohorts, rates)
        exposed = np.where(AGE == 0, 0.5, 1) * MOBILITY
        abroad = rng.binomial(cohorts - deaths, 0.004 * exposed * rng.lognormal(0, 0.08))
        leaving = rng.binomial(cohorts - deaths - abroad, 0.02 * exposed)
        choices = ATTRACTION[None] * (1 - np.eye(5))[..., None, None] * np.ones((2, 1))
        choices = np.moveaxis(choices / choices.sum(axis=1, keepdims=True), 1, -1)
        moves = np.moveaxis(rng.multinomial(leaving, choices), -1, 1)
        ages = exposed * np.exp(-AGE / 40) * (AGE < 85)
        size = SIZES * by_region(0.012, 0.006, 0.004, 0.004, 0.007) * rng.lognormal(0, 0.1)
        arriving = rng.poisson(size * ages / ages.sum() * np.full((2, 1), 0.5))
        people = cohorts - deaths - abroad - leaving + moves.sum(axis=0) + arriving
        counts = (births, deaths, arriving, abroad, moves.sum(axis=0), leaving)
        for name, count in zip(("births", "deaths", *MOVES), counts, strict=True):
            events.setdefault(name, []).append(count)
        stocks.append(people)
        pairs.append(moves.sum(axis=(2, 3)))
    events = {name: np.array(counts, dtype=float) for name, counts in events.items()}
    return Register(np.array(stocks, dtype=float), events, np.array(pairs))


def config_of(data, **projection):
    settings = {"base_year": BASE, "end_year": BASE + 5, "trajectories": 40, "workers": 0}
    return {
        "projection": settings | projection,
        "data": data,
        "sampling": {"method": "approximate"},
        "results": {"report": False},
    }


def inputs_of(data, sections=(), **projection):
    return load_inputs(load_config(config_of(data, **projection) | dict(sections)), project=True)


def past(inputs, item, column="reconciled"):
    """An item of the account, [year, region]."""
    rows = inputs.account.figures["past_accounts"].filter(item=item)
    return rows[column].to_numpy().reshape(-1, rows["region"].n_unique())


def past_net(inputs, column="reconciled"):
    """The account's net migration, [year, region, sex, group]."""
    rows = inputs.account.figures["past_net_migration"]
    return rows[column].to_numpy().reshape(-1, len(REGIONS), 2, rows["age"].n_unique())


def grouped(cells, ages=FIVE_YEARS):
    return np.add.reduceat(cells, list(ages), axis=-1)
