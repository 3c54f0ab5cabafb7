"""The macros of the detail tables, in plain DuckDB."""

import duckdb
import polars as pl
import pytest

from detail_runs import LOW_MORTALITY, WEIGHTS, project_detail

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("detail_views")]
COUNTS = {
    "births": ("births_by_age", "age_of_mother", "births"),
    "events": ("events_by_age", "age", "deaths"),
    "cohort_account": ("cohort_accounts", "age_at_end", "population_start"),
}
MISTAKES = {
    "in_area := 'Nroth'": "has no (area )?Nroth",
    "in_area := NULL": "has no (area )?NULL",
    "in_scenario := 'high'": "has no scenario high",
    "of_sex := 'men'": "has no sex men",
}
BAD_CALLS = {
    **{
        f"{macro}({argument})": message
        for macro in ("events", "life_table")
        for argument, message in MISTAKES.items()
    },
    "life_expectancy(in_area := 'Nroth')": "has no area Nroth",
    "births(from_age := 22)": "cut through",
    "events(to_age := 62)": "cut through",
    "events(to_age := 104)": "cut through",
    "cohort_account(from_age := 30, to_age := 19)": "below from_age",
    "life_expectancy(at_age := 67)": "has no age 67",
    "area_indicator('e0')": "has no indicator e0",
    "area_indicator('tfr', in_area := 'Nroth')": "has no area Nroth",
    "area_indicator('tfr', in_scenario := 'high')": "has no scenario high",
}


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    folder = tmp_path_factory.mktemp("detail")
    results = project_detail(folder, results={"age_width": 5}, scenarios=LOW_MORTALITY)
    with duckdb.connect(results.path, read_only=True) as connection:
        yield connection


def value_of(database, column, source):
    query = f"SELECT {column} FROM {source} WHERE trajectory = 2 AND year = 2021"
    [(value,)] = database.sql(query).fetchall()
    return value


def rows_of(database, table, **keys):
    return database.table(f"scenario_{table}").pl().filter(trajectory=2, year=2021, **keys)


@pytest.mark.parametrize("macro", COUNTS)
def test_counts_are_summed_over_an_areas_weights_a_sex_and_ages(database, macro):
    table, age, column = COUNTS[macro]
    rows = rows_of(database, table, scenario="low", sex="male").filter(pl.col(age).is_in([25, 30]))
    weights = rows["region"].replace_strict(WEIGHTS["North"], default=0, return_dtype=pl.Float64)
    call = f"""{macro}(in_area := 'North', of_sex := 'male', from_age := 25, to_age := 34,
        in_scenario := 'low')"""
    assert value_of(database, column, call) == pytest.approx(rows[column].dot(weights))
    everyone = rows_of(database, "accounts", scenario="baseline")[column].sum()
    assert value_of(database, column, f"{macro}()") == pytest.approx(everyone)


@pytest.mark.parametrize(
    ("arguments", "keys"),
    [
        ("", {"area": "All regions", "sex": "both", "scenario": "baseline"}),
        (
            "in_area := '=South', of_sex := 'male', in_scenario := 'low'",
            {"area": "=South", "sex": "male", "scenario": "low"},
        ),
    ],
)
def test_a_life_table_and_life_expectancy_are_those_that_were_asked_for(database, arguments, keys):
    expected = rows_of(database, "life_tables", **keys).sort("age")["ex"].to_list()
    assert value_of(database, "list(ex ORDER BY age)", f"life_table({arguments})") == expected
    assert value_of(database, "life_expectancy", f"life_expectancy({arguments})") == expected[0]
    call = f"life_expectancy(at_age := 100{', ' * bool(arguments)}{arguments})"
    assert value_of(database, "life_expectancy", call) == expected[-1]


def test_an_area_indicator_is_the_one_that_was_asked_for(database):
    rows = rows_of(database, "area_indicators", scenario="low", area="North", indicator="e65_male")
    call = "area_indicator('e65_male', in_area := 'North', in_scenario := 'low')"
    assert value_of(database, "value", call) == rows["value"].item()


@pytest.mark.parametrize(("call", "message"), BAD_CALLS.items())
def test_an_unknown_label_is_an_error_whatever_query_surrounds_it(database, call, message):
    for query in ("FROM {}", "SELECT count(*) FROM {} WHERE year = 2021", "FROM {} LIMIT 1"):
        with pytest.raises(duckdb.Error, match=message):
            database.sql(query.format(call)).fetchall()


def test_every_table_view_and_column_has_a_comment(database):
    for catalogue in ("duckdb_tables", "duckdb_views", "duckdb_columns"):
        query = f"SELECT count(*) FROM {catalogue} WHERE coalesce(comment, '') = ''"
        assert database.sql(query).fetchall() == [(0,)]


def test_a_population_of_one_sex_has_no_table_of_both(tmp_path):
    results = project_detail(tmp_path, sexes=["female"], results={"detail": ["life_tables"]})
    with duckdb.connect(results.path, read_only=True) as database:
        expected = rows_of(database, "national_indicators", indicator="e0_female")["value"].item()
        assert value_of(database, "life_expectancy", "life_expectancy()") == pytest.approx(expected)
        with pytest.raises(duckdb.Error, match="has no sex both"):
            database.sql("FROM life_expectancy(of_sex := 'both')").fetchall()
