"""propop's tables as a configuration, and the same tables written by an export."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
import two_groups
from helpers import given, problems_of
from propop_tables import follow_by_hand, synthetic_tables

PLAIN = {"results.report": False, "workers": 0}
CELLS = """SELECT scenario::TEXT AS scen, year, region::TEXT AS spatial_unit, {nat}
    left(sex::TEXT, 1) AS sex, age, sum(count) AS n
    FROM scenario_population GROUP BY ALL ORDER BY ALL"""


def project(population, parameters, overrides=(), **settings):
    config = {"propop": {"population": population, "parameters": parameters, **settings}}
    return popproj.run(config, overrides=PLAIN | dict(overrides))


def cells_of(results):
    return results.sql(CELLS.format(nat="subgroup::TEXT AS nat," * bool(results.subgroups)))


@pytest.mark.parametrize("subregional", [None, "net", "rate"])
@pytest.mark.parametrize("has_groups", [True, False])
def test_the_tables_are_projected_by_the_office_s_rules(subregional, has_groups):
    population, parameters = synthetic_tables(subregional, has_groups)
    results = project(population, parameters)
    ours = cells_of(results).filter(year=2028)
    for scenario, name in (("reference", "baseline"), ("high", "high")):
        expected = follow_by_hand(population, parameters.filter(scen=scenario))
        found = ours.filter(scen=name).drop("scen", "year")
        assert found.height == len(expected)
        np.testing.assert_allclose(found["n"], [expected[key[:-1]] for key in found.rows()], 1e-5)
    assert [text for text in results.warnings if "no internal_migration" not in text] == []


def test_a_folder_of_the_files_is_a_configuration_and_its_results_repeat(tmp_path):
    for name, frame in zip(("population", "parameters"), synthetic_tables("rate"), strict=True):
        frame.write_csv(tmp_path / f"{name}.csv")
    first = popproj.run(tmp_path, tmp_path / "out", overrides=PLAIN)
    assert_frame_equal(cells_of(popproj.run(tmp_path / "out")), cells_of(first))


def test_the_user_s_sections_change_or_replace_what_the_tables_give():
    overrides = {"end_year": 2026, "fertility.times": [2], "emigration": given(0)}
    plain, changed = (project(*synthetic_tables(), each) for each in ((), overrides))
    query = "SELECT sum(births), sum(emigration), max(year) FROM accounts"
    births = plain.sql(f"{query} WHERE year = 2025")[0, 0]
    assert changed.sql(query).row(0) == pytest.approx((2 * births, 0, 2025), rel=0.03)


def test_each_scenario_may_start_from_its_own_population():
    population, parameters = synthetic_tables()
    both = pl.concat(
        population.with_columns(pl.col("n") * size, scen=pl.lit(name))
        for name, size in (("reference", 1.0), ("high", 1.1))
    )
    start = cells_of(project(both, parameters, baseline="high")).filter(year=2025)
    totals = dict(start.group_by("scen").agg(pl.sum("n")).rows())
    assert totals["baseline"] == pytest.approx(1.1 * totals["reference"])


def test_losses_beyond_a_cohort_stop_at_zero_with_a_warning():
    population, parameters = synthetic_tables("net")
    results = project(population, parameters.with_columns(mig_sub=-1e6 * (pl.col("age") == 70)))
    assert cells_of(results).filter(age=70, year=2026, nat="int")["n"].max() < 1e-3
    assert any("would go below zero" in warning for warning in results.warnings)


FAULTS = {
    "rows are missing, such as that of scen 'reference', year 2026": lambda rows: rows.filter(
        pl.col("year") != 2026
    ),
    "no column acq": lambda rows: rows.drop("acq"),
    "mor '1.5' is not valid": lambda rows: rows.with_columns(mor=1.5),
    "acq is above 0 where nat is ch": lambda rows: rows.with_columns(acq=0.1),
    "nat 'eu' is not valid": lambda rows: rows.with_columns(pl.col("nat").replace("int", "eu")),
    "spatial_unit 'Z' is not": lambda rows: rows.with_columns(
        pl.col("spatial_unit").replace("01", "Z")
    ),
    "occurs 2 times": lambda rows: pl.concat([rows, rows.head(1)]),
    "no scenario 'reference'": lambda rows: rows.with_columns(
        pl.col("scen").replace("reference", "x")
    ),
    "no year after": lambda rows: rows.with_columns(pl.col("year") - 10),
    "both mig_sub and emi_sub": lambda rows: rows.with_columns(mig_sub=1, emi_sub=0.1, imm_sub=0.5),
}


@pytest.mark.parametrize("words", FAULTS)
def test_faults_are_named(words):
    population, parameters = synthetic_tables()
    config = {"propop": {"population": population, "parameters": FAULTS[words](parameters)}}
    assert words in str(problems_of(config)[0])


@pytest.mark.parametrize("formula", ["linear", "exponential"])
def test_an_export_of_two_groups_reads_back_as_the_same_projection(tmp_path, formula):
    config = two_groups.configure({"formula": formula})
    warnings = popproj.hand_over(config, "propop", tmp_path)
    assert any("ch is our group 'citizen'" in warning for warning in warnings)
    assert "binational = TRUE" in (tmp_path / "run.R").read_text()
    ours = cells_of(popproj.run(config)).with_columns(
        pl.col("nat").replace({"citizen": "ch", "foreign": "int"})
    )
    assert_frame_equal(
        cells_of(popproj.run(tmp_path, overrides=PLAIN)).filter(year=2025),
        ours.filter(year=2025),
        rel_tol=1e-5,
    )


def test_the_tables_are_written_as_they_were_read(tmp_path):
    population, parameters = synthetic_tables()
    parameters = parameters.filter(scen="reference").with_columns(emi_nat=0.0, imm_nat_n=0.0)
    config = {"propop": {"population": population, "parameters": parameters}}
    popproj.hand_over(config, "propop", tmp_path, overrides=PLAIN)
    written = pl.read_csv(tmp_path / "parameters.csv", schema_overrides={"spatial_unit": pl.String})
    is_mother = pl.col("age").is_between(16, 50)
    expected = parameters.with_columns(pl.col("int_mothers") * is_mother)
    keys = ["year", "spatial_unit", "nat", "sex", "age"]
    assert_frame_equal(
        written.select(expected.columns).sort(keys),
        expected.sort(keys),
        check_dtypes=False,
        abs_tol=1e-9,
    )


@pytest.mark.parametrize("system", ["propop", "bayespop"])
def test_a_system_that_cannot_take_the_groups_gets_their_sum(tmp_path, system):
    third = two_groups.POPULATION.filter(nationality="foreign").with_columns(
        nationality=pl.lit("x")
    )
    population = pl.concat([two_groups.POPULATION, third])
    rates = two_groups.SAME_RATES | two_groups.CHANGES
    grouped = two_groups.configure(population=population, rates=rates)
    everyone = population.group_by("region", "sex", "age", "year").agg(pl.sum("count"))
    plain = two_groups.configure(population=everyone, rates=two_groups.SAME_RATES, groups={})
    assert any("sum" in warning for warning in popproj.hand_over(grouped, system, tmp_path / "a"))
    popproj.hand_over(plain, system, tmp_path / "b")
    files = [file for file in (tmp_path / "a").iterdir() if file.suffix != ".R"]
    assert files
    for file in files:
        separator = "," if file.suffix == ".csv" else "\t"
        tables = (
            pl.read_csv(
                tmp_path / folder / file.name, separator=separator, infer_schema_length=None
            )
            for folder in "ab"
        )
        assert_frame_equal(*tables, abs_tol=1e-4)
