"""Projections by group at given rates."""

import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import ROOT, SEXES, configuration, factor, given, problems_of, scalar, table
from two_groups import (
    CHANGES,
    EVERYONE,
    GROUPS,
    POPULATION,
    SAME_RATES,
    by_group,
    configure,
    largest_imbalance,
    project,
)

DETAIL = {"detail": ["components", "cohorts", "life_tables", "area_indicators"]}
FORMULAS = [{}, {"step": 5}, {"formula": "linear"}]
HEADSHIP = factor(0.4, age=["0+"])
SUMS = {
    "population": "count",
    "accounts": "births deaths internal_in immigration emigration population_end person_years",
    "flows": "count",
    "births_by_age": "births",
    "events_by_age": "deaths internal_in immigration person_years",
    "cohort_accounts": "deaths internal_out population_end",
    "indicators": "value",
    "national_indicators": "value",
    "life_tables": "ex lx",
    "area_indicators": "value",
    "growth": "growth natural_change",
    "pooled_rates": "birth_rate",
    "households": "households",
}
KEYS = "year region origin destination area sex age age_of_mother age_at_end indicator"


def summed(results, name):
    frame = results.table(name).collect()
    keys = [key for key in KEYS.split() if key in frame.columns]
    sums = frame.group_by(keys).agg(pl.col(SUMS[name].split()).cast(pl.Float64).sum())
    return sums.sort(keys)


@pytest.mark.parametrize(
    ("settings", "changes"),
    [*((each, CHANGES) for each in FORMULAS), ({}, {}), ({"formula": "rogers"}, {})],
)
def test_groups_with_the_same_rates_add_up_to_the_projection_without_groups(settings, changes):
    sections = {"results": DETAIL | {"headship": HEADSHIP}}
    plain = popproj.run(
        configuration(EVERYONE, projection={"end_year": 2025} | settings, **SAME_RATES, **sections)
    )
    grouped = project(settings, rates=SAME_RATES | changes, **sections)
    for name in SUMS:
        # The linear formula has no ages within a year, and shares them out by each group's cohorts.
        is_rough = settings.get("formula") == "linear" and name not in (
            "population",
            "cohort_accounts",
        )
        tolerance = 1e-3 if is_rough else 1e-5
        assert_frame_equal(
            summed(grouped, name), summed(plain, name), rel_tol=tolerance, abs_tol=1e-4
        )
    assert "subgroup" not in plain.table("population").collect_schema()


@pytest.mark.parametrize("settings", [*FORMULAS, {"chance": True, "trajectories": 3}])
def test_every_group_s_account_balances(settings):
    results = project(settings, results=DETAIL)
    assert largest_imbalance(results) < 1e-6
    assert largest_imbalance(results, "cohort_accounts") < 1e-6
    changes = "SELECT sum(count) FROM subgroup_changes WHERE new_subgroup = 'citizen'"
    for side, group in (("in", "citizen"), ("out", "foreign")):
        for source in ("accounts", "events_by_age"):
            total = f"SELECT sum(subgroup_{side}) FROM {source} WHERE subgroup = '{group}'"
            assert scalar(results, total) == pytest.approx(scalar(results, changes), rel=1e-6)
    assert scalar(results, changes) > 10_000


def test_a_group_that_only_naturalises_decays_exponentially():
    results = project(rates={"subgroup_change": CHANGES["subgroup_change"]})
    foreign = results.sql("FROM people(of_subgroup := 'foreign') ORDER BY year")["people"]
    assert foreign.to_list() == pytest.approx(foreign[0] * np.exp(-0.04 * np.arange(6)))
    assert results.sql("FROM people()")["people"].std() < 0.1


def test_a_share_of_children_is_in_another_group_than_their_mothers():
    fertility = SAME_RATES["fertility"] | {"times": [by_group(0, 1)]}
    results = project(rates={"fertility": fertility, "child_subgroup": CHANGES["child_subgroup"]})
    births = results.sql("SELECT sum(births) FROM accounts GROUP BY subgroup ORDER BY subgroup")
    assert births[0, 0] / births[1, 0] == pytest.approx(1 / 3)


def test_each_group_has_its_own_indicators_and_everyone_s_lie_between():
    results = project(results=DETAIL)
    tfr = "SELECT value FROM area_indicator('tfr'{}) WHERE year = 2020"
    citizen, foreign = (scalar(results, tfr.format(f", of_subgroup := '{g}'")) for g in GROUPS)
    assert (citizen, foreign) == pytest.approx((1.8 * 0.9, 1.8 * 1.3), rel=1e-5)
    assert citizen < scalar(results, tfr.format("")) < foreign
    stored = "SELECT DISTINCT round(value, 3) FROM subgroup_indicators WHERE indicator = 'tfr'"
    assert scalar(results, f"{stored} AND subgroup = 'foreign'") == pytest.approx(2.34)
    e0 = "SELECT avg(life_expectancy) FROM life_expectancy(of_subgroup := '{}')"
    assert 1 < scalar(results, e0.format("foreign")) - scalar(results, e0.format("citizen")) < 4


@pytest.mark.parametrize("macro", ["people", "population_fan", "events", "life_table"])
def test_an_unknown_group_in_a_macro_is_an_error(macro):
    with pytest.raises(popproj.InputError, match="subgroups has no alien"):
        project({"end_year": 2021}, results=DETAIL).sql(f"FROM {macro}(of_subgroup := 'alien')")


def test_the_questions_of_the_manual_have_the_same_answers_with_groups():
    text = (ROOT / "docs" / "questions.md").read_text()
    for old, new in {
        "Capital": "A",
        "Coast": "B",
        "2030": "2022",
        "2040": "2023",
        "2049": "2024",
        "2050": "2025",
    }.items():
        text = text.replace(old, new)
    sections = {"scenarios": {"low": {"changes": [{"component": "fertility", "scale": 0.5}]}}}
    plain = popproj.run(
        configuration(EVERYONE, projection={"end_year": 2025}, **SAME_RATES, **sections)
    )
    grouped = project(rates=SAME_RATES | CHANGES, **sections)
    queries = re.findall(r"```sql\n(.*?)```", text, re.DOTALL)
    assert len(queries) > 10
    for query in queries:
        assert_frame_equal(grouped.sql(query), plain.sql(query), rel_tol=1e-4, abs_tol=0.05)


def total(results, group, year=2025, scenario="baseline", more=""):
    arguments = f"of_subgroup := '{group}', in_scenario := '{scenario}'{more}"
    return scalar(results, f"SELECT avg(people) FROM people({arguments}) WHERE year = {year}")


def events(results, name, group, scenario="baseline", where="true"):
    return scalar(
        results,
        f"""SELECT sum({name}) FROM scenario_accounts
        WHERE scenario = '{scenario}' AND subgroup = '{group}' AND {where}""",
    )


def test_scenarios_change_one_group():
    scenarios = {
        "closed": {"changes": [{"component": "immigration", "scale": 0, "subgroups": ["foreign"]}]},
        "strict": {"changes": [{"component": "subgroup_change", "set": 0, "from_year": 2022}]},
        "open": {"subgroup_change": {"times": [2]}},
        "by_birth": {"child_subgroup": {"times": [4]}},
        "low": {
            "subgroups": {
                "foreign": {"tfr": {2020: 1.2, 2024: 1.2}, "net_migration": {2020: 500, 2024: 500}}
            }
        },
        "all": {"tfr": {2020: 1.5, 2024: 1.5}},
    }
    results = project(scenarios=scenarios)
    assert largest_imbalance(results) < 1e-6
    assert events(results, "immigration", "foreign", "closed") == 0
    assert events(results, "immigration", "citizen", "closed") == pytest.approx(5 * 606 * 4)
    assert events(results, "subgroup_out", "foreign", "strict", "year >= 2022") == 0
    first = [
        events(results, "subgroup_out", "foreign", name, "year = 2020")
        for name in ("baseline", "strict", "open")
    ]
    assert first == pytest.approx([first[0], first[0], 2 * first[0]], rel=0.03)
    assert events(results, "births", "foreign", "by_birth") == 0
    tfr = results.sql(
        """SELECT avg(value) FROM scenario_subgroup_national_indicators
        WHERE scenario = 'low' AND indicator = 'tfr' GROUP BY subgroup ORDER BY subgroup"""
    )
    assert tfr.to_series().to_list() == pytest.approx([1.62, 1.2], rel=1e-3)
    net = events(results, "immigration - emigration", "foreign", "low")
    assert net == pytest.approx(2500, abs=5)
    everyone = "FROM scenario_national_indicators WHERE scenario = 'all' AND indicator = 'tfr'"
    assert results.sql(everyone)["value"].to_list() == pytest.approx([1.5] * 5, rel=2e-3)


@pytest.mark.parametrize(
    "settings", [{}, {"chance": True, "trajectories": 2}, {"formula": "linear"}]
)
def test_controls_are_met_for_a_group_and_for_everyone(settings):
    control = {
        "population": [
            pl.DataFrame({"year": [2023], "nationality": ["foreign"], "count": [150_000]}),
            pl.DataFrame({"year": [2023], "region": ["A"], "count": [300_000]}),
        ],
        "births": pl.DataFrame({"year": [2021], "nationality": ["citizen"], "count": [15_000]}),
        "deaths": pl.DataFrame({"year": [2021], "count": [9_000]}),
        "emigration": pl.DataFrame({"year": [2022], "nationality": ["foreign"], "count": [5_000]}),
    }
    results = project(settings, control=control)
    runs = settings.get("trajectories", 1)
    assert total(results, "foreign", 2023) == pytest.approx(150_000)
    in_a = sum(total(results, group, 2023, more=", in_area := 'A'") for group in GROUPS)
    assert in_a == pytest.approx(300_000)
    found = [
        events(results, "births", "citizen", where="year = 2021"),
        sum(events(results, "deaths", group, where="year = 2021") for group in GROUPS),
        events(results, "emigration", "foreign", where="year = 2022"),
    ]
    assert np.divide(found, runs) == pytest.approx([15_000, 9_000, 5_000], rel=1e-4)
    assert largest_imbalance(results) < 1e-6


def test_an_earlier_run_controls_each_group(tmp_path):
    earlier = project(rates=SAME_RATES).save(tmp_path / "earlier")
    results = project(control={"population": tmp_path / "earlier"})
    assert total(results, "foreign") == pytest.approx(total(earlier, "foreign"), rel=1e-5)


@pytest.mark.parametrize("groups", [{}, {"nationality": ["foreign"]}])
def test_a_special_population_with_or_without_groups_keeps_its_size(groups):
    students = table(100, region=["A"], **groups, sex=SEXES, age=["20", "21"], year=[2020])
    results = project(control={"special_population": students})
    special = results.sql(
        "SELECT sum(count) FROM special_population WHERE year = 2025 GROUP BY subgroup"
    ).to_series()
    assert special.sum() == pytest.approx(400)
    assert len(special) == 2 - len(groups)
    assert largest_imbalance(results) < 1e-6


@pytest.mark.parametrize("settings", [{}, {"formula": "linear"}])
def test_housing_houses_all_groups(settings):
    headship = by_group(0.45, 0.35).with_columns(age=pl.lit("0+"))
    start = POPULATION.filter(region="A").join(headship.drop("age"), "nationality")
    households = (start["count"] * start["value"]).sum()
    dwellings = pl.DataFrame(
        {"region": "A", "year": [2020, 2025], "count": [households, 1.1 * households]}
    )
    results = project(settings, housing={"dwellings": dwellings}, results={"headship": headship})
    found = "SELECT sum(households) FROM households WHERE region = 'A' AND year = 2025"
    assert scalar(results, found) == pytest.approx(1.1 * households, rel=5e-3)
    assert largest_imbalance(results) < 1e-6


def test_a_group_without_people_can_start_by_immigration():
    nobody = POPULATION.with_columns(pl.col("count") * (pl.col("nationality") == "citizen"))
    results = project(population=nobody)
    assert total(results, "foreign", 2020) == 0
    assert 30_000 < total(results, "foreign") < 5 * 606 * 16 + 3000


def test_groups_names_stay_text():
    names = {"citizen": "O'Neill\"; DROP TABLE run; --", "foreign": "007"}
    population = POPULATION.with_columns(pl.col("nationality").replace(names))
    results = project(population=population, rates=SAME_RATES)
    assert {*results.subgroups} == {*names.values()}
    assert total(results, "007", 2020) == POPULATION.filter(nationality="foreign")["count"].sum()


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"population": EVERYONE}, "there is no column 'nationality'"),
        ({"groups": {}}, "subgroup_change needs groups"),
        ({"emigration": given(factor(0.1, nationality=["citizen"]))}, "'foreign'"),
        ({"emigration": given(factor(0.1, nationality=[*GROUPS, "alien"]))}, "'alien'"),
        ({"child_subgroup": CHANGES["child_subgroup"] | {"times": [5]}}, "1.25"),
        (
            {
                "scenarios": {
                    "x": {
                        "changes": [
                            {"component": "fertility", "scale": 2, "subgroups": ["foreing"]}
                        ]
                    }
                }
            },
            "foreign",
        ),
        ({"scenarios": {"x": {"subgroups": {"alien": {"tfr": {2021: 2}}}}}}, "'alien'"),
        ({"control": {"population": table(5, year=[2022], nationality=["alien"])}}, "'alien'"),
    ],
)
def test_faults_are_named(sections, words):
    assert words in "\n".join(map(str, problems_of(configure(**sections))))
