"""Housing-led projections of a synthetic country, against closed forms and trend runs."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import FIVE_YEAR, SEXES, factor, given, scalar, table
from housing_country import (
    FLAT_HEADSHIP,
    OCCUPANCY,
    PEOPLE,
    TOWN_DWELLINGS,
    dwellings,
    living_country,
    project_totals,
    still_country,
    totals,
    town_plan,
)
from small_runs import BALANCE

pytestmark = pytest.mark.slow
NATION, TOWN = sum(PEOPLE.values()), PEOPLE["Town"]


@pytest.fixture(scope="module")
def living_trend():
    return project_totals(living_country(None))


def near(expected, people=0.5):
    return pytest.approx(expected, abs=people)


def column(results, name, year=2025, region="Town"):
    query = f"SELECT {name} FROM housing WHERE year = {year} AND region = '{region}'"
    return results.sql(f"{query} ORDER BY trajectory").to_series().to_numpy()


@pytest.mark.parametrize(("step", "extra"), [(1, 1000), (5, 1000), (1, -5000), (5, -15_000)])
def test_dwellings_bring_their_occupancy_from_the_other_regions(step, extra):
    found = project_totals(still_country(town_plan(extra), projection={"step": step}))
    gain = OCCUPANCY * extra
    # The others give in proportion to their moves to the town, which go by their sizes.
    expected = {"Town": TOWN + gain, "City": 360_000 - gain * 2 / 3, "Rest": 180_000 - gain / 3}
    assert found == near(expected)


def test_those_who_are_gained_have_the_ages_of_the_in_migrants():
    def rate(origin, destination, age):
        if origin == "Town":
            return 0.02
        return 0.02 * (destination == "Town" and age in ("25-29", "30-34"))

    moves = given(factor(rate, origin=PEOPLE, destination=PEOPLE, age=FIVE_YEAR))
    ages = []
    for extra in (0, 1000):
        options = {"internal_migration": moves, "projection": {"end_year": 2021}}
        results = popproj.run(still_country(town_plan(extra, 2021), **options))
        query = """SELECT sum(count), sum(count) FILTER (age BETWEEN 25 AND 35)
                   FROM population WHERE region = 'Town' AND year = 2021"""
        ages.append(results.sql(query).row(0))
    assert np.subtract(ages[1], ages[0]) == near([2400, 2400], 5)


@pytest.mark.parametrize("step", [1, 5])
def test_the_nation_and_the_trend_are_those_of_a_run_without_dwellings(step):
    students = table(300, region=["Town"], sex=SEXES, age=["20-24"])
    options = {"projection": {"step": step}, "control": {"special_population": students}}
    trend = project_totals(living_country(None, **options))
    results = popproj.run(living_country(town_plan(3000), **options))
    assert sum(totals(results).values()) == near(sum(trend.values()))
    assert totals(results)["Town"] > trend["Town"] + 3000
    assert column(results, "trend_people") == near(trend["Town"] - 600)
    assert column(results, "people") == near(totals(results)["Town"] - 600)
    assert column(results, "people_per_dwelling", 2020) == pytest.approx((TOWN - 600) / 15_000)
    assert scalar(results, BALANCE) < 1e-6


def test_building_what_the_trend_needs_gives_the_trend(living_trend):
    needs = popproj.run(living_country(dwellings(Town={2020: TOWN_DWELLINGS})))
    assert totals(needs) == pytest.approx(living_trend, rel=1e-12)
    assert np.isnan(column(needs, "dwellings")).all()
    plan = needs.sql("SELECT region, year, dwellings_needed AS count FROM housing")
    assert project_totals(living_country(plan)) == near(living_trend)


def test_headship_rates_decide_the_dwellings_needed_and_the_households():
    headship = {
        "headship": factor(lambda year, **_: 0.5 + year % 20 / 100, year=[2020, 2025], age=["20+"])
    }
    query = "SELECT households FROM households WHERE region = 'Town' AND year IN (2020, 2025)"
    first, last = popproj.run(living_country(None, results=headship)).sql(f"{query} ORDER BY year")[
        :, 0
    ]
    results = popproj.run(living_country(town_plan(1000), results=headship))
    assert column(results, "dwellings_needed") == pytest.approx(TOWN_DWELLINGS * last / first)
    assert column(results, "households") == pytest.approx(
        scalar(results, f"{query} AND year = 2025")
    )


def test_past_building_that_the_trend_does_not_fill_is_half_filled():
    """The trend implies 36,000 / 16,000 people per dwelling, and the ages imply 2.4."""
    plan = dwellings(Town={2010: 13_000, 2020: 15_000, 2025: 17_000})
    expected = 17_000 * (OCCUPANCY * TOWN / 16_000) ** 0.5
    assert project_totals(still_country(plan))["Town"] == near(expected)


@pytest.mark.parametrize("step", [1, 5])
def test_a_region_keeps_its_gain_after_its_plan(step):
    options = {"projection": {"end_year": 2030, "step": step}}
    results = popproj.run(still_country(town_plan(1000, 2022), **options))
    assert totals(results, 2030)["Town"] == near(TOWN + 2400)
    assert scalar(results, "SELECT count(dwellings) FROM housing WHERE year > 2022") == 0
    assert any("ends before 2030" in warning for warning in results.warnings)


def test_dated_counts_are_moved_to_the_stock_date():
    plan = pl.DataFrame(
        {"region": "Town", "year": ["2019-07-01", "2025-07-01"], "count": [14_900, 16_100]}
    )
    results = popproj.run(still_country(plan))
    assert [*column(results, "dwellings", 2020), *column(results, "dwellings")] == near(
        [15e3, 16e3], 1
    )


@pytest.mark.parametrize("build", [still_country, living_country])
def test_with_every_region_planned_dwellings_decide_the_shares(build, living_trend):
    plan = dwellings(
        **{name: {2020: size / 2.4, 2025: size / 2.4 + 5000} for name, size in PEOPLE.items()}
    )
    nation = NATION if build is still_country else sum(living_trend.values())
    results = popproj.run(build(plan, results=FLAT_HEADSHIP))
    scale = nation / (NATION + 36_000)
    assert totals(results) == near({name: (size + 12_000) * scale for name, size in PEOPLE.items()})
    assert any("scaled together" in warning for warning in results.warnings)


def test_a_small_unplanned_region_does_not_make_up_for_all_the_others():
    plan = dwellings(City={2020: 150_000, 2025: 165_000}, Rest={2020: 75_000, 2025: 82_500})
    # The planned regions want 10% more, so the town gives twice that.
    assert project_totals(still_country(plan))["Town"] == near(0.8 * TOWN, 1)


def test_a_free_national_total_takes_the_gain_from_abroad(living_trend):
    options = {"housing": {"keep_national_total": False}, "results": FLAT_HEADSHIP}
    found = project_totals(living_country(town_plan(3000), **options))
    assert found["Town"] == near(18_000 * OCCUPANCY)
    assert found["City"] + found["Rest"] == near(living_trend["City"] + living_trend["Rest"])


def test_international_migration_alone_can_fill_dwellings():
    configs = [living_country(plan, results=FLAT_HEADSHIP) for plan in (None, town_plan(1000))]
    for config in configs:
        del config["internal_migration"]
    trend, found = map(project_totals, configs)
    assert found["Town"] == near(TOWN + 2400)
    assert sum(found.values()) == near(sum(trend.values()))


def test_a_new_town_takes_the_occupancy_of_the_others():
    plan = dwellings(Rest={2020: 60_000}, Town={2020: 0, 2022: 0, 2025: 4000})
    moves = given(
        factor(lambda destination: 1e-6 if destination == "Town" else 0.02, destination=PEOPLE)
    )
    results = popproj.run(still_country(plan, PEOPLE | {"Town": 0}, internal_migration=moves))
    assert [totals(results, year)["Town"] for year in (2022, 2025)] == near([0, 12_000])


def test_a_target_that_migration_cannot_reach_is_an_error():
    moves = given(factor(lambda origin: 0.01 * (origin == "Town"), origin=PEOPLE))
    with pytest.raises(
        popproj.InputError, match=r"'Town' should have 36,480 .* only take it to 36,000"
    ):
        popproj.run(still_country(town_plan(1000), internal_migration=moves))


def test_a_plan_for_more_people_than_the_country_has_is_an_error():
    config = still_country(town_plan(500_000), projection={"step": 5})
    with pytest.raises(popproj.InputError, match=r"'Town' should have 1,236,000 .* to 57\d,\d{3}"):
        popproj.run(config)


def test_a_steady_fall_in_occupancy_goes_on_and_fades():
    """Dwellings grew by 2% a year for the same people, and the plan stops all building."""
    plan = dwellings(Town={2010: 15_000 * np.exp(-0.2), 2020: 15_000, 2025: 15_000})
    config = still_country(plan)
    people = config["data"]["population"]
    config["data"]["population"] = pl.concat([people, people.with_columns(pl.col("year") - 10)])
    growth = np.log(column(popproj.run(config), "dwellings_needed") / 15_000)
    assert growth == pytest.approx(0.02 * 0.9 * (1 - 0.9**5) / 0.1, rel=0.15)


@pytest.mark.parametrize("step", [1, 5])
def test_with_chance_accounts_balance_and_chunks_and_scenarios_change_nothing(step):
    def run(chunk_size):
        settings = {"step": step, "chance": True, "trajectories": 4, "chunk_size": chunk_size}
        housing = {"occupancy_sd": None, "delivery_sd": 0.3}
        options = {"projection": settings, "housing": housing, "scenarios": {"same": {}}}
        return popproj.run(living_country(town_plan(1000), **options))

    first, second = run(4), run(3)
    assert scalar(first, BALANCE) == 0
    assert scalar(first, "SELECT max(abs(adjustment)) FROM accounts") == 0
    assert scalar(first, "SELECT max(abs(difference)) FROM scenario_differences") == 0
    for name in ("scenario_housing", "scenario_population"):
        assert_frame_equal(*(each.sql(f"FROM {name} ORDER BY ALL") for each in (first, second)))


def test_delivery_and_occupancy_have_the_spreads_that_are_asked_for():
    housing = {"delivery": 0.8, "delivery_sd": 0.2, "occupancy_sd": 0.01}
    plan = dwellings(Town={2020: 15_000, 2021: 14_500, 2022: 15_500})
    settings = {"trajectories": 300, "end_year": 2022}
    results = popproj.run(still_country(plan, housing=housing, projection=settings))
    assert column(results, "dwellings", 2021) == near(14_500)
    built = column(results, "dwellings", 2022) - 14_500
    assert (built.mean(), built.std()) == near((800, 200), 30)
    errors = np.log(column(results, "people_per_dwelling", 2022) / OCCUPANCY)
    assert errors.mean() == pytest.approx(0, abs=1e-5)
    assert errors.std() == pytest.approx(0.01 * (2 + 2 * 0.7) ** 0.5, rel=0.15)


def test_a_scenarios_children_stay_and_its_movers_need_dwellings():
    scenarios = {
        "births": {"changes": [{"component": "fertility", "scale": 1.5, "regions": ["Town"]}]},
        "moves": {
            "changes": [{"component": "internal_migration", "scale": 2, "destinations": ["Town"]}]
        },
    }
    gains = []
    for plan in (None, town_plan(0)):
        results = popproj.run(living_country(plan, scenarios=scenarios))
        town = {name: totals(results, 2025, name)["Town"] for name in ("baseline", *scenarios)}
        gains.append([town[name] - town["baseline"] for name in scenarios])
    assert gains[1][0] == pytest.approx(gains[0][0], rel=0.1)
    assert abs(gains[1][1]) < 0.05 * gains[0][1]


def test_a_variant_may_have_dwellings_and_households_where_the_baseline_has_none():
    housing = {"dwellings": town_plan(1000), "occupancy_sd": 0}
    housing["households"] = dwellings(Town={2020: 12_000})
    results = popproj.run(still_country(None, scenarios={"plan": {"housing": housing}}))
    query = "SELECT scenario, households FROM {} WHERE region = 'Town' AND year = 2025"
    households = dict(results.sql(query.format("households")).rows())
    assert households == near({"baseline": 0.4 * TOWN, "plan": (TOWN + 2400) / 3})
    assert dict(results.sql(query.format("scenario_housing")).rows()) == near({"plan": 12_800})


def test_an_observed_total_is_not_undone_in_the_next_step():
    observed = table(37_800, region=["Town"], year=[2022])
    found = project_totals(still_country(town_plan(0), data={"population_totals": observed}))
    assert found["Town"] == near(37_800)
    assert sum(found.values()) == near(NATION + 1800)


def test_a_national_control_is_met_without_more_migration():
    control = {
        "population": table(lambda year: NATION + 2000 * (year - 2020), year=range(2021, 2026))
    }
    query = "SELECT sum(adjustment) FROM accounts"
    trend, led = (
        popproj.run(living_country(plan, control=control)) for plan in (None, town_plan(500))
    )
    assert sum(totals(led).values()) == near(NATION + 10_000)
    assert scalar(led, query) == pytest.approx(scalar(trend, query), rel=0.01)
