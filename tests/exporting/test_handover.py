"""Forecasts in bayesPop's and propop's files. These tests need no R."""

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import popproj
from helpers import SEXES, SINGLE, factor, given, table
from odd_countries import (
    ODD_COUNTRIES,
    ODD_NAMES,
    build_country,
    build_falling_mortality,
    build_given_counts,
    build_wide_fertility,
)
from popproj.cli.result_commands import app
from small_runs import two_regions, uncertain

pytestmark = pytest.mark.slow


def read(path):
    separator = "," if path.suffix == ".csv" else "\t"
    return pl.read_csv(path, separator=separator, infer_schema_length=None)


def project_mean(config, folder, year):
    """Our mean population, [region, sex, age]."""
    counts = popproj.run(config, folder).sql(
        f"SELECT avg(count) FROM population WHERE year = {year} GROUP BY region, sex, age "
        "ORDER BY region, sex, age"
    )
    return counts.to_series().to_numpy().reshape(2, 2, -1)


def test_five_year_files_have_bayespops_layout_and_keep_all_of_fertility(tmp_path):
    config = build_country(projection={"step": 5}, fertility=build_wide_fertility())
    [warning] = popproj.hand_over(config, "bayespop", tmp_path)
    assert "mothers aged 15 to 49 only, so 30.0% of fertility is moved" in warning
    people = read(tmp_path / "popF.txt")
    assert people.columns == ["reg_code", "name", "age", "2020"]
    assert people["age"][[0, -1]].to_list() == ["0-4", "100+"]
    shares = read(tmp_path / "pasfr.txt").filter(name="A")
    assert shares["age"].to_list() == [f"{age}-{age + 4}" for age in range(15, 50, 5)]
    assert shares["2025-2030"].to_list() == pytest.approx([20, 10, 10, 10, 10, 10, 30])
    script = (tmp_path / "run.R").read_text()
    assert "library(bayesPop)" in script
    assert "replace.output = TRUE" in script


def test_net_migration_is_what_migrants_and_their_children_add_by_the_end_of_a_step(tmp_path):
    women = factor(lambda sex, **_: 100 * (sex == "female"), region="AB", sex=SEXES, age=["20-24"])
    closed = {"projection": {"step": 5}, "emigration": None, "internal_migration": None}
    closed["fertility"] = given(factor(0.1, age=["20-24", "25-29", "30-34"]))
    config = build_country(**closed, immigration=given(women, kind="count"))
    popproj.hand_over(config, "bayespop", tmp_path)
    gain = project_mean(config, tmp_path / "open", 2025) - project_mean(
        build_country(**closed, immigration=None), tmp_path / "closed", 2025
    )
    assert (gain[..., 0] > 20).all()
    for sex, letter in enumerate("FM"):
        first = read(tmp_path / f"mig{letter}traj.csv").filter(Year=2023)
        means = first.group_by("LocID", "Age", maintain_order=True).agg(pl.mean("Migration"))
        np.testing.assert_allclose(means["Migration"], gain[:, sex].ravel(), atol=1e-5)


def test_births_that_one_age_pattern_cannot_give_are_made_up_at_age_0(tmp_path):
    config = build_country(
        fertility=build_wide_fertility(), immigration=None, emigration=None, internal_migration=None
    )
    popproj.hand_over(config, "bayespop", tmp_path)
    net = read(tmp_path / "migFtraj.csv").filter(Year=2020, LocID=10_001)
    assert net.filter(pl.col("Age") > 0)["Migration"].abs().max() < 1e-5
    # Older cohorts are smaller, and fertility is later in each further trajectory.
    earliest, _, latest = net.filter(Age=0)["Migration"]
    assert earliest > 1
    assert latest < -1


def test_the_pattern_of_fertility_comes_from_rates_where_births_are_given(tmp_path):
    config = build_country(projection={"step": 5}, fertility=build_given_counts(), immigration=None)
    popproj.hand_over(config, "bayespop", tmp_path)
    shares = read(tmp_path / "pasfr.txt").filter(name="A")["2020-2025"]
    # Each group has the same births, and older ones have fewer women.
    assert shares[1] + 0.5 < shares[2] < shares[3] - 0.5


def test_uncertain_mortality_gets_a_past_with_a_trend_and_certain_mortality_is_fixed(tmp_path):
    popproj.hand_over(build_country(), "bayespop", tmp_path)
    rates = read(tmp_path / "mxF.txt")
    assert (rates["2017"] > rates["2019"]).all()
    assert "fixed.mx = FALSE" in (tmp_path / "run.R").read_text()
    config = build_country(mortality=build_falling_mortality())
    popproj.hand_over(config, "bayespop", tmp_path, overwrite=True)
    assert "fixed.mx = TRUE" in (tmp_path / "run.R").read_text()


@pytest.mark.parametrize(("stock_date", "present"), [("01-01", 2019), ("12-31", 2020)])
def test_annual_steps_are_dated_by_their_calendar_year(tmp_path, stock_date, present):
    config = build_country(projection={"stock_date": stock_date, "end_year": 2022})
    for system in ("bayespop", "propop"):
        popproj.hand_over(config, system, tmp_path / system)
        script = (tmp_path / system / "run.R").read_text()
        assert f"of {present} is popproj's of 2020-{stock_date}" in script
    assert read(tmp_path / "bayespop/popF.txt").columns[-1] == str(present)
    assert {*read(tmp_path / "bayespop/tfr.csv")["Year"]} == {present + 1, present + 2}
    assert {*read(tmp_path / "propop/population.csv")["year"]} == {present}
    assert {*read(tmp_path / "propop/parameters.csv")["year"]} == {present + 1, present + 2}


def test_names_stay_text_and_out_of_the_script(tmp_path):
    config = build_country(ODD_NAMES, projection={"end_year": 2022, "trajectories": 1})
    for system, file, column in (
        ("bayespop", "popF.txt", "name"),
        ("propop", "population.csv", "spatial_unit"),
    ):
        popproj.hand_over(config, system, tmp_path / system)
        assert {*read(tmp_path / system / file)[column]} == {*ODD_NAMES}
        assert "Cape" not in (tmp_path / system / "run.R").read_text()


def project_as_propop(folder):
    """propop's bookkeeping, with its own ages of mothers and sex ratio."""
    people = read(folder / "population.csv")["n"].to_numpy().reshape(2, 2, 101)
    at_risk = np.array([2 / 3, *[1 / 2] * 100])
    for frame in read(folder / "parameters.csv").partition_by("year"):
        columns = {name: frame[name].to_numpy().reshape(2, 2, 101) for name in frame.columns}

        def survive(opening, columns=columns):
            net = columns["imm_int_n"] + columns["imm_nat_n"] - opening * columns["emi_int"]
            return opening + net - columns["mor"] * (opening + at_risk * net)

        opening = np.concatenate([0 * people[..., :1], people[..., :-1]], axis=-1)
        opening[..., -1] += people[..., -1]
        births = (columns["birthrate"] * (opening + survive(opening)) / 2)[:, 0, 16:51].sum(axis=-1)
        opening[..., 0] = np.outer(births, [100, 105]) / 205
        people = survive(opening)
    return people


def build_empty_region():
    """All of the second region's people arrive during the projection, and many leave again."""
    config = build_country(emigration=given(0.3))
    people = config["data"]["population"]
    config["data"]["population"] = people.with_columns(pl.col("count") * (pl.col("region") == "A"))
    return config


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (two_regions, None),
        (build_empty_region, None),
        (lambda: build_country(**ODD_COUNTRIES["young and old mothers"]()), "aged 16 to 50 only"),
        (lambda: build_country(projection={"sex_ratio_at_birth": 1.18}), "we have 45.87%"),
    ],
)
def test_propops_bookkeeping_on_our_tables_gives_our_mean(tmp_path, build, words):
    warnings = popproj.hand_over(build(), "propop", tmp_path)
    assert [words in warning for warning in warnings] == [True] * bool(words)
    assert "subregional" not in (tmp_path / "run.R").read_text()
    assert read(tmp_path / "parameters.csv")["emi_int"].max() <= 1
    expected = project_mean(build(), tmp_path / "run", 2030)
    np.testing.assert_allclose(project_as_propop(tmp_path), expected, rtol=1e-6)


def build_only_girls():
    config = build_country(fertility=build_wide_fertility(), immigration=None)
    config["data"]["population"] = table(
        lambda age, **_: 100 * (age == "12"), region="AB", sex=SEXES, age=SINGLE, year=[2020]
    )
    return config


@pytest.mark.parametrize(
    ("system", "build", "words"),
    [
        ("bayespop", lambda: build_country(projection={"end_year": 2021}), "end_year to 2022"),
        ("bayespop", lambda: build_country(mortality=given(0)), "death rate of 0 at age 0"),
        ("bayespop", lambda: build_country(mortality=given(1.5)), "at age 90"),
        (
            "bayespop",
            lambda: build_country(mortality=build_falling_mortality() | {"times": [uncertain(1)]}),
            "death rate of 0 at age 7",
        ),
        ("propop", build_only_girls, "no women aged 16"),
    ],
)
def test_what_the_system_cannot_run_is_refused_and_leaves_no_file(tmp_path, system, build, words):
    with pytest.raises(popproj.InputError, match=words):
        popproj.hand_over(build(), system, tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_settings_and_scenarios_that_are_set_aside_are_named(tmp_path):
    low = {"changes": [{"component": "fertility", "scale": 0.9}]}
    config = build_country(scenarios={"low": low})
    overrides = {"step": 1, "projection.step": 5, "projection.chance": True}
    warnings = "\n".join(popproj.hand_over(config, "propop", tmp_path, overrides=overrides))
    assert "needs step = 1, which the export uses in place of 5" in warnings
    assert "needs chance = false" in warnings
    assert "not 'low'" in warnings
    assert read(tmp_path / "parameters.csv")["year"].n_unique() == 10


def test_the_command_takes_settings_for_other_systems_alone(tmp_path):
    table(100, region="AB", sex=SEXES, age=SINGLE, year=[2020]).write_csv(tmp_path / "people.csv")
    (tmp_path / "projection.toml").write_text(
        "projection = { base_year = 2020, end_year = 2022, trajectories = 1, workers = 0 }\n"
        'data.population = "people.csv"\n'
        'fertility = { model = "given", values = 1.8 }\n'
        'mortality = { model = "given", values = 0.02 }\n'
    )

    def export(source, *options):
        arguments = ["export", str(source), "--set", "fertility.values=1.2", *options]
        CliRunner().invoke(app, arguments, catch_exceptions=False)

    export(tmp_path / "projection.toml", "--format", "bayespop")
    assert read(tmp_path / "bayespop/tfr.csv")["TF"].to_list() == pytest.approx([1.2] * 4)
    with pytest.raises(popproj.InputError, match="no setting can change it"):
        export(tmp_path)
