"""The stored detail balances, adds up to the other tables, and agrees with known answers."""

import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from detail_runs import (
    ALL_DETAIL,
    LOW_MORTALITY,
    WEIGHTS,
    birth_rate,
    configure_detail,
    death_rate,
    project_detail,
)
from helpers import DATA, ROOT, SEXES, SINGLE, factor, given, needs_data, project, scalar, table
from popproj.store import writing
from popproj.store.views.of_runs import BY_SCENARIO
from popproj.tables.detail_schemas import DETAIL

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("detail")]
MOVES_AND_DEATHS = ["deaths", "internal_in", "internal_out", "immigration", "emigration"]
CHANGE = "births - deaths + internal_in - internal_out + immigration - emigration + adjustment"
STEERED = {
    "special_population": table(100, region="A", sex=SEXES, age=["19", "20", "80"]),
    "special_events": ["births", "deaths"],
    "population": table(450_000, year=[2022]),
    "births": table(5000, year=[2021]),
    "deaths": table(6000, year=[2021]),
}
CASES = {
    "plain": {"scenarios": LOW_MORTALITY},
    "chance and steering": {
        "projection": {"chance": True, "chunk_size": 2},
        "control": STEERED,
        "scenarios": LOW_MORTALITY,
    },
    "coarse and steered": {
        "projection": {"max_age": 85, "end_year": 2024},
        "results": {"age_width": 5, "year_step": 2},
        "control": STEERED,
    },
    "five-year steps": {"projection": {"step": 5, "end_year": 2030, "chance": True}},
    "rogers": {"projection": {"step": 5, "end_year": 2030, "formula": "rogers", "max_age": 85}},
    "one sex": {"sexes": ["female"]},
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return {
        name: project_detail(tmp_path_factory.mktemp("detail"), **options)
        for name, options in CASES.items()
    }


@pytest.fixture(params=CASES)
def results(runs, request):
    return runs[request.param]


def assert_same(results, query, expected, tolerance=1e-7):
    first, second = (results.sql(f"FROM ({each}) ORDER BY ALL") for each in (query, expected))
    assert first.height
    assert_frame_equal(first, second, rel_tol=0, abs_tol=tolerance)


def test_every_cohort_balances_and_ends_as_the_stored_population(results):
    query = f"SELECT max(abs(population_start + {CHANGE} - population_end))"
    assert scalar(results, f"{query} FROM scenario_cohort_accounts") < 1e-9
    step = results.configuration["projection"]["step"]
    assert_same(
        results,
        f"""SELECT scenario, trajectory, year + {step} AS year, region, sex, age_at_end AS age,
            population_end AS count FROM scenario_cohort_accounts
            WHERE year + {step} IN (SELECT year FROM population)""",
        "FROM scenario_population WHERE year > 2020",
    )


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("births_by_age", ["births"]),
        ("events_by_age", [*MOVES_AND_DEATHS, "person_years"]),
        (
            "cohort_accounts",
            ["population_start", "births", *MOVES_AND_DEATHS, "adjustment", "population_end"],
        ),
    ],
)
def test_the_ages_add_up_to_the_accounts_of_every_step(results, name, columns):
    sums = ", ".join(f"sum({column}) AS {column}" for column in columns)
    query = f"SELECT scenario, trajectory, year, region, sex, {sums} FROM {{}} GROUP BY ALL"
    assert_same(results, query.format(f"scenario_{name}"), query.format("scenario_accounts"), 1e-6)


@pytest.mark.parametrize(
    ("case", "ages"), [("plain", []), ("five-year steps", []), ("one sex", []), ("rogers", [85])]
)
def test_the_events_alone_explain_a_cohort_that_nothing_steers(runs, case, ages):
    query = "SELECT DISTINCT age_at_end FROM scenario_cohort_accounts WHERE abs(adjustment) > 1e-7"
    assert runs[case].sql(query)["age_at_end"].to_list() == ages


def test_with_chance_every_count_is_whole_and_the_balance_is_exact(runs):
    results = runs["chance and steering"]
    for name in ("births_by_age", "events_by_age", "cohort_accounts"):
        counts = results.sql(f"FROM scenario_{name}").select(pl.col(pl.Float64))
        assert not (counts.drop("person_years", strict=False).to_numpy() % 1).any()
    query = "SELECT count(*) FROM scenario_cohort_accounts WHERE"
    assert not scalar(results, f"{query} population_start + {CHANGE} <> population_end")
    assert scalar(results, f"{query} adjustment <> 0")


def test_life_tables_and_area_indicators_agree_with_the_indicators(results):
    released = """FROM (FROM scenario_indicators UNION ALL BY NAME
        SELECT *, 'All regions' AS region FROM scenario_national_indicators)"""
    keys = "scenario, trajectory, year"
    expected = f"SELECT {keys}, region AS area, indicator, value {released} WHERE"
    names, places = (
        "indicator IN ('tfr', 'e0_female', 'e0_male')",
        "area NOT IN ('North', '=South')",
    )
    found = f"FROM scenario_area_indicators WHERE {names} AND {places}"
    assert_same(results, found, f"{expected} {names}", 1e-10)
    found = f"SELECT {keys}, area, 'e' || age || '_' || sex AS indicator, ex AS value"
    assert_same(
        results,
        f"{found} FROM scenario_life_tables WHERE age IN (0, 65)",
        """FROM scenario_area_indicators
           WHERE indicator LIKE 'e%' AND year IN (SELECT year FROM life_tables)""",
        1e-10,
    )


def test_the_columns_of_a_life_table_follow_from_each_other(results):
    errors = results.sql(
        """SELECT lx - dx - lead(lx, 1, 0) OVER ages AS survivors, dx - mx * years_lived AS deaths,
            lx * ex - sum(years_lived) OVER (ages ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING),
            (lx - 100000) * (age = 0)::INTEGER AS radix
        FROM scenario_life_tables
        WINDOW ages AS (PARTITION BY scenario, trajectory, year, area, sex ORDER BY age)"""
    )
    assert np.abs(errors.to_numpy()).max() < 1e-6


def test_every_table_meets_its_schema(results):
    for name, schema in DETAIL.items():
        assert schema.validate(results.sql(f"FROM {name}")).height


@pytest.mark.parametrize(
    ("case", "years", "sexes", "ages"),
    [
        ("coarse and steered", [2020, 2022, 2023], ["both", *SEXES], [0, 1, *range(5, 86, 5)]),
        ("five-year steps", [2020, 2025], ["both", *SEXES], [*range(101)]),
        ("one sex", [2020, 2021], ["female"], [*range(101)]),
    ],
)
def test_the_rows_of_life_tables_follow_the_settings(runs, case, years, sexes, ages):
    rows = runs[case].sql("FROM life_tables")
    found = [rows[key].unique().sort().to_list() for key in ("year", "sex", "age")]
    assert found == [years, sexes, ages]


def test_an_abridged_table_keeps_the_life_expectancy_of_single_ages(runs):
    query = "SELECT trajectory, area, sex, age, lx, ex FROM life_tables WHERE year = 2020"
    abridged, full = (
        runs[case].sql(f"{query} AND area = 'B' ORDER BY ALL")
        for case in ("coarse and steered", "plain")
    )
    single_sex = pl.col("sex") != "both"
    expected = full.filter(single_sex, pl.col("age").is_in(abridged["age"].unique().to_list()))
    assert_frame_equal(abridged.filter(single_sex), expected, rel_tol=1e-9)


@pytest.mark.parametrize("area", WEIGHTS)
def test_an_areas_rates_are_its_events_over_its_exposure(runs, area):
    results, first = runs["plain"], "WHERE trajectory = 1 AND year = 2020"
    cells = results.sql(f"SELECT region, sex, age, person_years FROM events_by_age {first}")
    lived, deaths, women, births = np.zeros((4, 101))
    for region, sex, age, years in cells.iter_rows():
        years *= WEIGHTS[area].get(region, 0)
        lived[age] += years
        deaths[age] += years * death_rate(region, sex, SINGLE[age])
        women[age] += years * (sex == "female")
        births[age] += (
            years * (sex == "female") * birth_rate(region, SINGLE[age]) * (15 <= age < 50)
        )
    config = configure_detail()
    fertility = births / women * config["fertility"]["times"][0]["value"][0]
    mortality = deaths / lived * config["mortality"]["times"][0]["value"][0]
    expectancy = popproj.life_table(mortality, range(101)).ex
    query = f"SELECT indicator, value FROM area_indicators {first} AND area = ?"
    found = dict(results.sql(query, [area]).rows())
    assert found["tfr"] == pytest.approx(fertility.sum(), rel=1e-9)
    assert found["mean_age_of_mothers"] == pytest.approx(
        np.average(np.arange(101) + 0.5, weights=fertility), rel=1e-9
    )
    assert [found["e0_both"], found["e65_both"]] == pytest.approx(expectancy[[0, 65]], rel=1e-9)


def test_a_lone_cohort_has_its_events_at_two_ages(tmp_path):
    people = table(
        lambda sex, age, **_: 1000 * ((sex, age) == ("female", "30")),
        region="A",
        sex=SEXES,
        age=SINGLE,
        year=[2020],
    )
    results = project(
        tmp_path,
        population=people,
        fertility=given(factor(lambda age: {"30": 0.1, "31": 0.3}[age], age=["30", "31"])),
        emigration=given(0.2),
        results={"detail": ALL_DETAIL},
    )
    early, late = 1000 * (1 - np.exp(-0.1)) * np.array([1, np.exp(-0.1)])
    query = "SELECT age, emigration FROM events_by_age WHERE age > 0 AND emigration > 0 ORDER BY 1"
    np.testing.assert_allclose(results.sql(query), [(30, early), (31, late)])
    query = "SELECT age_of_mother, sum(births) FROM births_by_age WHERE births > 0 GROUP BY 1"
    np.testing.assert_allclose(
        results.sql(f"{query} ORDER BY 1"), [(30, early * 0.1 / 0.2), (31, late * 0.3 / 0.2)]
    )
    query = "SELECT age_at_end, population_start, emigration FROM cohort_accounts"
    np.testing.assert_allclose(
        results.sql(f"{query} WHERE population_start > 0"), [(31, 1000, early + late)]
    )
    found = dict(results.sql("SELECT indicator, value FROM area_indicators").rows())
    assert found["mean_age_of_mothers"] == pytest.approx((30.5 * 0.1 + 31.5 * 0.3) / 0.4)
    # Nobody dies, so life expectancy is undefined.
    assert found["e0_both"] is None
    assert scalar(results, "SELECT count(ex) FROM life_tables") == 0


def test_an_area_with_nobody_in_it_has_no_indicators(tmp_path):
    hierarchy = pl.DataFrame(
        {"region": [*"AABC"], "board": ["Empty", *["Rest"] * 3], "weight": [0, 1, 1, 1]}
    )
    results = project_detail(tmp_path, results={"hierarchy": hierarchy})
    for name, column in (("area_indicators", "value"), ("life_tables", "lx")):
        query = f"SELECT DISTINCT area FROM {name} WHERE {column} IS NULL"
        assert results.sql(query).rows() == [("Empty",)]
        assert scalar(results, f"SELECT count({column}) FROM {name} WHERE area = 'Empty'") == 0


@needs_data
def test_frances_published_death_rates_give_its_published_life_table(tmp_path):
    path = DATA / "life_tables" / "france_single_year.csv"
    published = pl.read_csv(path, schema_overrides={"age": pl.String}).filter(year=2019)
    results = project(
        tmp_path,
        regions=["France"],
        projection={"max_age": 110},
        mortality=given(published.select("sex", "age", value="mx"), life_table=True),
        results={"detail": ["life_tables"]},
    )
    ours = results.sql("FROM life_tables WHERE area = 'France' AND sex <> 'both' ORDER BY sex, age")
    for column, tolerance in {"ex": 0.03, "lx": 50, "dx": 10}.items():
        np.testing.assert_allclose(ours[column], published[column], atol=tolerance)
    # The published tables put deaths at the middle of the year of age, however high the rate.
    young = ours["age"] < 90
    np.testing.assert_allclose(ours["qx"].filter(young), published["qx"].filter(young), 0.003, 1e-5)


def assert_tables_equal(first, second, names):
    for name in names:
        query = f"FROM scenario_{name} ORDER BY ALL"
        assert_frame_equal(first.sql(query), second.sql(query), check_exact=True)


def test_asking_for_detail_changes_no_other_figure_and_not_asking_stores_none(runs, tmp_path):
    detailed = runs["chance and steering"]
    plain = project_detail(tmp_path, **CASES["chance and steering"], results={"detail": []})
    assert_tables_equal(plain, detailed, BY_SCENARIO)
    assert not [
        each for each in plain.sql("SHOW TABLES")["name"] for name in DETAIL if name in each
    ]


def test_a_stopped_run_resumes_to_the_same_detail_in_chunks_of_another_size(
    runs, tmp_path, monkeypatch
):
    def interrupt(stage, done, total):
        if (stage, done) == ("Projecting", 1):
            raise KeyboardInterrupt

    config, done = configure_detail(**CASES["chance and steering"]), []
    monkeypatch.setattr(writing, "_SECONDS_BETWEEN_COMMITS", -1)
    with pytest.raises(KeyboardInterrupt):
        popproj.run(config, tmp_path, overrides={"chunk_size": 1}, progress=interrupt)
    resumed = popproj.run(config, tmp_path, resume=True, progress=lambda *step: done.append(step))
    assert [count for stage, count, _ in done if stage == "Projecting"] == [0, 3]
    assert_tables_equal(resumed, runs["chance and steering"], DETAIL)


@pytest.mark.parametrize(
    ("detail", "remedy"), [(["life_table"], "'life_tables'"), ("components", "list")]
)
def test_an_unknown_kind_of_detail_is_refused(detail, remedy):
    with pytest.raises(popproj.InputError, match=rf"\[results\]: detail.*{remedy}"):
        popproj.check(configure_detail(results={"detail": detail}))


def test_the_manuals_queries_have_answers(runs):
    page = (ROOT / "docs" / "detail.md").read_text(encoding="utf-8")
    queries = re.findall(r'popproj sql detailed "(.*?)"', page, re.DOTALL)
    assert len(queries) == page.count("popproj sql") > 0
    for query in queries:
        assert runs["five-year steps"].sql(query).drop_nulls().height, query
