"""Tables of dwellings: their errors and warnings, and what is learnt from their past."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import FIVE_YEAR, SEXES, problems_of, table
from housing_country import PEOPLE, dwellings, still_country, town_plan
from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs
from popproj.workflow.preparation import PreparedProjection
from popproj.workflow.variants import PreparedRun


def prepare(config):
    return PreparedProjection.of(load_inputs(load_config(config), project=True))


@pytest.mark.parametrize(
    ("rows", "words", "row"),
    [
        ("Twon,2020,15000", "'Twon' is not in the population. The nearest match is 'Town'", 2),
        ("Town,2020,15000\nTown,2025,-5", "-5", 3),
        ("Town,2020,15000\nTown,2020,15100", "2020", 3),
        ("Town,2021,15000", "start after the base date of 2020", 2),
        ("Town,2018,15000", "end before the base date of 2020", 2),
        ("Town,2020,15\nTown,2025,16", "15 dwellings for 36,000 people", 2),
        ("Town,2020,0\nTown,2025,16000", "0 dwellings for 36,000 people", 2),
        ("City,2020,150000\nTown,2020,", "every count of the region is blank", 3),
    ],
)
def test_a_bad_table_is_refused_with_its_file_and_row(tmp_path, rows, words, row):
    (path := tmp_path / "plan.csv").write_text(f"region,year,count\n{rows}\n")
    [problem] = problems_of(still_country(path))
    assert "plan.csv" in problem.source
    assert words in str(problem)
    assert row in problem.rows


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (still_country(town_plan(1), {"Town": 36_000}), "no other region"),
        (still_country(town_plan(1), housing={"keep_national_total": False}), "nobody crosses"),
        (still_country(town_plan(1), projection={"formula": "rogers"}), "Rogers"),
        (still_country(town_plan(1), PEOPLE | {"Town": 0}), "dwellings of a similar region"),
        (still_country(None) | {"housing": {"delivery": 0.8}}, "but no dwellings"),
        (still_country(town_plan(1), housing={"delivery": 80}), "delivery = 80"),
    ],
)
def test_settings_that_cannot_work_are_refused(config, words):
    assert words in str(problems_of(config)[0])


def test_a_scenario_without_migration_leaves_the_dwellings_out():
    scenarios = {"closed": {"zero_migration": True}}
    config = still_country(town_plan(1000), housing={"delivery": 0.8}, scenarios=scenarios)
    parts = PreparedRun.of(load_config(config)).parts
    assert [bool(part.steering.housing) for part in parts] == [True, False]


def test_a_country_without_migration_is_refused():
    config = still_country(town_plan(1000))
    del config["internal_migration"]
    assert "this projection has none" in problems_of(config)[0].fault


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ({2020: 15_000, 2025: 200}, "from 15,000 to 200 in 2025 (row 2)"),
        ({2020: 15_000, 2205: 16_000}, "185 years after"),
        ({2020: 15_000, 2022: None, 2025: 16_000}, "1 counts are blank"),
        ({2020: 50_000, 2025: 51_000}, "unusual in 'Town' (0.72)"),
        ({2020: 15_000}, "follows the trend"),
        ({2020: 15_000, 2025: 16_000}, "no count before 2020"),
    ],
)
def test_a_doubtful_table_gives_a_warning(counts, words):
    warnings = popproj.check(still_country(dwellings(Town=counts))).warnings
    assert any(words in warning for warning in warnings), warnings


def test_a_whole_table_gives_no_warning_and_its_gaps_are_straight_lines():
    prepared = prepare(still_country(dwellings(Town={2011: 14_000, 2021: 15_000, 2025: 17_000})))
    assert [warning for warning in prepared.log.warnings if "dwellings" in warning] == []
    plans = prepared.steering.housing.plans
    assert plans.opening + plans.added[:, 0] == pytest.approx(np.arange(15_000, 17_001, 500))
    assert plans.extrapolated[:, 0] == pytest.approx(np.arange(15_000, 15_401, 100))


@pytest.mark.parametrize(("name", "regions"), [("City", 3), ("Total", 2)])
def test_a_sum_of_other_rows_is_set_aside_unless_it_is_a_region(name, regions):
    paces = {"Town": (15_000, 13), "Rest": (75_000, 7), name: (90_000, 20)}
    counts = {
        region: {2005 + year: first + pace * year for year in range(21)}
        for region, (first, pace) in paces.items()
    }
    assert (
        len(prepare(still_country(dwellings(**counts))).steering.housing.plans.indices) == regions
    )


def test_past_dwellings_follow_the_concordance():
    links = pl.DataFrame({"region": ["East", "West"], "new_region": "Town"})
    plan = dwellings(East={2020: 5000, 2025: 5500}, West={2020: 10_000, 2025: 10_100})
    plans = prepare(
        still_country(plan) | {"regions": {"concordance": links}}
    ).steering.housing.plans
    assert (plans.opening, plans.added[-1]) == (15_000, 600)


def fit_occupancy(logs, years):
    """Fit regions of steady people, whose log people per dwelling are [year, region]."""
    names = [f"R{index:02}" for index in range(logs.shape[1])]
    counts = 15_000 * np.exp(-logs)
    plan = dwellings(
        **{n: dict(zip(years, c, strict=True)) for n, c in zip(names, counts.T, strict=True)}
    )
    config = still_country(plan, dict.fromkeys(names, 36_000), {"occupancy_sd": None})
    config["data"]["population"] = table(1000, region=names, sex=SEXES, age=FIVE_YEAR, year=years)
    return prepare(config).steering.housing.model


@pytest.mark.parametrize("interval", [1, 5])
def test_the_spread_of_occupancy_is_recovered(interval):
    rng, changes = np.random.default_rng(0), np.zeros((30, 100))
    for year in range(1, len(changes)):
        changes[year] = 0.7 * changes[year - 1] + rng.normal(0, 0.012 * 0.51**0.5, 100)
    model = fit_occupancy(changes[-11:].cumsum(axis=0)[::interval], range(2010, 2021, interval))
    assert model.sds.mean() == pytest.approx(0.012, rel=0.15)


@pytest.mark.parametrize(("slope", "expected"), [(-0.02, -0.02), (-0.001, 0), (0.02, 0)])
def test_only_a_clear_fall_in_occupancy_goes_on(slope, expected):
    logs = slope * np.array([[-10.0] * 3, [0] * 3])
    assert fit_occupancy(logs, [2010, 2020]).falls == pytest.approx(expected, rel=0.1, abs=1e-4)
