"""The past that the charts show is comparable with their future."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import SEXES, SINGLE, scalar
from popproj.demography.indicators import life_expectancy
from popproj.evaluation.baselines import LastRates
from popproj.report.bases import tabulate_agreement
from popproj.report.figures import Figures
from popproj.report.past import _compute_indicators
from popproj.synthetic.country import synthetic_country
from popproj.tables.ages import AgeGroups
from popproj.tables.schemas import COMPONENTS

TABLES = synthetic_country().tables


def configure(projection=(), **data):
    settings = {"base_year": 2025, "end_year": 2027, "trajectories": 2, "chance": False}
    return {
        "projection": settings | {"workers": 0, **dict(projection)},
        "data": TABLES | data,
        **{component: {"model": LastRates()} for component in COMPONENTS},
    }


@pytest.mark.parametrize("reconcile", [True, False])
def test_past_net_migration_is_arrivals_less_departures(reconcile):
    def total(name, place="region"):
        return TABLES[name].filter(pl.col(place) == "Coast", year=2020)["count"].sum()

    expected = total("immigration") + total("internal_migration", "destination")
    expected -= total("emigration") + total("internal_migration", "origin")
    fans = Figures(popproj.run(configure({"reconcile": reconcile}))).fans
    row = fans.filter(measure="net_migration", area="Coast", year=2020)
    assert row["observed"].item() == pytest.approx(expected)


def test_a_census_is_shown_as_the_moves_that_it_implies():
    census = TABLES["internal_migration"].filter(pl.col("age") != "0-4", year=2020)
    entry = {"path": census.with_columns(pl.col("count") * 4), "kind": "transitions"}
    results = popproj.run(configure(internal_migration=entry | {"interval": 5, "age_at": "end"}))
    figures = Figures(results)
    moves = figures.fans.filter(measure="internal_out", area="All regions")
    assert moves["observed"].count() == figures.flows["observed"].count() == 0
    first = moves.filter(year=2025)["median"].item()
    assert moves.filter(year=2024)["estimated"].item() == pytest.approx(first, rel=0.02)
    assert census["count"].sum() * 4 / 5 < 0.9 * first


def test_the_report_judges_the_tables_as_check_does():
    results, checked = popproj.run(configure()), popproj.check(configure())
    assert tabulate_agreement(Figures(results))["verdict"] == checked.verdict
    residual = Figures(results).residuals.filter(area="All regions", year=2020)["residual"].item()
    people = dict(TABLES["population"].group_by("year").agg(pl.sum("count")).rows())
    signs = {"births": 1, "deaths": -1, "immigration": 1, "emigration": -1}
    gain = sum(sign * TABLES[name].filter(year=2020)["count"].sum() for name, sign in signs.items())
    assert residual == pytest.approx(people[2021] - people[2020] - gain)


def gompertz(age):
    return 2e-5 * np.exp(0.1 * age)


def true_expectancy():
    ages = np.arange(0.005, 130, 0.01)
    return np.exp(-(gompertz(ages) - gompertz(0)) / 0.1).sum() * 0.01


@pytest.mark.parametrize("shift", [-0.5, 0, 0.5])
def test_life_expectancy_allows_for_when_age_is_measured(shift):
    rates = gompertz(np.arange(111) + 0.5 + shift)
    expectancy = life_expectancy(rates, AgeGroups.regular(1, 110), shift)
    assert expectancy == pytest.approx(true_expectancy(), abs=0.02)


@pytest.mark.slow
def test_a_fit_and_its_chart_have_the_life_expectancy_of_deaths_by_age_at_the_end():
    cells = pl.DataFrame({"age": SINGLE, "rate": gompertz(np.arange(101))})
    for name, labels in {"region": ["A"], "sex": SEXES, "year": range(2015, 2020)}.items():
        cells = cells.join(pl.DataFrame({name: labels}), how="cross")
    config = {
        "projection": {"base_year": 2020, "end_year": 2021, "trajectories": 20, "workers": 0},
        "sampling": {"method": "approximate"},
        "data": {
            "exposure": cells.with_columns(count=1e7).drop("rate"),
            "deaths": {
                "path": cells.with_columns(count=(pl.col("rate") * 1e7).round()).drop("rate"),
                "age_at": "end",
            },
        },
    }
    results = popproj.fit(config, "mortality")
    fitted = scalar(results, "SELECT median(value) FROM indicators WHERE year = 2019")
    drawn = _compute_indicators(results).filter(year=2019)["observed"].mean()
    assert [fitted, drawn] == pytest.approx([true_expectancy()] * 2, abs=0.1)
