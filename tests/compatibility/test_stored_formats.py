"""What a release stored opens whole, and its queries work on what is stored today.

The files of format 1 were written by commit 2ddc87e, and those of format 2 by 77770b4.
"""

import gzip
import json

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import scalar
from popproj import report
from popproj.store.layout import FORMAT_VERSION
from stored_results import COMMANDS, RELEASES, columns_of, contents_of

MACROS = """SELECT function_name, parameters FROM duckdb_functions()
            WHERE database_name = current_database() AND NOT starts_with(function_name, '_')"""
EXPORTED = ["population", "population_by_age", "components", "indicators"]


@pytest.fixture
def released(tmp_path):
    """Opens a released file, and checks afterwards that reading it has not changed it."""
    opened = []

    def open_results(version, command="run"):
        name = f"results-{version}" + ("" if command == "run" else f"-{command}")
        content = gzip.decompress((RELEASES / f"{name}.duckdb.gz").read_bytes())
        path = tmp_path / name / "results.duckdb"
        path.parent.mkdir()
        path.write_bytes(content)
        opened.append((path, content))
        return popproj.Results(path.parent)

    yield open_results
    assert all(path.read_bytes() == content for path, content in opened)


def test_every_earlier_format_has_a_file(released):
    versions = range(1, max(FORMAT_VERSION, 3))
    assert [released(version).record["format_version"] for version in versions] == [*versions]


def test_results_of_format_1_open_whole(released):
    results = released(1)
    expected = [72000, 71996.426881, 71985.796449]
    np.testing.assert_allclose(results.summary()["median"][:3], expected)
    np.testing.assert_allclose(
        results.sql("SELECT median FROM population_fan()").to_series(), expected
    )
    assert scalar(results, "SELECT max(death_rate) FROM pooled_rates") == pytest.approx(
        0.01, rel=1e-3
    )
    assert [path.stem for path in popproj.export(results.path.parent)] == [*EXPORTED, "notes"]
    assert results.table("pooled_rates").collect()["death_rate"].max() == pytest.approx(0.01, 1e-3)
    assert "72,000" in repr(results)


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_results_of_format_2_open_whole(released, command):
    expected = json.loads((RELEASES / "contents-2.json").read_text())[command]
    results = released(2, command)
    found = contents_of(results)
    assert "───" in repr(results)
    for table, figures in expected.items():
        assert found[table] == pytest.approx(figures, rel=1e-9), table


@pytest.mark.slow
def test_a_run_of_format_2_is_summarised_and_exported(released):
    results = released(2)
    totals = results.sql("SELECT sum(count) FROM population WHERE year = 2023 GROUP BY trajectory")
    median = totals.to_series().median()
    assert results.summary().filter(measure="population", year=2023)["median"][0] == median
    assert scalar(results, "SELECT median FROM population_fan() WHERE year = 2023") == median
    files = {path.stem: path for path in popproj.export(results.path.parent)}
    assert list(files) == [*EXPORTED, "households", "notes"]
    exported = pl.read_csv(files["households"]).filter(
        scenario="baseline", area="All regions", year=2023
    )
    households = results.sql(
        "SELECT sum(households) FROM households WHERE scenario = 'baseline' AND year = 2023 "
        "GROUP BY trajectory"
    )
    assert exported["median"].item() == pytest.approx(households.to_series().median())


@pytest.mark.slow
def test_a_run_of_format_2_is_reported_with_its_backtest(released):
    page = report.write_report(released(2), backtest=released(2, "backtest").path.parent)
    assert all(words in page.read_text() for words in ("Suðurnes", "Scenarios", "Backtest"))


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_the_tables_columns_macros_and_settings_of_format_2_remain(released, tmp_path, command):
    then, now = released(2, command), COMMANDS[command](tmp_path / "now")
    columns = columns_of(now)
    for table, types in columns_of(then).items():
        assert types.items() <= columns[table].items(), table
    macros = dict(now.sql(MACROS).rows())
    for name, parameters in then.sql(MACROS).rows():
        assert macros[name][: len(parameters)] == parameters
    assert_kept(then.configuration, now.configuration)


def assert_kept(then, now, key=""):
    """Every setting has its value still. Keys may have been added, at any depth."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert_kept(value, now[name], f"{key}.{name}")
    elif isinstance(then, list):
        for index, pair in enumerate(zip(then, now, strict=True)):
            assert_kept(*pair, f"{key}[{index}]")
    else:
        assert now == then, key
