"""The command `forecast`, and the files that it leaves for a host."""

import json

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import popproj
from helpers import FIVE_YEAR, SEXES, command, factor, table
from popproj.cli.commands import app
from small_runs import uncertain

REGIONS = ["007", "=1+1", "Suðurnes"]
CONFIG = """
[projection]
base_year = 2020
end_year = 2023
trajectories = 5
workers = 0
chunk_size = 2
[data]
population = "population.csv"
[fertility]
model = "given"
values = 1.8
[mortality]
model = "given"
values = "mortality.csv"
times = ["noise.csv"]
[internal_migration]
model = "given"
values = 0.05
"""
pytestmark = pytest.mark.filterwarnings("ignore::popproj.ForecastWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table(100, region=REGIONS, sex=SEXES, age=FIVE_YEAR, year=[2020]).write_csv("population.csv")
    factor(0.02, age=FIVE_YEAR).write_csv("mortality.csv")
    uncertain(1, 5).write_csv("noise.csv")
    (tmp_path / "p.toml").write_text(CONFIG)
    return tmp_path


def forecast(line):
    done = CliRunner().invoke(app, ["forecast", *line.split()], catch_exceptions=False)
    assert (done.exit_code, done.stdout) == (0, "")
    return done.stderr


def test_parquet_has_pythons_frame_and_carries_its_record(folder):
    options = "--years 2021-2022 --trajectories 2-5 --ages single --measure probability"
    forecast(f"p.toml mortality {options} --out new/q.parquet")
    expected = popproj.forecast(
        "mortality",
        "p.toml",
        years=[2021, 2022],
        trajectories=range(2, 6),
        ages="single",
        measure="probability",
    )
    assert pl.read_parquet("new/q.parquet").equals(expected)
    record = json.loads((folder / "new/q.parquet.json").read_text())
    assert (record["format_version"], record["measure"]) == (1, "probability")
    inside = json.loads(pl.read_parquet_metadata("new/q.parquet")["popproj"])
    assert inside | {"files": ["q.parquet"]} == record


def test_csv_has_every_digit_and_keeps_labels_from_running(folder):
    said = forecast("p.toml mortality --out m.csv")
    found = pl.read_csv("m.csv", schema_overrides={"region": pl.String})
    expected = popproj.forecast("mortality", "p.toml")
    escaped = expected.with_columns(pl.col("region").replace("=1+1", "'=1+1"))
    assert_frame_equal(found, escaped, check_dtypes=False, check_exact=True)
    assert "formulas" in said
    assert "formulas" in json.loads((folder / "m.csv.json").read_text())["warnings"][-1]


def test_an_exposure_gives_counts():
    table(50, region=REGIONS, sex=SEXES, age=FIVE_YEAR).write_csv("future.csv")
    forecast("p.toml mortality --exposure future.csv --set mortality.times=[] --out d.parquet")
    assert pl.read_parquet("d.parquet")["value"].to_numpy() == pytest.approx(1)


def test_factors_replace_the_earlier_ones_together(folder):
    (folder / "m-factor-9.parquet").write_text("An earlier forecast's")
    (folder / "m-factor-notes.parquet").write_text("The user's")
    line = "p.toml internal_migration --factors --out m.parquet"
    with pytest.raises(popproj.InputError, match="--overwrite"):
        forecast(line)
    forecast(f"{line} --overwrite")
    names = json.loads((folder / "m.parquet.json").read_text())["files"]
    assert {path.name for path in folder.glob("m-*")} == {*names, "m-factor-notes.parquet"}
    factors = popproj.fit_component("internal_migration", "p.toml").factors()
    assert all(pl.read_parquet(n).equals(each) for n, each in zip(names, factors, strict=True))


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("mortality --out m.csv", "it needs a component, and a configuration or tables"),
        ("p.toml mortality --out m.xlsx", "m.xlsx is not Parquet or CSV"),
        ("p.toml mortality --out m.csv --years 2030-2020", "'2030-2020' is not valid"),
        ("p.toml mortality --out m.csv --factors --chance", "Leave out --measure"),
        ("mortality --data deaths --years 2020 --out m.csv", "'deaths' is not NAME=FILE"),
        ("mortality --data deaths=d.csv --out m.csv", "--years: there are none"),
        ("p.toml mortality --out population.csv", "--overwrite"),
        ("p.toml mortality --out population.csv --overwrite", "would replace an input"),
        ("p.toml mortality --out noise.csv --overwrite", "would replace an input"),
    ],
)
def test_a_wrong_command_is_refused_and_changes_nothing(folder, line, fault):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(popproj.InputError, match=fault):
        forecast(line)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.slow
def test_tables_need_no_configuration_and_a_poor_fit_says_so_everywhere(folder):
    cells = {"region": "ABC", "age": ["0-19", "20-39", "40+"], "year": range(2012, 2020)}
    table(1e5, **cells).write_csv("people.csv")
    table(1000, **cells).write_csv("left.csv")
    line = """forecast emigration --data emigration=left.csv --data exposure=people.csv
              --model bryant_nissen --years 2020-2024 --trajectories 40 --out e.parquet
              --set workers=0 --set sampling.chains=2 --set sampling.max_draws=20"""
    done = command(*line.split())
    assert (done.returncode, done.stdout, "NOT CONVERGED" in done.stderr) == (0, "", True)
    assert pl.read_parquet("e.parquet")["value"].median() == pytest.approx(0.01, rel=0.05)
    record = json.loads((folder / "e.parquet.json").read_text())
    assert any(warning.startswith("NOT CONVERGED") for warning in record["warnings"])
    assert "sd_cell" in [row["parameter"] for row in record["diagnostics"]]
