"""When a scenario's paths act, in steps of one year and of five."""

import numpy as np
import pytest

import popproj
from helpers import SEXES, SINGLE, configuration, factor, given, project

ARRIVALS = given(factor(1, region="AB", sex=SEXES, age=SINGLE), kind="count")


def by_step(results, figure, scenario="mine"):
    query = f"""SELECT sum({figure}) FROM scenario_accounts WHERE scenario = ?
                GROUP BY year ORDER BY year"""
    return results.sql(query, [scenario]).to_series().to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "annual"),
    [
        ({"scale": 2, "from_year": 2021, "to_year": 2021}, [404, 808] + [404] * 8),
        ({"set": 0, "from_year": 2023, "to_year": 2026}, [404] * 3 + [0] * 4 + [404] * 3),
        ({"set": {2020: 0, 2029: 900}}, range(0, 1000, 100)),
        ({"scale": {2022: 3, 2023: 3}, "to_year": 2023}, [1212] * 4 + [404] * 6),
    ],
)
@pytest.mark.parametrize("step", [1, 5])
def test_a_change_adds_up_to_the_same_by_years_and_by_fives(tmp_path, step, change, annual):
    results = project(
        tmp_path,
        projection={"end_year": 2030, "step": step},
        immigration=ARRIVALS,
        scenarios={"mine": {"changes": [{"component": "immigration", **change}]}},
    )
    expected = np.reshape(annual, (-1, step)).sum(axis=1)
    np.testing.assert_allclose(by_step(results, "immigration"), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("baseline", [404, 700])
def test_bounds_confine_an_experts_path_and_leave_the_baselines_outside(tmp_path, step, baseline):
    scenarios = {
        "mine": {"net_migration": {2023: 5000, 2025: 5000}, "from_year": 2023, "to_year": 2025}
    }
    if baseline != 404:
        scenarios["baseline"] = {"net_migration": {2020: baseline, 2034: baseline}}
    results = project(
        tmp_path,
        projection={"end_year": 2035, "step": step},
        immigration=ARRIVALS,
        scenarios=scenarios,
    )
    annual = [baseline] * 3 + [5000] * 3 + [baseline] * 9
    expected = np.reshape(annual, (-1, step)).sum(axis=1)
    np.testing.assert_allclose(by_step(results, "immigration"), expected, rtol=2e-3)
    assert not any("also acts" in warning for warning in results.warnings)


@pytest.mark.slow
def test_a_five_year_step_meets_the_mean_of_a_path(tmp_path):
    results = project(
        tmp_path,
        projection={"end_year": 2030, "step": 5},
        fertility=given(2),
        scenarios={"baseline": {"tfr": {2020: 1.0, 2030: 2.0}}},
    )
    query = "SELECT value FROM national_indicators WHERE indicator = 'tfr' ORDER BY year"
    assert results.sql(query).to_series().to_list() == pytest.approx([1.2, 1.7], rel=1e-3)


def test_check_prints_each_path_and_warns_of_the_years_outside_it():
    changes = [
        {"component": "fertility", "scale": {2028: 0.8, 2030: 0.8}},
        {"component": "mortality", "scale": {2030: 1, 2032: 1.2}, "to_year": 2033},
    ]
    scenario = {"changes": changes, "net_migration": {2030: 5000, 2031: 5000}}
    report = popproj.check(
        configuration(
            projection={"end_year": 2040}, immigration=ARRIVALS, scenarios={"x": scenario}
        )
    )
    notes, warnings = (
        [text.partition(": ")[2] for text in texts if "[scenarios.x]" in text]
        for texts in (report.notes, report.warnings)
    )
    assert notes[:2] == [
        "the scale of fertility is 0.8 in 2020-2039.",
        "the scale of mortality is 1 in 2020-2030, 1.1 in 2031, 1.2 in 2032-2033, "
        "no change in 2034-2039.",
    ]
    assert "the path in 2020-2029, 5,000 in 2030-2031, at its last" in notes[2]
    assert [text.partition(",")[0] for text in warnings] == [
        "the scale of fertility also acts in 2020-2027 and 2031-2039",
        "the path of net_migration also acts in 2020-2029 and 2032-2039",
    ]
