"""Special populations, in the projection and in the history that models see."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import (
    FIVE_YEAR,
    SEXES,
    SINGLE,
    configuration,
    factor,
    given,
    problems_of,
    project,
    scalar,
    table,
)
from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs
from popproj.plugin import Forecast, Grid, departures
from popproj.workflow.preparation import PreparedProjection
from small_runs import BALANCE

PAST = range(2016, 2020)
STUDENTS = table(1200, region=["Campus"], sex=SEXES, age=["18-20"])


@pytest.mark.parametrize("chance", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_students_do_not_age(tmp_path, chance):
    people = table(
        lambda age, **_: 1000 + 500 * (age in ("19", "20")),
        region="A",
        sex=SEXES,
        age=SINGLE,
        year=[2020],
    )
    students = table(
        lambda year, **_: 1000 if year == 2020 else 1200,
        region="A",
        sex=SEXES,
        age=["19-20"],
        year=[2020, 2023],
    )
    results = project(
        tmp_path,
        population=people,
        projection={"end_year": 2024, "chance": chance},
        control={"special_population": students},
    )
    ages = results.sql(
        "SELECT count FROM population WHERE year = 2024 AND sex = 'male' AND age BETWEEN 18 AND "
        "24 ORDER BY age"
    )
    assert ages.to_series().to_list() == pytest.approx([1000, 1600, 1600, 1000, 1000, 1000, 1000])
    assert results.sql(
        "SELECT year, sum(adjustment) FROM accounts WHERE abs(adjustment) > 1e-9 GROUP BY 1"
    ).rows() == [(2022, pytest.approx(400))]
    assert scalar(results, BALANCE) < 1e-6


def test_students_leave_no_bulge_in_a_grouped_base(tmp_path):
    people = table(
        lambda age, **_: 5000 + 9000 * (age == "20-24"),
        region="A",
        sex=SEXES,
        age=FIVE_YEAR,
        year=[2020],
    )
    students = table(9000, region="A", sex=SEXES, age=["20-21"])
    results = project(tmp_path, population=people, control={"special_population": students})
    query = """SELECT count FROM population
               WHERE year = 2021 AND sex = 'male' AND age BETWEEN 22 AND 27"""
    np.testing.assert_allclose(results.sql(query).to_series(), 1000, rtol=1e-3)


def test_special_people_head_no_households(tmp_path):
    results = project(
        tmp_path,
        regions=["Campus", "Town"],
        control={"special_population": STUDENTS},
        results={"headship": factor(0.5, age=["18+"]), "age_width": 1},
    )
    found = results.sql("SELECT households FROM households WHERE year = 2020 ORDER BY region")
    assert found.to_series().to_list() == pytest.approx([83_000 - 1200, 83_000])


@pytest.mark.slow
@pytest.mark.parametrize("chance", [False, True])
@pytest.mark.parametrize("events", [(), ("births",), ("births", "deaths")])
def test_an_option_lets_special_people_bear_children_and_die(tmp_path, events, chance):
    people = table(
        lambda age, **_: 10**6 * (age == "30"), region="A", sex=SEXES, age=SINGLE, year=[2020]
    )
    special = table(10**6, region="A", sex=SEXES, age=["30"])
    results = project(
        tmp_path,
        population=people,
        projection={"chance": chance},
        fertility=given(factor(0.1, age=["30"])),
        mortality=given(factor(lambda age: 0.2 * (age == "30"), age=SINGLE)),
        control={"special_population": special, "special_events": events},
    )
    births, deaths, replaced = results.sql(
        "SELECT sum(births), sum(deaths), sum(adjustment) FROM accounts"
    ).row(0)
    expected = (1e5 * ("births" in events), 4e5 * ("deaths" in events))
    assert (births, deaths) == pytest.approx(expected, rel=0.02 if chance else 1e-9)
    assert replaced == deaths
    assert (
        scalar(results, "SELECT sum(count) FROM population WHERE year = 2021 AND age = 30") == 2e6
    )
    assert scalar(results, BALANCE) < 1e-6


def test_special_events_need_a_special_population():
    [problem] = problems_of(configuration(control={"special_events": ["births"]}))
    assert "special_population" in str(problem)


def campus(moves, **control):
    """A history that never changes. Each year 400 of each sex go from Town to study for three.

    Besides them, 10 of every cohort move each way.
    """

    def stock(region, age, **_):
        return 1000 + 400 * (age in ("18", "19", "20")) * (1 if region == "Campus" else -1)

    def flow(origin, age, **_):
        return 10 + 400 * ((origin, age) in (("Town", "18"), ("Campus", "21")))

    regions, cells = ["Campus", "Town"], {"sex": SEXES, "age": SINGLE, "year": PAST}
    flows = table(flow, origin=regions, destination=regions, **cells).filter(
        pl.col("origin") != pl.col("destination")
    )
    tables = {"internal_migration": flows}
    if moves == "totals":
        tables = {
            "internal_out": flows.drop("destination").rename({"origin": "region"}),
            "internal_in": flows.drop("origin").rename({"destination": "region"}),
        }
    data = {name: {"path": frame, "age_at": "end"} for name, frame in tables.items()}
    data["births"] = table(50, region=regions, age=SINGLE[15:45], year=PAST)
    return configuration(
        table(stock, region=regions, **cells | {"year": [*PAST, 2020]}),
        data=data,
        projection={"end_year": 2030, "infer_migration": False},
        internal_migration={"model": LastYearsRates()},
        control={"special_population": STUDENTS, **control},
    )


class LastYearsRates:
    """Rates of leaving the region, as they were last observed."""

    def fit(self, history, component, sampling):
        events = departures(history)
        labels = {
            "origin" if name == "region" else name: levels for name, levels in events.labels.items()
        }
        del labels["year"]
        self.rates = Grid(labels, events.counts[-1] / np.maximum(events.exposure[-1], 1))
        return self

    def forecast(self, request):
        return Forecast([self.rates.to_frame()], age_shift=-0.5)


@pytest.mark.slow
@pytest.mark.parametrize("events", [(), ("births",)])
def test_special_people_leave_the_fitted_exposure_unless_they_have_the_events(events):
    inputs = load_inputs(load_config(campus("flows", special_events=events)), project=True)
    births = PreparedProjection.of(inputs).ordinary.history.events("births")
    exposure = births.exposure[:, 0, births.labels["age"].index("19")]
    np.testing.assert_allclose(exposure, 1400 if events else 1000)


@pytest.mark.slow
@pytest.mark.parametrize("moves", ["flows", "totals"])
@pytest.mark.parametrize("chance", [False, True])
def test_students_are_counted_once_at_both_ends_of_their_moves(tmp_path, moves, chance):
    results = popproj.run(campus(moves), tmp_path, overrides={"chance": chance})
    query = """SELECT count FROM population WHERE year = ? AND age BETWEEN 15 AND 35
               ORDER BY region, sex, age"""
    before, after = (results.sql(query, [year]).to_series() for year in (2020, 2030))
    np.testing.assert_allclose(after, before, rtol=0.1 if chance else 0.02)
    assert after.sum() == pytest.approx(before.sum(), rel=1e-3)
    assert scalar(results, BALANCE) < 1e-6


@pytest.mark.slow
def test_a_warning_says_when_the_recorded_moves_cannot_hold_the_special_people():
    prisoners = table(500, region=["Town"], sex=["male"], age=["40"])
    warnings = popproj.check(campus("flows", special_population=prisoners)).warnings
    assert any(
        "need 500 arrivals a year to keep their ages, and 10 are" in text for text in warnings
    )


@pytest.mark.slow
def test_births_that_only_special_people_can_have_had_are_reported():
    everyone = table(1000, region=["Town"], sex=["female"], age=["30"])
    warnings = popproj.check(campus("flows", special_population=everyone)).warnings
    assert any("200 births are of ages at which everyone is special" in text for text in warnings)
