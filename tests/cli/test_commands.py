"""The command line, and the results file that it writes."""

import json
import shutil
import subprocess
import sys

import duckdb
import polars as pl
import pytest

import popproj
from helpers import FIVE_YEAR, SEXES, command, table
from popproj.tables.result_schemas import RESULTS

REGIONS = ["O'Brien\"; DROP TABLE population", "=1+1", "[bold]Suðurnes"]
CONFIG = """
[projection]
base_year = 2020
end_year = 2024
trajectories = 20
workers = 0
[data]
population = "population.csv"
[fertility]
model = "given"
values = 1.8
[mortality]
model = "given"
values = 0.02
[internal_migration]
model = "given"
values = 0.05
"""

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("results")]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    table(100, region=REGIONS, sex=SEXES, age=FIVE_YEAR, year=[2020]).write_csv(
        folder / "population.csv"
    )
    (folder / "projection.toml").write_text(CONFIG)
    done = command(
        "run",
        folder / "projection.toml",
        "--out",
        folder,
        "--seed",
        7,
        "--set",
        "mortality.values=0.01",
    )
    assert done.returncode == 0, done.stderr
    return folder, done


def test_a_run_ends_with_a_summary_and_keeps_progress_off_standard_output(finished):
    _, done = finished
    assert all(words in done.stdout for words in ("80% interval", "10,800", *REGIONS))
    assert "Projecting" in done.stderr
    assert "Projecting" not in done.stdout


def test_every_table_meets_its_schema_and_is_commented_after_a_move(finished, tmp_path):
    shutil.copy(finished[0] / "results.duckdb", tmp_path / "moved.duckdb")
    with duckdb.connect(tmp_path / "moved.duckdb", read_only=True) as db:
        names = {name for (name,) in db.sql("SHOW TABLES").fetchall() if name[0] != "_"}
        assert names > {"population", "accounts", "flows", "indicators", "rates", "history", "run"}
        for name in names & RESULTS.keys():
            RESULTS[name].validate(db.table(name).pl())
        for catalogue in ("duckdb_tables", "duckdb_views", "duckdb_columns"):
            assert db.sql(
                f"SELECT count(*) FROM {catalogue} WHERE coalesce(comment, '') = ''"
            ).fetchall() == [(0,)]
    # Bytes 12 to 19 hold the storage version, and 64 is the one that DuckDB 1.0 reads.
    assert int.from_bytes((tmp_path / "moved.duckdb").read_bytes()[12:20], "little") == 64


def test_the_run_table_records_how_the_results_were_made(finished):
    run = popproj.Results(finished[0]).sql("FROM run").row(0, named=True)
    assert (run["format_version"], run["seed"]) == (3, 7)
    assert json.loads(run["configuration"])["mortality"]["values"] == 0.01
    assert len(json.loads(run["input_hashes"])["population"]) == 64


def test_the_summary_adds_regions_within_each_trajectory(finished):
    results = popproj.Results(finished[0])
    totals = results.sql(
        "SELECT sum(count) FROM population WHERE year = 2024 GROUP BY trajectory"
    ).to_series()
    row = results.summary().filter(pl.col("region").is_null(), measure="population", year=2024)
    assert row["q90"].item() == pytest.approx(totals.quantile(0.9, "linear"))


def test_sql_gives_a_table_csv_or_parquet(finished, tmp_path):
    query = "SELECT DISTINCT region FROM population ORDER BY 1"
    assert all(region in command("sql", finished[0], query).stdout for region in REGIONS)
    assert command("sql", finished[0], query, "--format", "csv").stdout.splitlines()[:2] == [
        "region",
        "'=1+1",
    ]
    command("sql", finished[0], query, "--out", tmp_path / "answer.parquet")
    assert pl.read_parquet(tmp_path / "answer.parquet")["region"].to_list() == sorted(REGIONS)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["check", "{}/absent.toml"], "cannot be read"),
        (["check", "{}/population.csv"], "not valid TOML"),
        (["check", "{}/projection.toml", "--set", "seed"], "not KEY=VALUE"),
        (["run", "{}/projection.toml", "--out", "{}"], "--overwrite"),
        (["run", "{}/projection.toml", "--out", "{}/population.csv"], "cannot be written"),
        (["fit", "{}/projection.toml", "deaths", "--out", "{}/fit"], "not a component"),
        (["sql", "{}", "SELECT nothing FROM population"], "nothing"),
        (["sql", "{}", "DROP TABLE population"], "read-only"),
        (["sql", "{}/absent", "SELECT 1"], "no results.duckdb"),
        (["demo", "--out", "{}", "--overwrite"], "would replace this file"),
    ],
)
def test_bad_input_exits_with_2_and_no_traceback(finished, arguments, words):
    done = command(*(argument.format(finished[0]) for argument in arguments))
    assert done.returncode == 2
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def test_check_and_plugins_answer_on_standard_output(finished):
    assert "No problems found" in command("check", finished[0] / "projection.toml").stdout
    assert "Lee-Carter" in command("plugins").stdout


def test_help_loads_no_numerical_library():
    code = "import sys, popproj.cli; print({'jax', 'polars', 'numpy'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
