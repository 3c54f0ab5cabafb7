"""Our forecasts in bayesPop's and propop's files, and other people's assumptions in ours."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import SEXES, SINGLE, configuration, factor, given, problems_of, project, scalar, table


def country(step=1, level=1.0, **sections):
    def draws(median, seed):
        values = level * median * np.random.default_rng(seed).lognormal(0, 0.15, 12)
        return pl.DataFrame({"trajectory": range(1, 13), "value": values})

    by_age = factor(lambda age: 5e-5 * 1.09 ** int(age.rstrip("+")), age=SINGLE)
    regional = factor(lambda region: 1 + 0.2 * (region == "B"), region="AB")
    return configuration(
        projection={"trajectories": 12, "end_year": 2030, "step": step, "chunk_size": 5},
        fertility=given(draws(1.8, 0), times=[regional]),
        mortality=given(by_age, times=[draws(1, 1), regional]),
        immigration=given(factor(5, region="AB", sex=SEXES, age=SINGLE), kind="count"),
        emigration=given(0.004),
        internal_migration=given(factor(lambda origin: 0.01 + 0.02 * (origin == "A"), origin="AB")),
        **sections,
    )


def drivers(folder):
    names = {"tfr": "tfr.csv", "e0_female": "e0F.csv", "e0_male": "e0M.csv"}
    return {key: folder / name for key, name in (names | {"locations": "locations.txt"}).items()}


@pytest.mark.parametrize("step", [1, 5])
def test_what_is_written_for_bayespop_comes_back_as_drivers(tmp_path, step):
    popproj.hand_over(country(step), "bayespop", tmp_path)
    query = """SELECT value FROM indicators WHERE indicator IN ('tfr', 'e0_female', 'e0_male')
               ORDER BY indicator, trajectory, year, region"""
    first = popproj.run(country(step), tmp_path / "first").sql(query)
    driven = country(step, level=1.4, drivers=drivers(tmp_path))
    second = popproj.run(driven, tmp_path / "second").sql(query)
    assert first.height == 3 * 12 * 2 * 10 // step
    np.testing.assert_allclose(second["value"], first["value"], atol=1e-5)


def test_bayespops_files_have_its_layout_and_our_net_migration(tmp_path):
    popproj.hand_over(country(5), "bayespop", tmp_path)
    people = pl.read_csv(tmp_path / "popF.txt", separator="\t")
    assert people.columns == ["reg_code", "name", "age", "2020"]
    assert people["age"][[0, -1]].to_list() == ["0-4", "100+"]
    shares = pl.read_csv(tmp_path / "pasfr.txt", separator="\t")
    assert shares["2025-2030"].sum() == pytest.approx(200)
    net = pl.concat(pl.read_csv(tmp_path / f"mig{sex}traj.csv") for sex in "FM")
    expected = """SELECT sum(immigration - emigration + internal_in - internal_out) FROM accounts
                  WHERE trajectory = 7 AND year = 2025 AND region = 'B'"""
    assert net.filter(Trajectory=7, Year=2028, LocID=10_002)["Migration"].sum() == pytest.approx(
        scalar(popproj.run(country(5), tmp_path / "run"), expected)
    )


def test_a_national_driver_is_met_and_too_few_trajectories_are_refused(tmp_path):
    paths = table(lambda Trajectory, **_: 1 + Trajectory / 10, "TF",  # noqa: N803
                  LocID=[528], Year=[2018, 2023, 2028, 2033], Trajectory=range(1, 13))  # fmt: skip
    results = popproj.run(country(drivers={"tfr": paths}), tmp_path)
    misses = "SELECT max(abs(value - 1 - trajectory / 10)) FROM national_indicators"
    assert scalar(results, f"{misses} WHERE indicator = 'tfr'") < 1e-4
    [problem] = problems_of(country(drivers={"tfr": paths.filter(pl.col("Trajectory") < 6)}))
    assert "trajectories = 5" in problem.remedy


def test_propops_bookkeeping_on_our_tables_gives_our_mean(tmp_path):
    popproj.hand_over(country(), "propop", tmp_path)
    people = pl.read_csv(tmp_path / "population.csv")["n"].to_numpy().reshape(2, 2, 101)
    for frame in pl.read_csv(tmp_path / "parameters.csv").partition_by("year"):
        columns = {name: frame[name].to_numpy().reshape(2, 2, 101) for name in frame.columns}
        kept, gained = (
            1 - columns["mor"] - columns["emi_int"],
            columns["imm_int_n"] + columns["mig_sub"],
        )
        opening = np.concatenate([0 * people[..., :1], people[..., :-1]], axis=-1)
        opening[..., -1] += people[..., -1]
        births = (columns["birthrate"] * (opening + opening * kept + gained) / 2).sum(axis=(1, 2))
        opening[..., 0] = np.outer(births, [1, 1.05]) / 2.05
        people = opening * kept + gained
    expected = popproj.run(country(), tmp_path / "run").sql(
        "SELECT avg(count) FROM population WHERE year = 2030 GROUP BY region, sex, age "
        "ORDER BY region, sex, age"
    )
    np.testing.assert_allclose(people.ravel(), expected.to_series(), rtol=1e-4)


def survivors(results, age):
    return scalar(results, f"SELECT avg(count) FROM population WHERE year = 2021 AND age = {age}")


def test_a_probability_is_the_share_who_go(tmp_path):
    results = project(tmp_path, mortality=given(0.2, kind="probability"))
    assert survivors(results, 50) == pytest.approx(800)


def test_a_cohort_meets_the_probabilities_of_both_its_ages_at_the_event(tmp_path):
    chances = factor(lambda age: 0.001 * int(age.rstrip("+")), age=SINGLE)
    results = project(tmp_path, emigration=given(chances, kind="probability"))
    assert 1000 - survivors(results, 41) == pytest.approx(40.5, abs=0.01)


@pytest.mark.parametrize(("age_at", "label"), [("start", "40"), ("end", "41")])
@pytest.mark.parametrize(
    ("component", "kind", "value", "change"),
    [
        ("mortality", "probability", 0.3, -300),
        ("emigration", "rate", np.log(2), -500),
        ("emigration", "count", 250, -250),
        ("immigration", "count", 250, 250),
        ("internal_migration", "count", 250, -250),
    ],
)
def test_a_cohorts_own_value_reaches_it_alone(
    tmp_path, age_at, label, component, kind, value, change
):
    places = {"region": "AB"}
    if component == "internal_migration":
        places = {"origin": "AB", "destination": "AB"}

    def spike(age, origin="A", **_):
        return value * (age == label and origin == "A")

    values = factor(spike, **places, sex=SEXES, age=SINGLE)
    results = project(tmp_path, **{component: given(values, kind=kind, age_at=age_at)})
    query = """SELECT count - 1000 FROM population WHERE year = 2021 AND region = 'A'
               AND sex = 'male' AND age BETWEEN 40 AND 42 ORDER BY age"""
    assert results.sql(query).to_series().to_list() == pytest.approx([0, change, 0], abs=1e-4)


@pytest.mark.parametrize("age_at", ["start", "end"])
def test_every_immigrant_given_by_cohort_arrives(tmp_path, age_at):
    arrivals = factor(lambda age, **_: 1 + len(age) ** 2, region="AB", sex=SEXES, age=SINGLE)
    results = project(tmp_path, immigration=given(arrivals, kind="count", age_at=age_at))
    assert scalar(results, "SELECT sum(immigration) FROM accounts") == pytest.approx(
        arrivals["value"].sum()
    )
    assert survivors(results, 0) == pytest.approx(2 * (age_at == "end"))


def test_the_newborn_meet_their_probability_by_age_at_the_end(tmp_path):
    chances = factor(lambda age: 0.1 * (age == "0"), age=SINGLE)
    mortality = given(chances, kind="probability", age_at="end")
    results = project(tmp_path, fertility=given(2), mortality=mortality)
    assert scalar(results, "SELECT sum(deaths) / sum(births) FROM accounts") == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("component", "column"),
    [
        ("fertility", "births"),
        ("mortality", "deaths"),
        ("emigration", "emigration"),
        ("internal_migration", "internal_out"),
    ],
)
def test_given_counts_are_the_events(tmp_path, component, column):
    places = {"region": "AB"}
    if component == "internal_migration":
        places = {"origin": "AB", "destination": "AB"}
    results = project(tmp_path, **{component: given(factor(900, **places), kind="count")})
    totals = results.sql(f"SELECT sum({column}) FROM accounts GROUP BY region").to_series()
    assert totals.to_list() == pytest.approx([900, 900])


def test_more_leavers_than_people_are_refused(tmp_path):
    with pytest.raises(popproj.InputError, match="too few people"):
        project(tmp_path, emigration=given(factor(1e6, region="AB"), kind="count"))
