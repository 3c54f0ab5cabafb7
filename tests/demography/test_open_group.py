"""The single ages of a base population's open group."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import DATA, FIVE_YEAR, given, needs_data
from smooth_country import (
    AGE,
    DEATH_RATES,
    SURVIVORS,
    in_fives,
    people_by_age,
    project_smooth,
    rates_by_age,
    stocks_in,
)

pytestmark = pytest.mark.slow
DRAWN = {"chance": True, "trajectories": 100}


def interval(results, age, year):
    query = f"SELECT q025, median, q975 FROM population_fan(from_age := {age}) WHERE year = {year}"
    return results.sql(query).row(0)


@pytest.mark.parametrize("growth", [-0.01, 0, 0.025])
@pytest.mark.parametrize("open_age", [65, 85])
def test_a_stable_population_gets_its_own_oldest_ages(tmp_path, growth, open_age):
    people = 1e5 * SURVIVORS * np.exp(-growth * AGE)
    results = project_smooth(tmp_path, population=people_by_age(in_fives(open_age), A=people))
    expected = 2 * np.add.reduceat(people, [85, 90, 95])
    np.testing.assert_allclose(stocks_in(results, 2020, [85, 90, 95])[0], expected, rtol=0.03)


def test_a_small_cohort_below_the_open_group_does_not_shape_it(tmp_path):
    people = 1e5 * SURVIVORS * np.where((AGE >= 80) & (AGE < 85), 0.7, 1)
    base = people_by_age(in_fives(85), A=people.round())
    low, median, high = interval(
        project_smooth(tmp_path, population=base, projection=DRAWN), 100, 2020
    )
    assert low < 2 * people[100] < high
    assert median == pytest.approx(2 * people[100], rel=0.2)


def test_past_stocks_show_a_large_cohort_that_has_since_entered_the_group(tmp_path):
    def people(year):
        born = year - AGE
        return 1e5 * SURVIVORS * np.where((born > 1920) & (born <= 1930), 1.5, 1)

    stocks = pl.concat(
        people_by_age(in_fives(85), year, A=people(year)) for year in range(1995, 2021)
    )
    found = stocks_in(project_smooth(tmp_path, population=stocks), 2020, [85, 90, 95])[0]
    np.testing.assert_allclose(found, 2 * np.add.reduceat(people(2020), [85, 90, 95]), rtol=0.08)


def test_higher_mortality_leaves_fewer_centenarians(tmp_path):
    people = 1e5 * popproj.life_table(1.6 * DEATH_RATES, AGE).person_years
    results = project_smooth(
        tmp_path,
        population=people_by_age(in_fives(85), A=people),
        mortality=rates_by_age(1.6 * DEATH_RATES),
    )
    assert stocks_in(results, 2020, [100]).item() == pytest.approx(2 * people[100], rel=0.1)


def recent_death_rates(stocks, deaths, last_year):
    """The country's rates by sex and age in the three years up to `last_year`."""
    recent, keys = pl.col("year").is_between(last_year - 2, last_year), ("sex", "age")
    people, events = (
        frame.filter(recent).group_by(keys).agg(pl.col("count").sum()) for frame in (stocks, deaths)
    )
    both = events.join(people, on=keys, suffix="_people")
    return given(
        both.select(*keys, value=pl.col("count") / pl.col("count_people")), life_table=False
    )


def read_sweden(name):
    frame = pl.read_csv(DATA / "sweden" / f"{name}.csv.gz", schema_overrides={"age": pl.String})
    return frame.with_columns(pl.col("age").str.strip_suffix("+").cast(int))


def regroup(frame):
    label = (pl.col("age") // 5).clip(0, 17).replace_strict(dict(enumerate(FIVE_YEAR)))
    return frame.group_by("region", "sex", "year", age=label).agg(pl.col("count").sum())


@needs_data
@pytest.mark.parametrize("year", [1986, 2001, 2016])
@pytest.mark.parametrize("first_year", [1969, None], ids=["with past stocks", "alone"])
def test_swedens_oldest_are_inside_the_intervals(tmp_path, year, first_year):
    singles = read_sweden("population").filter(pl.col("year") <= year)
    stocks = regroup(singles)
    results = project_smooth(
        tmp_path,
        population=stocks.filter(pl.col("year") >= (first_year or year)),
        projection={"base_year": year, "end_year": year + 1, **DRAWN},
        mortality=recent_death_rates(stocks, regroup(read_sweden("deaths")), year - 1),
    )
    for age in (95, 100):
        low, _, high = interval(results, age, year)
        assert low < singles.filter(pl.col("age") >= age, year=year)["count"].sum() < high
        assert high / low < (4 if first_year else 10)


@needs_data
def test_australia_starts_with_about_the_centenarians_of_its_census(tmp_path):
    stocks, deaths = (
        pl.read_csv(DATA / "australia" / f"{name}.csv") for name in ("population", "deaths")
    )
    results = project_smooth(
        tmp_path,
        population=stocks,
        projection={"base_year": 2016, "end_year": 2017, **DRAWN},
        mortality=recent_death_rates(stocks, deaths, 2011),
    )
    low, median, high = interval(results, 100, 2016)
    assert 3000 < median < 6000
    assert low < 3500 < high
