"""Control totals for areas at several levels, of people and of every kind of event."""

import numpy as np
import polars as pl
import pytest

import popproj
from five_regions import MEMBERS, REGIONS, configure, tabulate, take_steps
from helpers import SEXES, SINGLE, configuration, factor, given, problems_of, scalar, table
from popproj.engine.cohorts import EVENTS, by_cohort, one_group_older
from small_runs import BALANCE

pytestmark = pytest.mark.slow
MODES = pytest.mark.parametrize(("chance", "step"), [(False, 1), (True, 1), (False, 5), (True, 5)])
# Each level cuts across the other two.
LEVELS = [(["All regions"], ["sex", "age"]), (["North", "South"], ["sex"]), (["A", "C", "E"], [])]
SIGNS = {"deaths": -1, "internal_in": 1, "internal_out": -1, "immigration": 1, "emigration": -1}


def other_future(folder, step):
    """Whole counts from other rates, so that totals taken from them agree with each other."""
    changes = [
        {"component": "fertility", "scale": 1.3, "regions": ["A", "E"]},
        {"component": "mortality", "scale": 0.7, "sex": "male"},
        {"component": "immigration", "scale": 2.0, "regions": ["C"]},
        {"component": "emigration", "scale": 0.6, "ages": "20-39"},
        {"component": "internal_migration", "scale": 1.5, "destinations": ["A"]},
    ]
    options = {"projection": {"seed": 9}, "scenarios": {"baseline": {"changes": changes}}}
    return take_steps(configure(True, step, **options), folder)


def assert_cohorts_balance(steps):
    for step in steps:
        account = step.account
        people = one_group_older(step.start)
        people[..., 0] = account.births
        people += sum(sign * by_cohort(account.by_age[name]) for name, sign in SIGNS.items())
        gaps = (account.population - people).sum(axis=-1)
        np.testing.assert_allclose(gaps, account.adjustment, atol=1e-6)
        np.testing.assert_allclose(account.flows.sum(axis=1), account.internal_in.sum(axis=2))
        np.testing.assert_allclose(account.flows.sum(axis=2), account.internal_out.sum(axis=2))
        assert min(part.min() for part in (account.population, *account.by_age.values())) >= 0
        assert not account.flows.trace(axis1=1, axis2=2).any()
        assert account.flows.min() >= 0
        if step.context.has_whole_people:
            assert not (account.population % 1).any()


@MODES
def test_people_and_all_events_meet_three_levels_at_once(tmp_path, chance, step):
    other, names = other_future(tmp_path, step), ("population", *EVENTS)
    control = {name: [tabulate(other, name, *level) for level in LEVELS] for name in names}
    steps = take_steps(configure(chance, step, control=control), tmp_path)
    for name in names:
        for level, wanted in zip(LEVELS, control[name], strict=True):
            found = tabulate(steps, name, *level)["count"]
            tolerance = 0 if chance else 1e-7
            np.testing.assert_allclose(
                found, wanted["count"], tolerance, 100 * tolerance, err_msg=name
            )
    assert_cohorts_balance(steps)


@MODES
def test_a_control_equal_to_the_free_run_changes_nothing(tmp_path, chance, step):
    free = take_steps(configure(chance, step), tmp_path)
    control = {name: [tabulate(free, name, *level) for level in LEVELS] for name in EVENTS}
    control["population"] = tabulate(free, "population", list(MEMBERS), ["sex", "age"])
    steps = take_steps(configure(chance, step, control=control), tmp_path)
    for controlled, before in zip(steps, free, strict=True):
        for found, wanted in zip(controlled.account[:-1], before.account[:-1], strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-8)


def test_a_trajectory_is_the_same_in_any_chunk(tmp_path):
    other = other_future(tmp_path, 1)
    names = ("population", "deaths", "internal_in")
    control = {name: [tabulate(other, name, *level) for level in LEVELS] for name in names}
    for chance in (False, True):
        config = configure(chance, control=control)
        together, alone = (
            take_steps(config, tmp_path, part) for part in (range(1, 5), range(3, 4))
        )
        assert (together[-1].account.population[2] == alone[-1].account.population[0]).all()


def test_unlisted_regions_are_free_and_the_rest_of_an_area_makes_up_its_total(tmp_path):
    [free] = take_steps(configure(steps=1), tmp_path)
    totals = pl.DataFrame({"year": 2021, "region": ["North", "A"], "count": [220_000, 130_000]})
    [step] = take_steps(configure(steps=1, control={"population": totals}), tmp_path)
    before, after = free.account.population, step.account.population
    sizes = before.sum(axis=(2, 3), keepdims=True)
    np.testing.assert_allclose(after[:, 0], before[:, 0] * 130_000 / sizes[:, 0])
    rest = sizes[:, 1:3].sum(axis=1, keepdims=True)
    np.testing.assert_allclose(after[:, 1:3], before[:, 1:3] * 90_000 / rest)
    np.testing.assert_array_equal(after[:, 3:], before[:, 3:])


def test_one_table_may_have_ages_for_some_areas_and_totals_for_others(tmp_path):
    (tmp_path / "totals.csv").write_text(
        "region,sex,age,year,count\nTotal,female,0-39,2021,70000\nTotal,female,40+,2021,65000\n"
        "Total,male,0-39,2021,71000\nTotal,male,40+,2021,64000\nSouth,,,2021,70000\n"
        "E,total,total,2021,3000\n"
    )
    config = configure(True, steps=1, control={"population": tmp_path / "totals.csv"})
    results = popproj.run(config, tmp_path / "out")
    for arguments, count in {
        "of_sex := 'male', from_age := 40": 64_000,
        "in_area := 'South'": 70_000,
        "in_area := 'E'": 3000,
    }.items():
        found = results.sql(f"SELECT people FROM people({arguments}) WHERE year = 2021")
        assert found["people"].to_list() == [count] * 5
    assert scalar(results, BALANCE) == 0


def test_an_area_that_holds_part_of_a_region_counts_that_part(tmp_path):
    hierarchy = pl.DataFrame({"region": [*"ABB"], "board": [*"XXY"], "weight": [1.0, 0.25, 0.75]})
    totals = pl.DataFrame({"year": 2021, "region": ["X", "Y"], "count": [160_000, 30_000]})
    config = configure(steps=1, results={"hierarchy": hierarchy}, control={"population": totals})
    [step] = take_steps(config, tmp_path)
    sizes = step.account.population.sum(axis=(2, 3))[:, :2]
    np.testing.assert_allclose(sizes, [[150_000, 40_000]] * 5)


def test_whole_events_are_shared_among_regions_without_bias(tmp_path):
    people = table(
        lambda region, **_: 100 * (1 + 8 * (region == "A")),
        region="AB",
        sex=SEXES,
        age=["0+"],
        year=[2020],
    )
    config = configuration(
        people,
        projection={"chance": True, "trajectories": 400},
        mortality=given(0.01),
        control={"deaths": table(30, year=[2020])},
    )
    [step] = take_steps(config, tmp_path, range(1, 401))
    deaths = step.account.deaths.sum(axis=2)
    assert (deaths.sum(axis=1) == 30).all()
    # Given their total, the smaller region's deaths are binomial.
    assert deaths[:, 1].mean() == pytest.approx(3, abs=4 * np.sqrt(2.7 / 400))
    assert deaths[:, 1].var() == pytest.approx(2.7, rel=0.3)


@pytest.mark.parametrize("chance", [False, True])
def test_two_regions_meet_both_ends_of_their_moves(tmp_path, chance):
    moves = table(lambda region, **_: 900 + 2000 * (region == "A"), region="AB", year=[2020])
    config = configuration(
        projection={"chance": chance, "trajectories": 5},
        internal_migration=given(0.01),
        control={
            "internal_out": moves,
            "internal_in": moves.with_columns(pl.col("count").reverse()),
        },
    )
    [step] = take_steps(config, tmp_path)
    np.testing.assert_allclose(step.account.flows, [[[0, 2900], [900, 0]]] * 5, rtol=1e-7)


def test_rogers_s_formula_meets_a_total_of_events(tmp_path):
    config = configure(step=5, steps=1, projection={"formula": "rogers", "max_age": 85})
    [step] = take_steps(config | {"control": {"deaths": table(20_000, year=[2020])}}, tmp_path)
    np.testing.assert_allclose(step.account.deaths.sum(axis=(1, 2)), 20_000, rtol=1e-7)


@pytest.mark.parametrize("chance", [False, True])
def test_regions_add_up_to_an_earlier_run_in_each_trajectory(tmp_path, chance):
    nation = configuration(
        table(1400, region=["Land"], sex=SEXES, age=SINGLE, year=[2020]),
        projection={"chance": chance, "trajectories": 6, "end_year": 2022, "max_age": 80},
        fertility=given(factor(lambda trajectory: 1 + trajectory / 5, trajectory=range(1, 7))),
        mortality=given(0.01),
    )
    national = popproj.run(nation, tmp_path / "nation")
    control = {"population": str(tmp_path / "nation"), "births": national}
    regional = popproj.run(configure(chance, control=control), tmp_path / "regions")
    for query in (
        "SELECT trajectory, year, sex, least(age, 80), sum(count) FROM population",
        "SELECT trajectory, year, sex, sum(births) FROM accounts",
    ):
        query += " WHERE trajectory <= 5 GROUP BY ALL ORDER BY ALL"
        found, wanted = (results.sql(query)[:, -1] for results in (regional, national))
        np.testing.assert_allclose(found, wanted, rtol=0 if chance else 1e-7)
    assert scalar(regional, BALANCE) < 1e-6

    stored = configure(chance, control=regional.configuration["control"])
    popproj.check(stored)
    popproj.run(nation, tmp_path / "nation", overrides={"seed": 2}, overwrite=True)
    assert "has been replaced" in str(problems_of(stored)[0])


def test_an_earlier_run_must_suit_this_one(tmp_path):
    earlier = popproj.run(
        configuration(regions=["P", "Q"], projection={"trajectories": 5}), tmp_path
    )
    for options, words in [
        ({"control": {"population": earlier}}, "'P', 'Q' is neither a region nor an area"),
        ({"control": {"population": {"run": earlier, "scenario": "high"}}}, "no scenario 'high'"),
        ({"control": {"deaths": earlier}, "projection": {"stock_date": "06-30"}}, "its stock date"),
        (
            {"control": {"internal_in": {"run": earlier, "areas": ["All regions"]}}},
            "lack the moves",
        ),
        ({"control": {"population": tmp_path.parent}}, "no results.duckdb"),
    ]:
        assert words in str(problems_of(configure(**options))[0])
    popproj.check(configure(control={"population": {"run": earlier, "areas": ["All regions"]}}))


def totals_of(year=2021, **counts):
    names = [name.replace("_", " ") for name in counts]
    return pl.DataFrame({"year": year, "region": names, "count": list(counts.values())})


BY_SEX = table(40_000, year=[2021], region=["South"], sex=SEXES)
STUDENTS = table(300, region=["D"], sex=SEXES, age=["20"])


@pytest.mark.parametrize(
    ("control", "words"),
    [
        (
            {"population": totals_of(North=1000, A=700, B=400, D=5)},
            "rows 1, 2, 3: the totals of population contradict each other in 2021: "
            "[region 'North'] (1,000) is less than [region 'A'], [region 'B'] (1,100)",
        ),
        (
            {"population": totals_of(All_regions=1001, North=600, South=400)},
            "[region 'North'], [region 'South'] (1,000) is less than [region 'All regions']",
        ),
        (
            {"population": [BY_SEX, totals_of(D=70_000, E=9000)]},
            "[region 'E' in the population frame 2] (79,000) is less than",
        ),
        ({"population": [BY_SEX, totals_of(South=0)]}, "(0) is less than"),
        ({"deaths": totals_of(2020, South=50, E=60)}, "deaths contradict each other in 2020"),
        (
            {"population": totals_of(South=700, E=200), "special_population": STUDENTS},
            "[region 'E'] (200) and the special population that it holds (600)",
        ),
        (
            {
                "internal_in": table(100, year=[2020], region=REGIONS),
                "internal_out": table(90, year=[2020], region=REGIONS),
            },
            "internal_in and internal_out contradict each other in 2020",
        ),
        (
            {
                "population": table(
                    lambda trajectory, region, **_: 100 + (trajectory == 4) * (region == "E"),
                    trajectory=range(1, 6),
                    region=["South", "E"],
                    year=[2021],
                )
            },
            "in 2021, trajectory 4: [region 'South'] (100) is less than [region 'E'] (101)",
        ),
        ({"population": totals_of(Nord=5)}, "row 1: 'Nord' is neither a region nor an area"),
        ({"births": totals_of(2020, A=-1)}, "at least 0"),
    ],
)
def test_check_names_the_cells_that_cannot_be_met(control, words):
    assert words in str(problems_of(configure(control=control))[0])
