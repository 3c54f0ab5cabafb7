"""The same synthetic country gives the same answer, however it is described.

Each seed gives a country with its own pyramids, mortality and migration, projected for 30 years.
The bounds are those of docs/methods.md.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import factor, given, project
from smooth_country import AGE, DEATH_RATES, in_fives, people_by_age, rates_among, stocks_in

pytestmark = pytest.mark.slow
END = 2050
BANDS = [0, 15, 45, 65, 85]
SETTINGS = {"end_year": END}


@dataclass(frozen=True)
class Country:
    """Single-age people by region, and rates that all regions share but for a level of moving."""

    people: dict
    mortality: np.ndarray
    moving: np.ndarray
    arrivals: dict
    pairs: dict
    fertility: float

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        mortality = DEATH_RATES * rng.uniform(0.5, 2) ** np.linspace(1.5, 0, 101)
        mortality[:5] += rng.uniform(0, 0.1) * np.array([1, 0.1, 0.04, 0.02, 0.01])
        lived = popproj.life_table(mortality, AGE).person_years
        moving = 0.003 + rng.uniform(0.01, 0.03) * np.exp(-(((AGE - 26) / 10) ** 2))
        waves = 0.1 * np.sin(AGE / 5 + rng.uniform(0, 2 * np.pi))
        people = {
            name: (1e5 * lived * np.exp(-rng.uniform(-0.01, 0.03) * AGE + waves)).round()
            for name in "AB"
        }
        arrivals = {name: rng.uniform(0.1, 0.5) * moving * each for name, each in people.items()}
        pairs = {"AB": rng.uniform(0.2, 1), "BA": rng.uniform(0.2, 1)}
        return cls(people, mortality, moving, arrivals, pairs, rng.uniform(1.3, 3))

    def with_b_split(self, share):
        """B becomes B and C, with no moves between them."""

        def split(cells):
            return {"A": cells["A"], "B": share * cells["B"], "C": (1 - share) * cells["B"]}

        there, back = self.pairs.values()
        pairs = {"AB": share * there, "AC": (1 - share) * there, "BA": back, "CA": back}
        return replace(self, people=split(self.people), arrivals=split(self.arrivals), pairs=pairs)

    def project(self, folder, lower=AGE, projection=(), **sections):
        regions = list(self.people)
        pairs = factor(
            lambda origin, destination: self.pairs.get(origin + destination, 0),
            origin=regions,
            destination=regions,
        )
        arrivals = people_by_age(lower, **self.arrivals).drop("year").rename({"count": "value"})
        return project(
            folder,
            population=people_by_age(lower, **self.people),
            projection=SETTINGS | dict(projection),
            fertility=given(self.fertility),
            mortality=given(rates_among(self.mortality, lower, **self.people), life_table=False),
            emigration=given(rates_among(0.3 * self.moving, lower, **self.people)),
            immigration=given(arrivals, kind="count"),
            internal_migration=given(
                rates_among(self.moving, lower, "origin", **self.people), times=[pairs]
            ),
            **sections,
        )


@pytest.fixture(scope="module", params=range(3))
def case(request, tmp_path_factory):
    country = Country.draw(request.param)
    return country, country.project(tmp_path_factory.mktemp("by_single_years"))


def life_expectancy(results):
    query = (
        "SELECT avg(value) FROM national_indicators WHERE indicator = 'e0_female' AND year = 2020"
    )
    return results.sql(query).item()


def assert_agree(found, expected, total, below_85, oldest):
    errors = np.abs(found / expected - 1)
    assert np.abs(found.sum(axis=1) / expected.sum(axis=1) - 1).max() <= total
    assert errors[:, :-1].max() <= below_85
    assert errors[:, -1].max() <= oldest


@pytest.mark.parametrize(
    ("lower", "projection", "bounds", "years"),
    [
        (AGE, {"step": 5}, (0.005, 0.01, 0.04), 0.01),
        (in_fives(85), {}, (0.002, 0.01, 0.04), 0.3),
        (in_fives(85), {"step": 5}, (0.005, 0.02, 0.06), 0.3),
        (in_fives(65), {}, (0.015, 0.03, 0.3), 0.8),
    ],
    ids=["five-year steps", "five-year groups", "both", "open at 65"],
)
def test_other_steps_and_age_groups(tmp_path, case, lower, projection, bounds, years):
    country, reference = case
    results = country.project(tmp_path, lower, projection)
    assert_agree(stocks_in(results, END, BANDS), stocks_in(reference, END, BANDS), *bounds)
    assert life_expectancy(results) == pytest.approx(life_expectancy(reference), abs=years)


def test_another_max_age(tmp_path, case):
    country, reference = case
    results = country.project(tmp_path, projection={"max_age": 65})
    np.testing.assert_allclose(*(stocks_in(run, END, BANDS[:-1]) for run in (results, reference)))
    query = "SELECT value FROM indicators ORDER BY year, region, indicator"
    np.testing.assert_allclose(results.sql(query), reference.sql(query))


@pytest.mark.parametrize("lower", [AGE, in_fives(75)], ids=len)
def test_a_region_split_in_two(tmp_path, case, lower):
    country, _ = case
    whole, split = (
        stocks_in(each.project(tmp_path, lower), END, BANDS)
        for each in (country, country.with_b_split(0.1))
    )
    assert_agree(np.add.reduceat(split, [0, 1]), whole, 1e-4, 1e-3, 1e-3)


@pytest.mark.parametrize(("lower", "step"), [(AGE, 1), (in_fives(85), 5)], ids=["years", "fives"])
def test_the_mean_of_chance(tmp_path, case, lower, step):
    country, _ = case
    expected, drawn = (
        stocks_in(country.project(tmp_path, lower, {"step": step, **settings}), END, BANDS)
        for settings in ({}, {"chance": True, "trajectories": 20})
    )
    assert_agree(drawn, expected, 0.001, 0.003, 0.02)


@pytest.mark.parametrize("step", [1, 5])
def test_steering_that_changes_nothing(tmp_path, case, step):
    country, _ = case
    settings = {"step": step, "end_year": 2030}
    free = country.project(tmp_path / "free", projection=settings)
    events = {
        name: free.sql(f"SELECT year, sum({name}) AS count FROM accounts GROUP BY ALL")
        for name in ("births", "deaths", "immigration", "emigration")
    }
    if step == 5:
        years = pl.int_ranges("year", pl.col("year") + 5)
        events = {
            name: frame.select(years.alias("year"), pl.col("count") / 5).explode("year")
            for name, frame in events.items()
        }
    stocks = free.sql("SELECT year, sex, sum(count) AS count FROM population GROUP BY ALL")
    nobody = people_by_age([0], A=np.zeros(1)).drop("year")
    changes = [{"component": name, "scale": 1} for name in ("mortality", "internal_migration")]
    steered = country.project(
        tmp_path / "steered",
        projection=settings,
        control={"population": stocks, "special_population": nobody, **events},
        scenarios={
            "same": {"changes": changes, "tfr": {2020: country.fertility}, "control": False}
        },
    )
    for scenario in ("baseline", "same"):
        np.testing.assert_allclose(
            stocks_in(steered, 2030, BANDS, scenario), stocks_in(free, 2030, BANDS), rtol=1e-6
        )


def test_a_control_equal_to_a_run_with_chance_changes_nobody(tmp_path, case):
    country, _ = case
    settings = {"end_year": 2023, "chance": True, "trajectories": 3}
    free = country.project(tmp_path / "free", in_fives(85), settings)
    stocks = free.sql(
        "SELECT trajectory, year, sex, sum(count) AS count FROM population GROUP BY ALL"
    )
    steered = country.project(
        tmp_path / "steered", in_fives(85), settings, control={"population": stocks}
    )
    query = "FROM population ORDER BY ALL"
    assert steered.sql(query).equals(free.sql(query))
